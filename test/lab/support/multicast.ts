/** Pods that listen and send to groups. */
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { start } from "../../../lab/support/run.ts";
import { run, waitFor } from "./index.ts";

const PROGRAM = [process.execPath, `${import.meta.dirname}/group-endpoint.ts`];
export const GROUP_PORT = 5001;

/** `heard` fills with the texts that arrive, until `leave` or the test's end. */
export async function listen(t, pod, group, { source = "", port = GROUP_PORT } = {}) {
  const heard = [];
  const command = (await pod.network()).inNetwork([...PROGRAM, "listen", group, `${port}`, source]);
  const job = start(command, { onLine: (line) => heard.push(line) });
  t.after(() => job.stop());
  await waitFor(`${pod.name} to join ${group}`, () => assert.deepEqual(heard, ["joined"]) ?? true);
  heard.length = 0;
  return { name: pod.name, heard, leave: () => job.stop() };
}

/** Returns the texts that it sent. */
export async function send(pod, group, { count = 10, size = 100, port = GROUP_PORT } = {}) {
  const texts = Array.from({ length: count }, () => randomUUID());
  await run((await pod.network()).inNetwork([...PROGRAM, "send", group, `${port}`, `${size}`, ...texts]));
  return texts;
}

/** Sends until the joins have spread. */
export function untilHeard(sender, group, listeners) {
  return waitFor(`${group} to reach its listeners`, async () => {
    const texts = await send(sender, group, { count: 3 });
    for (const { name, heard } of listeners) assert.ok(heard.includes(texts[0]), `${name} hears nothing`);
    return true;
  });
}

/** Each of `listeners` gets every datagram once and in order, and by then none of `others` has got any. */
export async function assertDelivered(sender, group, listeners, { others = [], ...options } = {}) {
  const texts = await send(sender, group, options);
  const among = ({ heard }) => heard.filter((text) => texts.includes(text));
  await waitFor("the datagrams", () => listeners.every((it) => among(it).length >= texts.length), {
    timeoutMs: 10_000,
  });
  for (const listener of listeners) assert.deepEqual(among(listener), texts, listener.name);
  for (const other of others) assert.deepEqual(among(other), [], other.name);
}
