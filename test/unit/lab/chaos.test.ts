/** The checks of a chaos run must be able to fail. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { judgeFlows, sharedPrefixes } from "../../../lab/chaos/invariants.ts";
import { differences } from "../../../lab/chaos/node-state.ts";
import { Random } from "../../../lab/chaos/random.ts";
import { parsePrefix } from "../../../link/wire/address.ts";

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

test("a seed gives one order of all the faults, and another seed another", () => {
  const items = [..."abcdefghij"];
  const [first, again, other] = [1, 1, 2].map((seed) => new Random(seed).shuffle(items));
  assert.deepEqual([again, first.toSorted()], [first, items]);
  assert.notDeepEqual(other, first);
});
