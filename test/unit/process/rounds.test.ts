import assert from "node:assert/strict";
import { test } from "node:test";
import { Rounds } from "../../../process/rounds.ts";

test("a burst of wakes shares a round, the interval brings one unasked, and none follows a stop", (t) => {
  t.mock.timers.enable({ apis: ["setTimeout", "setInterval"] });
  let count = 0;
  const rounds = new Rounds({ intervalMs: 1_000, settleMs: 20 }, () => count++);
  const countAfter = (ms) => {
    for (let passed = 0; passed < ms; passed++) t.mock.timers.tick(1);
    return count;
  };

  rounds.wake();
  assert.equal(countAfter(19), 0);
  rounds.wake();
  assert.equal(countAfter(1), 1);
  assert.equal(countAfter(900), 1);
  assert.equal(countAfter(100), 2);

  rounds.wake();
  rounds.stop();
  rounds.wake();
  assert.equal(countAfter(3_000), 2);
});
