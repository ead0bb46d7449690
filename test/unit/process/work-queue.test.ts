import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as settle } from "node:timers/promises";
import { FIRST_RETRY_MS, MAX_RETRY_MS, WorkQueue } from "../../../process/work-queue.ts";

function setUp(t, concurrency) {
  let now = 0;
  t.mock.timers.enable({ apis: ["setTimeout"] });
  t.mock.method(performance, "now", () => now);
  const runs = [];
  const queue = new WorkQueue({
    concurrency,
    work: (key) => new Promise((finish, fail) => runs.push({ key, finish, fail })),
  });
  const advance = async (ms = 0) => {
    await settle();
    now += ms;
    t.mock.timers.tick(ms);
    await settle();
    return runs.map(({ key }) => key).join("");
  };
  return { queue, runs, advance };
}

test("keys wait for the start, once each, and for a free worker", async (t) => {
  const { queue, runs, advance } = setUp(t, 2);
  for (const key of "aabc") queue.add(key);
  assert.equal(await advance(), "");
  queue.start();
  assert.equal(await advance(), "ab");
  runs[0].finish();
  assert.equal(await advance(), "abc");
});

test("a key added while it runs runs again afterwards, never beside itself", async (t) => {
  const { queue, runs, advance } = setUp(t, 2);
  queue.start();
  queue.add("a");
  await advance();
  queue.add("a");
  assert.equal(await advance(), "a");
  runs[0].finish();
  assert.equal(await advance(), "aa");
});

test("failures back off up to a limit, and a success starts afresh", async (t) => {
  const { queue, runs, advance } = setUp(t, 1);
  const retriesAfter = async (ms) => {
    const count = runs.length;
    runs.at(-1).fail(new Error("no"));
    assert.equal((await advance(ms - 1)).length, count);
    assert.equal((await advance(1)).length, count + 1);
  };
  queue.start();
  queue.add("a");
  await advance();
  for (const ms of [100, 200, 400, 800, 1600, 3200, 6400, MAX_RETRY_MS, MAX_RETRY_MS]) await retriesAfter(ms);
  runs.at(-1).finish();
  queue.add("a");
  await advance();
  await retriesAfter(FIRST_RETRY_MS);
});

test("later requests do not put a delayed key off, and a stop drops it", async (t) => {
  const { queue, runs, advance } = setUp(t, 1);
  queue.start();
  queue.addAfter("a", 100);
  await advance(60);
  queue.addAfter("a", 100);
  assert.equal(await advance(40), "a");
  queue.addAfter("b", 10);
  runs[0].finish();
  await queue.stop();
  assert.equal(await advance(1000), "a");
});
