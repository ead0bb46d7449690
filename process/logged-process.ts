/**
 * This file keeps a program's output to JSON lines, including what Node.js and libraries print, and a fatal
 * error.
 */

import { existsSync, writeFileSync } from "node:fs";
import { format } from "node:util";
import { messageOf } from "./errors.ts";
import { createLogger, type Logger } from "./log.ts";

/**
 * The kubelet puts this file's text in the pod's status. For a Server or Relay, the link's Ready condition
 * quotes it.
 */
const TERMINATION_LOG = "/dev/termination-log";

/** A failure of `body`, or one that nothing catches, ends the process. */
export async function runLogged(component: string, body: (log: Logger) => Promise<void>): Promise<void> {
  const log = createLogger(component);
  // Node.js's warnings and gRPC's complaints come this way.
  console.error = console.warn = (...parts: unknown[]): void => log.warn(format(...parts));

  const die = (err: unknown): never => {
    const cause = messageOf(err);
    const line = `the ${component} cannot run: ${cause.replaceAll(/\s+/g, " ")}`;
    log.fatal({ err }, line);
    try {
      if (existsSync(TERMINATION_LOG)) writeFileSync(TERMINATION_LOG, line);
      else process.stderr.write(`${line}\n`);
    } finally {
      process.exit(1);
    }
  };
  process.on("uncaughtException", die);
  await body(log).catch(die);
}
