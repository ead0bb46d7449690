import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { LeaseCache, REST_MS } from "../../../ipam/lease-cache.ts";
import { place } from "../../../ipam/placement.ts";
import {
  covers,
  formatPrefix,
  fullLength,
  overlaps,
  parsePrefix,
  prefixOf,
} from "../../../link/wire/ip/address.ts";

const NOW = Date.UTC(2020, 0) + 1_000_000;
const ALONE = { index: 0, count: 1 };
let version = 0n;

function lease(prefix, fields = {}) {
  const uid = String(++version);
  return {
    uid,
    name: uid,
    version,
    createdAt: NOW,
    prefix,
    generation: 1,
    client: "n1",
    holder: { id: uid },
    state: "active",
    ...fields,
  };
}

const from = (cidr, length) => [{ pool: { range: parsePrefix(cidr) }, length: fullLength(4, length) }];

/** Adds the lease that placement chooses. */
function take(leaseCache, sources, shard = ALONE) {
  const prefix = place(leaseCache, sources, shard, 0);
  const taken = prefix && lease(prefix);
  if (taken) leaseCache.add(taken);
  return taken;
}

function drain(leaseCache, sources) {
  const texts = [];
  for (let next = take(leaseCache, sources); next; next = take(leaseCache, sources))
    texts.push(formatPrefix(next.prefix));
  return texts;
}

test("a small pool is used whole", () => {
  assert.deepEqual(
    drain(new LeaseCache(), from("10.0.0.0/30", 32)),
    [0, 1, 2, 3].map((n) => `10.0.0.${n}/32`),
  );
});

test("a large pool gives its first and last address only when it has no other", () => {
  const order = drain(new LeaseCache(), from("10.0.0.0/23", 32));
  assert.deepEqual(
    [order[0], ...order.slice(509)],
    ["10.0.0.1/32", "10.0.1.254/32", "10.0.0.0/32", "10.0.1.255/32"],
  );
  assert.equal(drain(new LeaseCache(), from("10.0.0.0/23", 24)).join(), "10.0.0.0/24,10.0.1.0/24");
});

test("a released prefix rests, unless no pool has another", () => {
  const leaseCache = new LeaseCache();
  const sources = [...from("10.0.0.0/31", 32), ...from("10.0.1.0/32", 32)];
  leaseCache.remove(take(leaseCache, sources), NOW);
  leaseCache.expire(NOW + REST_MS - 1);
  assert.deepEqual(drain(leaseCache, sources), ["10.0.0.1/32", "10.0.1.0/32", "10.0.0.0/32"]);
});

test("a rested prefix comes first again", () => {
  const leaseCache = new LeaseCache();
  const first = take(leaseCache, from("10.0.0.0/24", 32));
  leaseCache.remove(first, NOW);
  leaseCache.expire(NOW + REST_MS);
  assert.deepEqual(take(leaseCache, from("10.0.0.0/24", 32)).prefix, first.prefix);
});

test("a generation is the clock's, or above that of any earlier holder of the addresses", () => {
  const leaseCache = new LeaseCache();
  const ahead = lease(parsePrefix("10.0.0.5/32"), { generation: 2_000 });
  leaseCache.add(ahead);
  leaseCache.remove(ahead, NOW);
  const later = NOW + 2 * REST_MS;
  leaseCache.expire(later);
  assert.equal(leaseCache.nextGeneration(parsePrefix("10.0.0.0/28"), later), 2_001);
  assert.equal(leaseCache.nextGeneration(parsePrefix("10.0.0.16/28"), later), 1_120);
  leaseCache.expire(NOW + 1_001_000);
  assert.equal(leaseCache.hasSeen(ahead.uid), false);
});

test("a conflicted lease stays so when its rival leaves, and takes no rest", () => {
  const leaseCache = new LeaseCache();
  const [winner, loser] = [lease(parsePrefix("10.0.0.1/32")), lease(parsePrefix("10.0.0.0/28"))];
  leaseCache.add(winner);
  leaseCache.add(loser);
  leaseCache.remove(winner, NOW);
  assert.deepEqual(leaseCache.inactive(), [loser]);
  leaseCache.remove(loser, NOW);
  assert.deepEqual(
    drain(leaseCache, from("10.0.0.0/30", 32)),
    [0, 2, 3, 1].map((n) => `10.0.0.${n}/32`),
  );
});

