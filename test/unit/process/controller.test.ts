import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import fc from "fast-check";
import { pino } from "pino";
import { Registry } from "prom-client";
import { Controller, FIRST_RETRY_MS, MAX_RETRY_MS } from "../../../process/controller.ts";

/** A run that ends schedules the next for one turn of the event loop later. */
async function settle() {
  await setImmediate();
  await setImmediate();
}

/** Returns a function that lets virtual time pass. */
function virtualTime(t) {
  let now = 0;
  t.mock.timers.enable({ apis: ["setTimeout", "setInterval"] });
  t.mock.method(performance, "now", () => now);
  return async (ms = 0) => {
    await settle();
    for (let passed = 0; passed < ms; passed++) {
      now++;
      t.mock.timers.tick(1);
    }
    await settle();
  };
}

/** A controller whose runs last until the test ends them. `advance` returns the keys of all runs so far. */
function setUp(t, options = {}) {
  const pass = virtualTime(t);
  const [runs, lines, registry] = [[], [], new Registry()];
  const log = pino(
    { level: "debug", base: null, timestamp: false },
    { write: (it) => lines.push(JSON.parse(it)) },
  );
  const controller = new Controller(
    { log, registry },
    {
      name: "test",
      reconcile: (key) => new Promise((finish, fail) => runs.push({ key, finish, fail })),
      ...options,
    },
  );
  const advance = async (ms) => {
    await pass(ms);
    return runs.map(({ key }) => key).join("");
  };
  const samples = async () =>
    (await registry.metrics()).split("\n").filter((it) => it.startsWith("aerolink_"));
  return { controller, runs, advance, lines, log, registry, samples };
}

test("keys wait for the start, once each, and for a free worker", async (t) => {
  const { controller, runs, advance } = setUp(t, { concurrency: 2, paused: true });
  for (const key of "aabc") controller.wake(key);
  assert.deepEqual([await advance(), controller.depth], ["", 3]);
  controller.start();
  assert.deepEqual([await advance(), controller.depth], ["ab", 1]);
  runs[0].finish();
  assert.equal(await advance(), "abc");
});

test("a key woken while it runs runs again afterwards, never beside itself", async (t) => {
  const { controller, runs, advance } = setUp(t, { concurrency: 2 });
  controller.wake("a");
  await advance();
  controller.wake("a");
  assert.equal(await advance(), "a");
  runs[0].finish();
  assert.equal(await advance(), "aa");
});

test("failures back off up to a limit, and a success starts afresh", async (t) => {
  const { controller, runs, advance } = setUp(t);
  const retriesAfter = async (ms) => {
    const count = runs.length;
    runs.at(-1).fail(new Error("no"));
    assert.equal((await advance(ms - 1)).length, count);
    assert.equal((await advance(1)).length, count + 1);
  };
  controller.wake("a");
  await advance();
  for (const ms of [100, 200, 400, 800, 1600, 3200, 6400, MAX_RETRY_MS, MAX_RETRY_MS]) await retriesAfter(ms);
  runs.at(-1).finish();
  controller.wake("a");
  await advance();
  await retriesAfter(FIRST_RETRY_MS);
});

test("later requests do not put a delayed key off, and a stop drops it", async (t) => {
  const { controller, runs, advance } = setUp(t);
  controller.wakeAfter("a", 100);
  await advance(60);
  controller.wakeAfter("a", 100);
  assert.equal(await advance(40), "a");
  controller.wakeAfter("b", 10);
  runs[0].finish();
  await controller.stop();
  assert.equal(await advance(1000), "a");
});

test("a burst of wakes shares a run, the interval brings one unasked, and none follows a stop", async (t) => {
  let count = 0;
  const { controller, advance } = setUp(t, { intervalMs: 1_000, settleMs: 20, reconcile: () => count++ });
  const countAfter = (ms) => advance(ms).then(() => count);

  controller.wake();
  assert.equal(await countAfter(19), 0);
  controller.wake();
  assert.equal(await countAfter(1), 1);
  assert.equal(await countAfter(900), 1);
  assert.equal(await countAfter(100), 2);

  controller.wake();
  void controller.stop();
  controller.wake();
  assert.equal(await countAfter(3_000), 2);
});

test("a stop waits for the run under way, and nothing starts the controller again", async (t) => {
  const { controller, runs, advance } = setUp(t);
  for (const key of "ab") controller.wake(key);
  await advance();
  let stopped = false;
  void controller.stop().then(() => (stopped = true));
  controller.wake("c");
  controller.start();
  assert.deepEqual([await advance(), stopped, controller.depth], ["a", false, 0]);
  runs[0].fail(new Error("no"));
  assert.deepEqual([await advance(MAX_RETRY_MS), stopped, controller.failure], ["a", true, undefined]);
});

test("a run that wakes itself lets the event loop turn", async (t) => {
  let count = 0;
  const { controller } = setUp(t, { reconcile: () => ++count < 1000 && controller.wake() });
  controller.wake();
  await settle();
  await controller.stop();
  assert.equal(count, 2);
});

test("a failure is counted each time, logged when its cause changes, and reported until a run succeeds", async (t) => {
  const outcomes = ["full", "full", "gone", undefined];
  const reconcile = () => {
    const cause = outcomes.shift();
    if (cause) throw new Error(cause);
  };
  const { controller, advance, lines, samples } = setUp(t, { reconcile });
  controller.wake("a");
  for (const ms of [100, 200]) await advance(ms);
  assert.equal(controller.failure, "gone");
  assert.deepEqual(await samples(), [
    'aerolink_controller_runs_total{controller="test",result="error"} 3',
    'aerolink_controller_failing{controller="test"} 1',
  ]);
  await advance(400);
  assert.equal(controller.failure, undefined);
  assert.deepEqual((await samples()).slice(1), [
    'aerolink_controller_runs_total{controller="test",result="ok"} 1',
    'aerolink_controller_failing{controller="test"} 0',
  ]);
  const line = { level: 40, controller: "test", key: "a", msg: "could not reconcile; will try again" };
  assert.deepEqual(lines, [
    { ...line, failure: "full" },
    { ...line, failure: "gone" },
  ]);
});

