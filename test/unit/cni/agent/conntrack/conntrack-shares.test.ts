import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { planSanctions, shareOf, Tally } from "../../../../../cni/agent/conntrack/share-plan.ts";

/** For each pod: how many open and closed TCP entries it has. The last open one was used last. */
function plan(limit, pods) {
  const tallies = Object.entries(pods).map(([name, [open, closed = 0]]) => {
    const tally = new Tally();
    for (let i = 0; i < open + closed; i++) tally.add({ kind: 6, seconds: i, closed: i >= open });
    return [name, tally];
  });
  return JSON.parse(JSON.stringify(Object.fromEntries(planSanctions(limit, new Map(tallies)))));
}

test("one flood gets half of the table, and three get a quarter each", () => {
  assert.equal(shareOf(1000, [990]), 500);
  assert.equal(shareOf(1000, [330, 330, 330]), 250);
  assert.equal(shareOf(1000, [800, 100]), 450);
});

test("pods that keep to the share always leave as much again free", () => {
  fc.assert(
    fc.property(fc.array(fc.nat(3000), { maxLength: 50 }), (totals) => {
      const share = shareOf(4096, totals);
      const free = (cap) => totals.reduce((left, total) => left - Math.min(total, cap), 4096);
      assert.ok(free(share) >= share);
      assert.ok(free(share + 1) < share + 1, "no larger share would");
    }),
    { seed: 1 },
  );
});

test("only a pod that fills its share with open connections is refused", () => {
  assert.deepEqual(plan(1000, { busy: [400], other: [150] }), {});
  assert.deepEqual(plan(1000, { flood: [500], other: [150] }), {
    flood: { hasClosed: false, refusal: "lasting" },
  });
  assert.deepEqual(plan(1000, { brisk: [10, 600] }), { brisk: { hasClosed: true } });
  assert.deepEqual(plan(1000, { brisk: [10, 800] }), { brisk: { hasClosed: true, refusal: "brief" } });
});

test("a flood that has filled the table loses what it used last, and nobody else loses anything", () => {
  const eviction = { kind: 6, minSeconds: 450, count: 450 };
  assert.deepEqual(plan(1000, { flood: [900], other: [100] }), {
    flood: { hasClosed: false, refusal: "lasting", eviction },
  });
});

test("a flood costs its pod no entry of another kind", () => {
  const tally = new Tally();
  tally.add({ kind: 6, seconds: 432_000, closed: false });
  for (let i = 0; i < 5; i++) tally.add({ kind: 17, seconds: 30, closed: false });
  assert.deepEqual(tally.latest(3), { kind: 17, minSeconds: 30, count: 3 });
});
