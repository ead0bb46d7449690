import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { PrefixTree } from "../../../ipam/prefix-tree.ts";
import { overlaps, parsePrefix, prefixOf } from "../../../link/wire/ip/address.ts";

const RANGE = parsePrefix("10.0.0.0/26");
const anyPrefix = fc
  .tuple(
    fc.nat(127),
    fc.oneof(
      { arbitrary: fc.integer({ min: 125, max: 128 }), weight: 9 },
      fc.integer({ min: 120, max: 124 }),
    ),
  )
  .map(([offset, length]) => prefixOf(RANGE.address + BigInt(offset), length));

test("the tree agrees with a plain list, through additions and deletions", () => {
  const entries = fc.array(fc.record({ prefix: anyPrefix, deleted: fc.boolean() }), { maxLength: 40 });
  const property = fc.property(entries, anyPrefix, (values, probe) => {
    const tree = new PrefixTree();
    for (const value of values) tree.add(value);
    for (const value of values) if (value.deleted) tree.delete(value);
    const kept = values.filter(({ deleted }) => !deleted);
    const touching = (block) => kept.filter(({ prefix }) => overlaps(prefix, block));
    assert.deepEqual(new Set(tree.overlapping(probe)), new Set(touching(probe)));

    const { length } = probe;
    const blocks = Array.from({ length: Math.floor(2 ** (length - RANGE.length)) }, (_, index) => ({
      address: RANGE.address + (BigInt(index) << BigInt(128 - length)),
      length,
    }));
    assert.deepEqual(
      [...tree.free(RANGE, length)],
      blocks.filter((block) => touching(block).length === 0),
    );
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a range of billions of blocks is searched, not scanned", () => {
  const tree = new PrefixTree();
  tree.add({ prefix: parsePrefix("fd00::/9") });
  tree.add({ prefix: parsePrefix("fd80::/64") });
  assert.deepEqual(tree.free(parsePrefix("fd00::/8"), 64).next().value, parsePrefix("fd80:0:0:1::/64"));
});