test("an expected error is retried, and neither makes a failure nor hides one", async (t) => {
  const { controller, runs, advance, lines, samples } = setUp(t, { isExpected: (it) => it === "conflict" });
  controller.wake("a");
  await advance();
  runs[0].fail("conflict");
  assert.deepEqual([await advance(100), controller.failure], ["aa", undefined]);
  assert.deepEqual(await samples(), [
    'aerolink_controller_runs_total{controller="test",result="retry"} 1',
    'aerolink_controller_failing{controller="test"} 0',
  ]);
  runs[1].fail("broken");
  await advance(200);
  runs[2].fail("conflict");
  assert.deepEqual([await advance(400), controller.failure], ["aaaa", "broken"]);
  assert.deepEqual(
    lines.map(({ level }) => pino.levels.labels[level]),
    ["debug", "warn", "debug"],
  );
});

test("controllers of one name share their series, and one that stops takes its failures away", async (t) => {
  const reconcile = () => Promise.reject(new Error("no"));
  const { controller, advance, log, registry, samples } = setUp(t, { reconcile });
  controller.wake();
  await advance();
  new Controller({ log, registry }, { name: "test", reconcile }).wake();
  await advance();
  assert.equal((await samples()).at(-1), 'aerolink_controller_failing{controller="test"} 2');
  await controller.stop();
  assert.equal((await samples()).at(-1), 'aerolink_controller_failing{controller="test"} 1');
});

test("in any order of events, runs keep to their limits, and every wake is followed by a run that succeeds", async (t) => {
  const pass = virtualTime(t);
  const log = pino({ enabled: false });
  const step = fc.record({
    action: fc.constantFrom("wake", "wakeAfter", "finish", "fail", "wait", "start"),
    key: fc.constantFrom(..."abcd"),
    ms: fc.nat(150),
  });
  const options = fc.record({
    concurrency: fc.integer({ min: 1, max: 3 }),
    settleMs: fc.constantFrom(undefined, 20),
    paused: fc.boolean(),
  });
  const check = async (options, steps) => {
    // `owed` has the keys that need a run which has yet to begin.
    const [running, owed, faults] = [new Map(), new Set(), []];
    let [started, ending] = [!options.paused, false];
    const reconcile = (key) => {
      if (!started || running.has(key) || running.size >= options.concurrency) faults.push(key);
      owed.delete(key);
      if (ending) return;
      running.set(key, Promise.withResolvers());
      return running.get(key).promise;
    };
    const controller = new Controller({ log }, { name: "test", reconcile, ...options });
    const end = (key, how) => {
      if (how === "reject" && running.has(key)) owed.add(key);
      running.get(key)?.[how]("no");
      running.delete(key);
    };
    const actions = {
      wake: (key) => owed.add(key) && controller.wake(key),
      wakeAfter: (key, ms) => owed.add(key) && controller.wakeAfter(key, ms),
      finish: (key) => end(key, "resolve"),
      fail: (key) => end(key, "reject"),
      wait: (_, ms) => pass(ms),
      start() {
        started = true;
        controller.start();
      },
    };
    for (const { action, key, ms } of steps) await actions[action](key, ms);
    ending = true;
    actions.start();
    for (const key of running.keys()) actions.finish(key);
    await pass(MAX_RETRY_MS);
    while (controller.depth > 0) await settle();
    const { failure } = controller;
    await controller.stop();
    assert.deepEqual([faults, [...owed], failure], [[], [], undefined]);
  };
  const steps = fc.array(step, { maxLength: 80, size: "max" });
  await fc.assert(fc.asyncProperty(options, steps, check), { seed: 19, numRuns: 100 });
});

test("a controller that does not retry early repeats a failed run only at its interval", async (t) => {
  const pass = virtualTime(t);
  const reconcile = t.mock.fn(() => Promise.reject(new Error("refused")));
  const controller = new Controller(
    { log: pino({ enabled: false }) },
    { name: "costly", intervalMs: 1_000, retriesEarly: false, reconcile },
  );
  t.after(() => controller.stop());
  controller.wake();
  await pass(999);
  assert.deepEqual([reconcile.mock.callCount(), controller.failure], [1, "refused"]);
  await pass(1);
  assert.equal(reconcile.mock.callCount(), 2);
});

test("an idle controller keeps to its longer interval, unless it has work, has failed or cannot tell", async (t) => {
  const pass = virtualTime(t);
  let [runs, when, reconcile] = [0, () => true, () => {}];
  const controller = new Controller(
    { log: pino({ enabled: false }) },
    {
      name: "test",
      intervalMs: 10,
      idle: { when: () => when(), intervalMs: 50 },
      retriesEarly: false,
      reconcile: () => reconcile(runs++),
    },
  );
  t.after(() => controller.stop());
  const runsIn = async (intervals) => {
    runs = 0;
    for (let count = 0; count < intervals; count++) await pass(10);
    return runs;
  };
  assert.equal(await runsIn(10), 2);
  for (when of [() => false, assert.fail]) assert.equal(await runsIn(3), 3);
  [when, reconcile] = [() => true, assert.fail];
  assert.equal(await runsIn(8), 4);
});
