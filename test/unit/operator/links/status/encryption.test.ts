import assert from "node:assert/strict";
import { test } from "node:test";
import { encryptionMode } from "../../../../../kube/settings/encryption.ts";
import { planEncryption } from "../../../../../operator/links/status/encryption.ts";
import { Underlay } from "../../../link/protocol/simulation/underlay.ts";

const MODES = ["none", "accepted", "preferred", "wireguard"];
const START = Date.parse("2030-01-01T00:00:00Z");

const linkAt = (encryption, stage) => ({ spec: { encryption }, status: { encryption: stage && { stage } } });
const node = (encryption, isAgentReady = true) => ({
  client: { spec: { node: "n1" }, status: { encryption, conditions: [] } },
  isAgentReady,
});

/** Plans as the controller does, and stores the result in the link. */
function step(link, { nodes = [], rolloutFaults = [], seconds = 0 } = {}) {
  const plan = planEncryption(link, {
    nodes,
    rolloutFaults,
    replicas: 2,
    now: new Date(START + 1000 * seconds),
  });
  link.status.encryption = plan.status;
  return { stage: plan.status.stage, ...plan };
}

test("a link with no stage has its spec's at once", () => {
  assert.deepEqual(step(linkAt("none")), { stage: "Off", status: { stage: "Off" }, verdict: undefined });
  assert.equal(step(linkAt("wireguard"), { nodes: [node(undefined, false)] }).verdict.ok, true);
});

test("each stage waits for every node to have done it, on the way up and down", () => {
  const link = linkAt("wireguard", "Off");
  assert.equal(step(link).stage, "Preparing");
  assert.match(
    step(link, { rolloutFaults: ["1/2 Servers are ready"] }).verdict.message,
    /clear.*1\/2 Servers/,
  );
  assert.equal(step(link).stage, "Accepting");
  const climb = (stages) => {
    for (const next of stages) {
      const { stage } = link.status.encryption;
      assert.equal(step(link, { nodes: [node({ stage: "Preparing" })] }).stage, stage);
      const { verdict } = step(link, { nodes: [node({ stage }), node({ stage, pending: "it is slow" })] });
      assert.deepEqual([verdict.ok, verdict.reason], [false, stage]);
      assert.match(verdict.message, /Node n1: it is slow$/);
      assert.equal(step(link, { nodes: [node({ stage })] }).stage, next);
    }
  };
  climb(["Preferring", "Enforcing", "On"]);
  link.spec.encryption = "none";
  assert.equal(step(link).verdict.ok, false);
  climb(["Accepting", "Off"]);
});

test("a node that is down delays enforcement by a bounded time, and keeps the link from saying that it is encrypted", () => {
  for (const report of [{ stage: "Off" }, undefined]) {
    const link = linkAt("wireguard", "Off");
    const stuck = { nodes: [node(report, false)], rolloutFaults: ["1/2 Servers are ready"] };
    let seconds = 0;
    while (encryptionMode(link) !== "wireguard")
      seconds += (step(link, { ...stuck, seconds }).wakeInMs ?? 0) / 1000;
    assert.equal(seconds, 240);
    const { verdict, wakeInMs } = step(link, { ...stuck, seconds: 1e6 });
    assert.deepEqual([verdict.ok, verdict.reason, wakeInMs], [false, "Enforcing", undefined]);
    assert.equal(step(link, { nodes: [node(undefined, true)] }).stage, "On");
  }
});

test("whatever nodes report, the mode moves by one step at most, and only toward the spec", () => {
  const net = new Underlay(1);
  const pick = (list) => list[Math.floor(net.random() * list.length)];
  const link = linkAt("none", "Off");
  for (let i = 0, seconds = 0; i < 5_000; i++, seconds += pick([0, 1, 40])) {
    if (net.random() < 0.1) link.spec.encryption = pick(["none", "wireguard"]);
    const before = { ...link.status.encryption, mode: MODES.indexOf(encryptionMode(link)) };
    const report = { stage: pick([before.stage, "Off"]), pending: pick([undefined, undefined, "slow"]) };
    const { verdict } = step(link, { nodes: [node(report)], seconds });
    const moved = MODES.indexOf(encryptionMode(link)) - before.mode;
    assert.ok(moved === 0 || moved === (link.spec.encryption === "none" ? -1 : 1));
    if (verdict?.ok && before.stage !== "On")
      assert.deepEqual(report, { stage: "Enforcing", pending: undefined });
  }
});
