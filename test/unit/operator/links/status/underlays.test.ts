import assert from "node:assert/strict";
import { test } from "node:test";
import { parseDscp } from "../../../../../api/fields/traffic-class.ts";
import { underlaySpecs } from "../../../../../kube/settings/underlays.ts";
import { assignUnderlayIds, withUnderlays } from "../../../../../operator/links/status/underlays.ts";

const link = (names, underlays?) => ({
  spec: { underlays: [...names].map((name) => ({ name })) },
  status: { underlays },
});
const idsAfter = (...edits) =>
  edits
    .reduce((ids, names) => assignUnderlayIds(link(names, ids), () => true), undefined)
    ?.map(({ name, id }) => name + id)
    .join(" ");

test("an underlay keeps its ID while others come, go and change places", () => {
  assert.equal(idsAfter("abc", "ca"), "c2 a0");
  assert.equal(idsAfter("ab", ""), undefined);
});

test("an ID that has just been freed is the last to be given again", () => {
  assert.equal(idsAfter("ab", "cb"), "c2 b1");
  assert.equal(idsAfter("abcdefgh", "abcxefgh"), "a0 b1 c2 x3 e4 f5 g6 h7");
});

test("a Server or Relay is listed on the link's underlays where its node has an address, with or without carrier", () => {
  const underlays = [
    { name: "a", addresses: ["192.0.2.1"], state: "down" },
    { name: "b", addresses: [], state: "absent" },
    { name: "removed", addresses: ["192.0.2.2"], state: "up" },
  ];
  assert.deepEqual(withUnderlays({ id: 1 }, link("ab"), { status: { underlays } }), {
    id: 1,
    underlays: [{ name: "a", addresses: ["192.0.2.1"] }],
  });
  assert.deepEqual(withUnderlays({ id: 1 }, link("ab"), undefined), { id: 1 });
});

test("preferences become the draft's numbers, with a default for DSCP 0", () => {
  const written = [{ name: "a", preferences: { EF: "high", 10: "deprecated" } }, { name: "no-id-yet" }];
  assert.deepEqual(
    underlaySpecs(written, [{ name: "a", id: 3 }]).map(({ id, preferences }) => [id, preferences]),
    [
      [
        3,
        [
          { dscp: 0, preference: 2 },
          { dscp: 10, preference: 0 },
          { dscp: 46, preference: 3 },
        ],
      ],
    ],
  );
});

test("DSCPs are read by name and by number, and nothing else is", () => {
  assert.deepEqual(
    ["EF", "AF11", "AF43", "CS0", "CS6", "LE", "0", "63"].map(parseDscp),
    [46, 10, 38, 0, 48, 1, 0, 63],
  );
  for (const text of ["", "64", "-1", "046", "0x2e", "AF14", "constructor"])
    assert.equal(parseDscp(text), undefined);
});
