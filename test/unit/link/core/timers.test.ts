import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { RateLimit } from "../../../../link/core/rate-limit.ts";
import { Timers } from "../../../../link/core/timers.ts";

function checkAgainstList(steps) {
  const timers = new Timers();
  const fired = [];
  let pending = [];
  let now = 0;
  steps.forEach(([operation, number], id) => {
    if (operation === "add") {
      pending.push({ id, at: now + number, timer: timers.at(now + number, () => fired.push(id)) });
    } else if (operation === "cancel") {
      pending.splice(number % (pending.length || 1), 1)[0]?.timer.cancel();
    } else {
      now += number % 5;
      timers.run(now);
      const due = pending.filter(({ at }) => at <= now).sort((a, b) => a.at - b.at);
      assert.deepEqual(
        fired.splice(0),
        due.map((entry) => entry.id),
      );
      pending = pending.filter(({ at }) => at > now);
    }
    assert.equal(timers.next(), pending.length > 0 ? Math.min(...pending.map(({ at }) => at)) : undefined);
  });
}

const step = (longest) => fc.tuple(fc.constantFrom("add", "add", "cancel", "run"), fc.nat(longest));

test("timers agree with a sorted list", () => {
  fc.assert(fc.property(fc.array(step(20), { maxLength: 200, size: "max" }), checkAgainstList), { seed: 1 });
});

test("they still do when there are enough for cancelled ones to be shed", () => {
  checkAgainstList(fc.sample(step(20_000), { seed: 1, numRuns: 5_000 }));
});

test("an action can cancel and add timers that are due in the same run", () => {
  const timers = new Timers();
  const fired = [];
  const doomed = timers.at(2, () => fired.push("doomed"));
  timers.at(1, () => {
    doomed.cancel();
    timers.at(3, () => fired.push("added"));
  });
  timers.run(3);
  assert.deepEqual(fired, ["added"]);
});

test("a rate limit allows one second's worth at once, and then its rate", () => {
  const limit = new RateLimit(10);
  const taken = (now) => Array.from({ length: 50 }, () => limit.take(now)).filter(Boolean).length;
  assert.deepEqual([5_000, 5_000, 5_300, 60_000].map(taken), [10, 0, 3, 10]);
});
