import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { WINDOW } from "../../../../link/core/sliding-window.ts";
import { SequenceWindow } from "../../../../link/encap/sequence.ts";

const steps = fc.oneof(
  fc.integer({ min: -3, max: 3 }),
  fc.constantFrom(-WINDOW - 1, -WINDOW, 1 - WINDOW, WINDOW - 1, WINDOW, 5 * WINDOW),
);

test("a number is taken once, unless it is a window behind, also where numbers go round", () => {
  const property = fc.property(fc.constantFrom(0, 2 ** 32 - 2), fc.array(steps), (first, moves) => {
    const window = new SequenceWindow(1_000);
    const taken = new Set();
    let highest = first;
    for (const move of [0, ...moves]) {
      const number = highest + move;
      const isNew = !taken.has(number) && highest - number < WINDOW;
      assert.equal(window.take(0, number >>> 0), isNew);
      taken.add(number);
      highest = Math.max(highest, number);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