test("the first holder stays, whichever lease has been written again or restored", () => {
  const rewritten = { version: 9n, isRewritten: true };
  for (const [first, second] of [
    [rewritten, {}],
    [rewritten, { createdAt: NOW + 1_000, isRewritten: true }],
    [{}, { ...rewritten, createdAt: NOW + 1_000 }],
    [{ isRewritten: true }, { isRewritten: true }],
    // The second one's API server has a clock that is behind.
    [{}, { createdAt: NOW - 30_000 }],
    // A claim's lease from a backup, over a pod's that was given out since.
    [{}, { createdAt: NOW + 3_600_000, hasWon: true }],
    [{ version: 9n }, { createdAt: NOW + 3_600_000 }],
  ]) {
    for (const order of [
      [0, 1],
      [1, 0],
    ]) {
      const leases = [
        lease(parsePrefix("10.0.0.1/32"), { version: 1n, ...first }),
        lease(parsePrefix("10.0.0.0/28"), { version: 2n, ...second }),
      ];
      const leaseCache = new LeaseCache();
      for (const index of order) leaseCache.add(leases[index]);
      assert.deepEqual(leaseCache.inactive(), [leases[1]]);
    }
  }
});

test("Servers agree on which leases are active, in whatever order they learn of them", () => {
  const base = parsePrefix("10.0.0.0/24").address;
  const writes = fc.array(fc.tuple(fc.nat(63), fc.integer({ min: 125, max: 128 }), fc.nat(15), fc.nat()), {
    maxLength: 20,
  });
  const property = fc.property(writes, (drawn) => {
    const leases = drawn.map(([offset, length, id, arrival]) =>
      lease(prefixOf(base + BigInt(offset), length), { holder: { id }, arrival }),
    );
    const clash = (a, b) => overlaps(a.prefix, b.prefix) || a.holder.id === b.holder.id;
    const leaseCache = new LeaseCache();
    for (const next of leases.toSorted((a, b) => a.arrival - b.arrival)) leaseCache.add(next);
    for (const [index, one] of leases.entries()) {
      assert.equal(
        one.state,
        leases.slice(0, index).some((other) => clash(one, other)) ? "conflicted" : "active",
      );
    }
  });
  fc.assert(property, { seed: 1 });
});

test("placement finds a free block whenever there is one", () => {
  const range = parsePrefix("10.0.0.0/27");
  const step = fc.record({
    length: fc.integer({ min: 28, max: 32 }),
    free: fc.option(fc.nat(), { freq: 2 }),
    index: fc.nat(2),
    losses: fc.nat(3),
  });
  const property = fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
    const leaseCache = new LeaseCache();
    const held = [];
    const isFree = (block) => !held.some(({ prefix }) => overlaps(prefix, block));
    for (const { length, free, index, losses } of steps) {
      if (free !== null && held.length > 0) leaseCache.remove(held.splice(free % held.length, 1)[0], NOW);
      const prefix = place(leaseCache, from("10.0.0.0/27", length), { index, count: 3 }, losses);
      const blocks = Array.from({ length: 32 }, (_, n) => prefixOf(range.address + BigInt(n), 96 + length));
      assert.equal(prefix !== undefined, blocks.some(isFree));
      if (!prefix) continue;
      assert.ok(covers(range, prefix) && prefix.length === 96 + length && isFree(prefix));
      held.push(lease(prefix));
      leaseCache.add(held.at(-1));
    }
  });
  fc.assert(property, { seed: 1, numRuns: 50 });
});

test("two busy Servers that cannot see each other's choices collide once, and stay packed", () => {
  const sources = from("10.0.0.0/16", 32);
  const choices = [0, 1].flatMap((index) => {
    const leaseCache = new LeaseCache();
    return Array.from({ length: 50 }, () => {
      const prefix = place(leaseCache, sources, { index, count: 2 }, 0);
      leaseCache.reserve(prefix);
      return prefix;
    });
  });
  assert.equal(new Set(choices.map(formatPrefix)).size, 99);
  assert.ok(choices.every((prefix) => covers(parsePrefix("10.0.0.0/25"), prefix)));
});

test("a Server that works alone leaves no gaps", () => {
  const leaseCache = new LeaseCache();
  const taken = Array.from({ length: 4 }, () =>
    take(leaseCache, from("10.0.0.0/24", 32), { index: 1, count: 2 }),
  );
  assert.deepEqual(
    taken.map(({ prefix }) => formatPrefix(prefix)),
    [0, 1, 2, 3].map((n) => `10.0.0.${n}/32`),
  );
});
