import assert from "node:assert/strict";
import { test } from "node:test";
import { Steps } from "../../../../../link/core/steps.ts";
import { Prober } from "../../../../../link/protocol/paths/prober.ts";

/** A started prober whose tokens are the times at which it sent them. */
function probing(kind = {}) {
  const clock = new Steps({});
  const sent = [];
  const send = () => String(sent[sent.push(clock.now) - 1]);
  const prober = new Prober(clock, { rememberedRounds: 2, interval: () => 100, send, ...kind });
  const wakeAt = (...times) => {
    for (const now of times) clock.step(now, () => clock.timers.run(now));
  };
  prober.start();
  return { prober, sent, wakeAt };
}

test("three silent rounds take a path down, and one answer brings it up", () => {
  const { prober, wakeAt } = probing();
  wakeAt(100, 200);
  assert.equal(prober.state, "probing");
  wakeAt(300);
  assert.equal(prober.state, "down");
  prober.answer("100");
  assert.equal(prober.state, "down", "that round is forgotten");
  prober.answer("200");
  assert.deepEqual([prober.state, prober.roundTripsMs], ["up", [100]]);
});

test("a pause of our own counts as one round", () => {
  const { prober, sent, wakeAt } = probing();
  prober.answer("0");
  wakeAt(60_000);
  assert.deepEqual([prober.state, sent], ["up", [0, 60_000]]);
});

test("a probe is repeated after the kind's patience, unless its answer satisfies the kind", () => {
  const { prober, sent, wakeAt } = probing({ patience: () => 20, onAnswer: () => true });
  wakeAt(20);
  prober.answer("20");
  wakeAt(40, 119, 120);
  assert.deepEqual(sent, [0, 20, 120]);
});

test("on demand, only a start sends a round, and at most one in an interval", () => {
  const { prober, sent, wakeAt } = probing({ isOnDemand: true });
  for (const now of [50, 500, 550]) {
    wakeAt(now);
    prober.start();
  }
  wakeAt(1000);
  assert.deepEqual(sent, [0, 500]);
});
