/** Runs programs, always from a list of arguments and never through a shell. */
import { type ChildProcess, type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { once } from "node:events";
import { accessSync, constants as fsConstants } from "node:fs";
import { constants } from "node:os";
import { delimiter, join } from "node:path";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { interruption, SIGNALS } from "../../process/interrupt.ts";

export type Command = readonly string[];

export interface RunOptions {
  readonly input?: string | Readable;
  /** Added to this process's environment. */
  readonly env?: NodeJS.ProcessEnv;
  readonly cwd?: string;
  /** Called for each line of standard output and error. */
  readonly onLine?: (line: string) => void;
}

export interface Outcome {
  readonly code: number;
  readonly stdout: string;
  readonly stderr: string;
}

export interface Job {
  readonly outcome: Promise<Outcome>;
  /** Ends the program and its children, and waits for them. */
  stop(): Promise<Outcome>;
}

const KILL_AFTER_MS = 3_000;
const MAX_OUTPUT_CHARACTERS = 256 * 2 ** 20;
const ERROR_LINES = 25;

/** Root's programs are not on the PATH after a plain `su`, or in some CI shells. */
export const SEARCH_PATH = [process.env.PATH, "/usr/sbin", "/sbin"].filter(Boolean).join(delimiter);

/** Starts a program that the caller will stop or wait for. */
export function start(command: Command, options: RunOptions = {}): Job {
  const signal = interruption();
  signal?.throwIfAborted();
  const [program = "", ...args] = command;
  // In a process group of its own, so that stopping it reaches the children of wrappers such as nsenter.
  const child = spawn(program, args, {
    cwd: options.cwd,
    env: { ...process.env, PATH: SEARCH_PATH, ...options.env },
    detached: true,
  });
  let killer: NodeJS.Timeout | undefined;
  let ended = false;
  const end = (): void => {
    if (ended || killer) return;
    signalGroup(child, "SIGTERM");
    killer = setTimeout(() => signalGroup(child, "SIGKILL"), KILL_AFTER_MS);
  };
  signal?.addEventListener("abort", end);
  const outcome = collect(child, options, end).finally(() => {
    ended = true;
    clearTimeout(killer);
    signal?.removeEventListener("abort", end);
  });
  return {
    outcome,
    stop: () => {
      end();
      return outcome;
    },
  };
}

/** The same, but returns only once the program has printed a line that matches `sign`. */
export async function startUntil(command: Command, sign: RegExp): Promise<Job> {
  const { promise: seen, resolve } = Promise.withResolvers<undefined>();
  const job = start(command, { onLine: (line) => sign.test(line) && resolve(undefined) });
  const early = await Promise.race([seen, job.outcome]);
  interruption()?.throwIfAborted();
  if (early) throw failure(command, early);
  return job;
}

/** Runs a program to its end, whatever its exit code. */
export async function attempt(command: Command, options: RunOptions = {}): Promise<Outcome> {
  const outcome = await start(command, options).outcome;
  interruption()?.throwIfAborted();
  return outcome;
}

/** Returns standard output. A failure throws, with the program's last words. */
export async function run(command: Command, options: RunOptions = {}): Promise<string> {
  const outcome = await attempt(command, options);
  if (outcome.code !== 0) throw failure(command, outcome);
  return outcome.stdout;
}

/** Runs a program on this process's terminal, passes signals on to it, and returns its exit code. */
export async function runAttached(command: Command, env: NodeJS.ProcessEnv = {}): Promise<number> {
  interruption()?.throwIfAborted();
  const [program = "", ...args] = command;
  const child = spawn(program, args, {
    stdio: "inherit",
    env: { ...process.env, PATH: SEARCH_PATH, ...env },
  });
  const forward = (signal: NodeJS.Signals): boolean => child.kill(signal);
  for (const signal of SIGNALS) process.on(signal, forward);
  try {
    return await exitCode(child);
  } finally {
    for (const signal of SIGNALS) process.off(signal, forward);
  }
}

export function findProgram(name: string): string | undefined {
  return SEARCH_PATH.split(delimiter)
    .map((folder) => join(folder, name))
    .find(isExecutable);
}

export function lastLines(text: string, count: number): string {
  return text.trimEnd().split("\n").slice(-count).join("\n");
}

function failure(command: Command, { code, stdout, stderr }: Outcome): Error {
  const output = [stdout, stderr].map((text) => lastLines(text, ERROR_LINES)).filter(Boolean);
  return new Error([`${command.join(" ")} ended with exit code ${code}`, ...output].join("\n"));
}

async function collect(
  child: ChildProcessWithoutNullStreams,
  { input = "", onLine }: RunOptions,
  end: () => void,
): Promise<Outcome> {
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name].setEncoding("utf8").on("data", (chunk: string) => {
      if (output[name].length > MAX_OUTPUT_CHARACTERS) end();
      else output[name] += chunk;
    });
    if (onLine) createInterface({ input: child[name] }).on("line", onLine);
  }
  // A program that stops reading early tells why by its exit code.
  child.stdin.on("error", () => {});
  (typeof input === "string" ? Readable.from([input]) : input).on("error", end).pipe(child.stdin);
  const code = await exitCode(child);
  return { code, ...output };
}

async function exitCode(child: ChildProcess): Promise<number> {
  try {
    const [code, signal] = (await once(child, "close")) as [number | null, NodeJS.Signals];
    return code ?? 128 + constants.signals[signal];
  } catch (cause) {
    throw new Error(`Cannot run ${child.spawnfile}: ${(cause as Error).message}`, { cause });
  }
}

function signalGroup(child: ChildProcess, signal: NodeJS.Signals): void {
  try {
    if (child.pid) process.kill(-child.pid, signal);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ESRCH") throw error;
  }
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, fsConstants.X_OK);
    return true;
  } catch {
    return false;
  }
}
