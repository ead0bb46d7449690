/** The checks of a chaos run must be able to fail. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { judgeFlows, sharedPrefixes } from "../../../lab/chaos/invariants.ts";
import { differences, namesFor, strayEntries, withNames } from "../../../lab/chaos/node-state.ts";
import { Random } from "../../../lab/chaos/random.ts";
import { ROUTE_KINDS } from "../../../link/datapath/maps/layout.ts";
import { parsePrefix } from "../../../link/wire/ip/address.ts";

test("a loss is wrong unless the fault allows it, and a broken or silent flow always is", () => {
  const judge = (report, ...mayLose) =>
    judgeFlows(new Map([["relayed", { sent: 9, lost: 0, ...report }]]), mayLose).join();
  assert.equal(judge({}), "");
  assert.equal(judge({ lost: 2 }, "relayed"), "");
  assert.match(judge({ lost: 2 }, "direct"), /relayed flow lost 2 of 9/);
  assert.match(judge({ lost: 9 }, "relayed"), /carried no datagram/);
  assert.match(judge({ broken: "read ECONNRESET" }, "relayed"), /broke: read ECONNRESET/);
});

test("a prefix inside another holder's is found", () => {
  const held = Object.entries({ a: "10.0.0.0/28", b: "10.0.0.16/32", c: "10.0.0.9/32" });
  assert.deepEqual(sharedPrefixes(held.map(([holder, cidr]) => ({ holder, prefix: parsePrefix(cidr) }))), [
    "10.0.0.9/32 is both a's and c's",
  ]);
});

test("states differ by a line that is missing, new or doubled, and not by their order", () => {
  assert.deepEqual(differences(["a", "b"], ["b", "a"]), []);
  assert.deepEqual(differences(["a", "b", "c"], ["d", "a", "a", "c"]), ["- b", "+ d", "+ a"]);
});

const POOLS = [parsePrefix("fd00::/40"), parsePrefix("10.0.0.0/16")];

test("a pool is written as itself, even when a lease begins where it does", () => {
  const leases = [
    { holder: "a", prefix: parsePrefix("fd00::/64") },
    { holder: "b", prefix: parsePrefix("10.0.0.0/28") },
  ];
  assert.equal(
    withNames("fd00::/40 fd00::/64 src fd00::1, 10.0.0.0/16 10.0.0.0/28 10.0.1.1", namesFor(POOLS, leases)),
    "fd00::/40 a/64 src a, 10.0.0.0/16 b/28 10.0.1.1",
  );
});

test("a route to a peer's pool is stray only without its neighbor, and one to an ended lease always is", () => {
  const judge = (cidr, neighbor) => {
    const { address: base, length } = parsePrefix(cidr);
    const routes = [[{}, { kind: ROUTE_KINDS.neighbor, base, length, neighbor }]];
    const neighbors = [[{ value: 1 }, { paths: [] }]];
    return strayEntries({ neighbors, routes, origins: [], grants: [] }, namesFor(POOLS, []));
  };
  assert.deepEqual(judge("fd00::/40", 1), []);
  assert.deepEqual(judge("fd00::/40", 2), ["stray route fd00::/40, whose neighbor is gone"]);
  assert.deepEqual(judge("fd00::/64", 1), ["stray route fd00::/64, which nobody holds"]);
});

test("a seed gives one order of all the faults, and another seed another", () => {
  const items = [..."abcdefghij"];
  const [first, again, other] = [1, 1, 2].map((seed) => new Random(seed).shuffle(items));
  assert.deepEqual([again, first.toSorted()], [first, items]);
  assert.notDeepEqual(other, first);
});
