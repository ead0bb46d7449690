import assert from "node:assert/strict";
import { test } from "node:test";
import { forwardingVerdict } from "../../../../../cni/agent/health/node-conditions.ts";
import { KERNEL_FORWARDING, nextCondition } from "../../../../../kube/resources/conditions.ts";
import { judgeForwarding } from "../../../../../operator/links/status/forwarding.ts";

const link = (fastPath = true) => ({ metadata: { name: "blue" }, spec: { fastPath } });

/** With the condition that its agent would write. */
function client(node, dataPath, { on = "blue", fastPath = true } = {}) {
  const condition = nextCondition(
    { metadata: {} },
    KERNEL_FORWARDING,
    forwardingVerdict({ dataPath }, fastPath),
  );
  return { spec: { link: on, node }, status: { conditions: [condition] } };
}
const SLOW = { mode: "partial", detail: "its Relay cannot open the maps" };

test("a link forwards in the kernel until one of its own nodes says otherwise", () => {
  const others = [
    client("n1", { mode: "kernel" }),
    client("n2", SLOW, { on: "red" }),
    { spec: { link: "blue" } },
  ];
  assert.equal(judgeForwarding(link(), others).ok, true);
  assert.deepEqual(judgeForwarding(link(), [...others, client("n3", SLOW)]), {
    ok: false,
    reason: "UserSpace",
    message: "Node n3: Some packets miss the fast path: its Relay cannot open the maps.",
  });
});

test("it quotes three nodes, in any order the same, and counts the rest", () => {
  const clients = ["e", "a", "d", "b", "c"].map((node) => client(node, SLOW));
  const { message } = judgeForwarding(link(), clients);
  assert.match(message, /^Node a: .* Node b: .* Node c: .* And 2 more/);
  assert.equal(judgeForwarding(link(), clients.toReversed()).message, message);
});

test("fastPath: false is a choice, and has a reason of its own", () => {
  const off = client("n1", { mode: "userspace" }, { fastPath: false });
  assert.equal(off.status.conditions[0].reason, "Disabled");
  assert.equal(judgeForwarding(link(false), [off]).reason, "Disabled");
});
