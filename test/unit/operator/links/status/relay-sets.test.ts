import assert from "node:assert/strict";
import { test } from "node:test";
import { planRelaySets } from "../../../../../operator/links/status/relay-sets.ts";

const [A, B, C] = ["10.1.0.0/16", "10.2.0.0/16", "fd00:3::/40"];
const SETS = [
  { nodeSelector: { set: "a" }, cidrs: ["10.0.0.0/15"] },
  { nodeSelector: { set: "b" }, cidrs: ["10.0.0.0/8"] },
];

/** Each Relay's node is named after its label. */
function plan(nodes, { spec, ...status } = {}) {
  const relays = nodes.map((node, index) => ({ id: index + 1, node }));
  const link = { spec: { relays: { sets: SETS }, ...spec } };
  const result = planRelaySets(link, { prefixes: [A, B, C], relays, ...status }, (set) => ({
    metadata: { labels: { set } },
  }));
  return [
    result?.verdict.reason,
    result?.relaySets?.map(({ set, relays, prefixes }) => [set, relays, prefixes]),
  ];
}

test("a prefix goes to the first set that covers it, and the rest to the Relays in no set", () => {
  assert.deepEqual(plan(["a", "b", "other", "a"]), [
    "Sharded",
    [
      [0, [3], [C]],
      [1, [1, 4], [A]],
      [2, [2], [B]],
    ],
  ]);
});

test("no prefix is left without a Relay", () => {
  assert.deepEqual(plan(["a", "b"]), [
    "Sharded",
    [
      [1, [1], [A, C]],
      [2, [2], [B, C]],
    ],
  ]);
  assert.deepEqual(plan(["b", "other"]), [
    "EmptySet",
    [
      [0, [2], [C]],
      [2, [1], [A, B]],
    ],
  ]);
});

test("where traffic enters at any Relay, each keeps every route", () => {
  for (const reason of [
    { peerPrefixes: [A] },
    { routerPrefixes: [A] },
    { tunnelPorts: ["ip/4"] },
    { spec: { outside: { mode: "relays" } } },
    { spec: { outside: { mode: "masquerade", nonMasqueradeCIDRs: [A] } } },
  ])
    assert.deepEqual(plan(["a", "b"], reason), ["NeedsEveryRoute", undefined]);
  assert.deepEqual(plan(["a"], { spec: { relays: {} } }), [undefined, undefined]);
});
