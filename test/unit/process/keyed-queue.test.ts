import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as settle } from "node:timers/promises";
import { KeyedQueue } from "../../../process/keyed-queue.ts";

function harness(limits) {
  const queue = new KeyedQueue({ owner: "the Server", running: 2, waiting: 2, waitMs: 1_000, ...limits });
  const running = new Map();
  const run = (key, name) =>
    queue.run(key, () => {
      running.set(name, Promise.withResolvers());
      return running.get(name).promise.finally(() => running.delete(name));
    });
  const active = () => settle().then(() => [...running.keys()]);
  return { run, running, active };
}

test("tasks of one key take turns, even after a failure, and hold no slot while they wait", async () => {
  const { run, running, active } = harness();
  const failed = assert.rejects(run("a", "a1"), /broken/);
  run("a", "a2");
  run("b", "b");
  assert.deepEqual(await active(), ["a1", "b"]);
  running.get("a1").reject(new Error("broken"));
  await failed;
  assert.deepEqual(await active(), ["b", "a2"]);
});

test("a full queue turns tasks away until it has room", async () => {
  const { run, running, active } = harness();
  for (const key of ["a", "b", "c", "d"]) run(key, key);
  await assert.rejects(run("e", "e"), /busy: 2 requests are waiting/);
  assert.deepEqual(await active(), ["a", "b"]);
  for (const task of running.values()) task.resolve();
  assert.deepEqual(await active(), ["c", "d"]);
  run("f", "f");
  running.get("c").resolve();
  assert.deepEqual(await active(), ["d", "f"]);
});

test("a task that has waited too long is not run", async (t) => {
  let now = 0;
  t.mock.method(performance, "now", () => now);
  const { run, running, active } = harness({ running: 1 });
  run("a", "a");
  const dropped = assert.rejects(run("b", "b"), /waited over 1000 ms/);
  await active();
  now = 1_001;
  running.get("a").resolve();
  await dropped;
  assert.deepEqual(await active(), []);
});

test("with no limits all keys run at once, and drained waits for the last task of each", async () => {
  const queue = new KeyedQueue();
  const gate = Promise.withResolvers();
  const started = [];
  for (const key of ["a", "a", "b", "c"]) queue.run(key, () => started.push(key) && gate.promise);
  await settle();
  assert.deepEqual(started, ["a", "b", "c"]);
  gate.resolve();
  await queue.drained();
  assert.deepEqual(started, ["a", "b", "c", "a"]);
});
