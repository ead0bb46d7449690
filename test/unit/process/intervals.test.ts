import assert from "node:assert/strict";
import { test } from "node:test";
import { alignIntervals, repeat } from "../../../process/intervals.ts";

test("aligned intervals ring together whenever they began, once after a stall, and not after they stop", (t) => {
  t.mock.timers.enable({ apis: ["setTimeout", "Date"] });
  let stalledMs = 0;
  const now = () => Date.now() + stalledMs;
  t.mock.method(process.hrtime, "bigint", () => BigInt(now()) * 1_000_000n);
  const pass = (ms) => Array.from({ length: ms }, () => t.mock.timers.tick(1));
  const rings = { quick: [], slow: [] };
  alignIntervals(250);
  pass(130);
  const stops = [repeat(500, () => rings.quick.push(now()))];
  pass(490);
  stops.push(repeat(1_000, () => rings.slow.push(now())));
  pass(1_380);
  assert.deepEqual(rings, { quick: [500, 1_000, 1_500, 2_000], slow: [1_000, 2_000] });

  stalledMs = 5_100;
  pass(900);
  for (const stop of stops) stop();
  pass(2_000);
  assert.deepEqual(
    [rings.quick.slice(4), rings.slow.slice(2)],
    [
      [7_350, 7_500, 8_000],
      [7_350, 8_000],
    ],
  );
});
