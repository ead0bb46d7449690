/**
 * The inspection socket is a Unix socket at which a process answers `aeroctl`'s questions about itself. Only
 * root can open it, so only those who may run a command in the pod can ask. A question is one line of JSON, and
 * so is each answer.
 */

import { once } from "node:events";
import { chmodSync, rmSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { join } from "node:path";
import { Controller, type Telemetry } from "../controller.ts";
import { keepPrivate } from "./private-socket.ts";

export type Questions<T> = { [Ask in keyof T]: { question: object; answer: unknown } };

/** Each handler calls `say` with its answers, and returns when it has no more or the signal aborts. */
export type Handlers<T extends Questions<T>> = {
  readonly [Ask in keyof T]: (
    question: T[Ask]["question"],
    say: (answer: T[Ask]["answer"]) => void,
    signal: AbortSignal,
  ) => Promise<void> | void;
};

export type Line = { readonly answer: unknown } | { readonly error: string };

const DEFAULT_RUN_DIR = "/run/aerolink";
/**
 * The socket's file is checked this often. Watching it would cost every process an inotify instance, and by default
 * root has only 128 of those for the whole node.
 */
const REPAIR_INTERVAL_MS = 3_000;
const MAX_ASKERS = 16;
const MAX_QUESTION_BYTES = 4096;
const QUESTION_TIMEOUT_MS = 5_000;
/** An asker that falls this far behind is cut off. */
const MAX_UNREAD_BYTES = 32 << 20;

/** The folder that is the process's own. */
export function runDirOf(env: NodeJS.ProcessEnv): string {
  return env.AEROLINK_RUN_DIR ?? DEFAULT_RUN_DIR;
}

export function inspectionSocket(runDir: string): string {
  return join(runDir, "inspect.sock");
}

export async function serveInspection<T extends Questions<T>>(
  telemetry: Telemetry,
  runDir: string,
  handlers: Handlers<T>,
): Promise<Disposable> {
  const path = inspectionSocket(runDir);
  const askers = new Set<Socket>();
  const server = createServer((socket) => {
    askers.add(socket.on("close", () => askers.delete(socket)).on("error", () => {}));
    void converse(socket, handlers);
  });
  server.maxConnections = MAX_ASKERS;
  rmSync(path, { force: true });
  await once(server.listen(path), "listening");
  chmodSync(path, 0o600);
  // If the folder itself is gone, listening fails, and is tried again at the next interval.
  server.on("error", () => {});
  const repairs = new Controller(telemetry, {
    name: "inspection-socket",
    intervalMs: REPAIR_INTERVAL_MS,
    reconcile() {
      if (keepPrivate(path)) return;
      server.close().listen(path);
      keepPrivate(path);
    },
  });
  return {
    [Symbol.dispose](): void {
      void repairs.stop();
      server.close();
      for (const socket of askers) socket.destroy();
    },
  };
}

async function converse<T extends Questions<T>>(socket: Socket, handlers: Handlers<T>): Promise<void> {
  const left = new AbortController();
  socket.on("close", () => left.abort());
  const write = (line: Line): void => {
    if (socket.writableLength > MAX_UNREAD_BYTES) socket.destroy();
    else socket.write(`${JSON.stringify(line)}\n`);
  };
  try {
    const { ask, ...question } = JSON.parse(await firstLine(socket));
    if (!Object.hasOwn(handlers, ask)) throw new Error(`it cannot be asked for ${JSON.stringify(ask)}`);
    await handlers[ask as keyof T](question, (answer) => write({ answer }), left.signal);
  } catch (error) {
    write({ error: (error as Error).message });
  }
  socket.destroySoon();
}

function firstLine(socket: Socket): Promise<string> {
  const { promise, resolve, reject } = Promise.withResolvers<string>();
  const timer = setTimeout(() => reject(new Error("no question came")), QUESTION_TIMEOUT_MS).unref();
  let text = "";
  const take = (chunk: string): void => {
    text += chunk;
    if (text.length > MAX_QUESTION_BYTES)
      reject(new Error(`a question has at most ${MAX_QUESTION_BYTES} bytes`));
    else if (text.includes("\n")) resolve(text.slice(0, text.indexOf("\n")));
  };
  socket.setEncoding("utf8").on("data", take);
  return promise.finally(() => {
    clearTimeout(timer);
    socket.off("data", take);
  });
}
