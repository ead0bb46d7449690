/**
 * An interruptible task takes Ctrl-C as an abort signal. Its commands and waits then throw, and its clean-up still
 * runs.
 */
import { AsyncLocalStorage } from "node:async_hooks";
import { setMaxListeners } from "node:events";
import { constants } from "node:os";

export const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
const current = new AsyncLocalStorage<AbortSignal | undefined>();

export class Interrupted extends Error {
  /** What a shell reports for a process that this signal ended. */
  readonly exitCode: number;

  constructor(signal: NodeJS.Signals) {
    super("Interrupted");
    this.exitCode = 128 + constants.signals[signal];
  }
}

/** Within `task`, a signal makes `run` and `waitFor` throw `Interrupted` instead of ending the process. */
export async function interruptible<T>(task: () => Promise<T>): Promise<T> {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  const interrupt = (signal: NodeJS.Signals): void => controller.abort(new Interrupted(signal));
  for (const signal of SIGNALS) process.on(signal, interrupt);
  try {
    return await current.run(controller.signal, task);
  } finally {
    for (const signal of SIGNALS) process.off(signal, interrupt);
  }
}

/** For clean-up, and for work that must not be left half done. */
export function uninterrupted<T>(task: () => Promise<T>): Promise<T> {
  return current.run(new AbortController().signal, task);
}

export function interruption(): AbortSignal | undefined {
  return current.getStore();
}
