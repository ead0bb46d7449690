/** These measure how long an event interrupts a stream of one UDP packet a millisecond, each of which is echoed. */
import { join } from "node:path";
import { PassThrough } from "node:stream";
import type { NetworkPlace } from "../machine/sandbox.ts";
import { NODE } from "../support/node.ts";
import { type Command, type Job, lastLines, start, startUntil } from "../support/run.ts";
import type { StreamReport } from "./programs/gap-stream.ts";
import type { Route } from "./traffic.ts";

export type { StreamReport };

const PROGRAM: Command = [...NODE, join(import.meta.dirname, "programs/gap-stream.ts")];

/** In milliseconds. */
export async function longestGap(route: Route, event: () => Promise<unknown>): Promise<number> {
  const echo = await startEcho(route.to);
  try {
    return (await streamThrough(route.from, route.address, event)).longestGapMs;
  } finally {
    await echo.stop();
  }
}

/** Answers streams under a name, until it is stopped or half an hour has passed. */
export function startEcho(place: NetworkPlace, name = "echo"): Promise<Job> {
  return startUntil(place.inNetwork([...PROGRAM, "echo", name]), /^listening$/);
}

/**
 * Runs the event once echoes come steadily from the address. The stream ends when they have done so for
 * half a second after the event; if they never do, this rejects. An event that takes effect later than it
 * returns names its `heir`: the echo that must then be the one to answer.
 */
export async function streamThrough(
  from: NetworkPlace,
  address: string,
  event: () => Promise<unknown>,
  heir?: string,
): Promise<StreamReport> {
  const input = new PassThrough();
  const { promise: flowing, resolve } = Promise.withResolvers<undefined>();
  const job = start(from.inNetwork([...PROGRAM, "send", address, ...(heir ? [heir] : [])]), {
    input,
    onLine: (line) => line === "flowing" && resolve(undefined),
  });
  try {
    if (!(await Promise.race([flowing, job.outcome]))) await event();
    input.end();
    const { code, stdout, stderr } = await job.outcome;
    if (code !== 0) throw new Error(`The stream to ${address} failed: ${lastLines(stderr, 5)}`);
    return JSON.parse(lastLines(stdout, 1)) as StreamReport;
  } finally {
    await job.stop();
  }
}
