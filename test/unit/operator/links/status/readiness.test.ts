import assert from "node:assert/strict";
import { test } from "node:test";
import { judgeLink } from "../../../../../operator/links/status/readiness.ts";
import { aNode, aPod, aPrefix } from "../../../../support/fixtures/resources.ts";

const ready = aPod("p", "n1", { conditions: [{ type: "Ready", status: "True" }] });
const prefixes = [aPrefix("a", "10.0.0.0/8", { accepted: true })];
const reporting = (name, status, reason, { state = "up", ...node } = {}) => ({
  node: aNode(name, node),
  client: {
    status: { servers: [{ state }], conditions: [{ type: "Ready", status, reason, message: reason }] },
  },
});
const connected = reporting("n1", "True", "Joined");
const judge = (relay, pools = prefixes, nodes = [connected]) =>
  judgeLink(
    [
      { role: "server", replicas: 1, pods: [ready] },
      { role: "relay", replicas: 1, pods: [ready], ...relay },
    ],
    pools,
    nodes,
  );
const withContainer = (container) => ({ pods: [aPod("p", "n1", { containerStatuses: [container] })] });

test("a link is Ready when its Servers and Relays are and it has a prefix", () => {
  assert.equal(judge({}).ok, true);
  assert.equal(judge({}, []).reason, "NoPrefix");
  assert.equal(judge({ templateDigest: "newer" }).reason, "RollingOut");
});

test("a link is not Ready while all of a family's shared ranges are full", () => {
  const open = (name, cidr, spec) => aPrefix(name, cidr, { accepted: true, ...spec });
  const full = (...args) => {
    const prefix = open(...args);
    prefix.status.conditions.push({ type: "Full", status: "True" });
    return prefix;
  };
  const limited = { namespaceSelector: { matchLabels: { pool: "own" } } };
  const [full4, open6] = [full("a", "10.0.0.0/30"), open("six", "fd00::/40")];
  for (const [pools, expected] of [
    [[full4, open6], /^PoolFull: No IPv4 .* beside a$/],
    [[open("a", "10.0.0.0/8"), full("six", "fd00::/64")], /^PoolFull: No IPv6 .* beside six$/],
    [[full4, open("b", "10.1.0.0/16", limited)], /^PoolFull/],
    [[full4, aPrefix("refused", "10.1.0.0/16")], /^PoolFull/],
    [[full4, open("b", "10.1.0.0/16"), open6], /^Ready/],
    [[full("b", "10.1.0.0/32", limited), open6], /^Ready/],
  ]) {
    const { reason, message } = judge({}, pools);
    assert.match(`${reason}: ${message}`, expected);
  }
});

test("a link is Ready only if a node is connected and no reachable node reports a fault", () => {
  const silent = { node: aNode("n2"), client: {} };
  const unreachable = { taints: [{ key: "node.kubernetes.io/unreachable" }] };
  for (const [nodes, expected] of [
    [[], /No node's agent has reported/],
    [[silent], /No node's agent has reported/],
    [[reporting("n2", "True", "Joined", unreachable)], /No node's agent has reported/],
    [[connected, reporting("n2", "False", "NotConnected")], /^1 of 2 nodes .* n2: NotConnected$/],
    [[reporting("n2", "False", "ForeignCniConfig", { state: "down" })], /^1 of 1 nodes/],
    [[reporting("n2", "False", "ForeignCniConfig")], /are ready$/],
    [[connected, reporting("n2", "False", "NotConnected", unreachable)], /are ready$/],
  ]) {
    const { ok, message } = judge({}, prefixes, nodes);
    assert.match(message, expected);
    assert.equal(ok, message.endsWith("are ready"));
  }
});

for (const [relay, cause] of [
  [{ pods: [] }, /waiting for pods/],
  [
    {
      pods: [],
      deployment: {
        status: { conditions: [{ type: "ReplicaFailure", status: "True", message: "violates PodSecurity" }] },
      },
    },
    /violates PodSecurity/,
  ],
  [
    {
      pods: [
        aPod("p", undefined, {
          conditions: [{ type: "PodScheduled", status: "False", message: "no free ports" }],
        }),
      ],
    },
    /cannot be scheduled: no free ports/,
  ],
  [
    withContainer({ state: { waiting: { reason: "ErrImagePull", message: "not found" } } }),
    /on node n1 is in ErrImagePull: not found/,
  ],
  [
    withContainer({ lastState: { terminated: { exitCode: 137, reason: "OOMKilled" } } }),
    /code 137: OOMKilled/,
  ],
  [withContainer({ state: { running: {} } }), /is not ready yet/],
]) {
  test(`a Relay's fault is named: ${cause.source}`, () => {
    const { reason, message } = judge(relay);
    assert.equal(reason, "RelaysNotReady");
    assert.match(message, cause);
  });
}

test("a link whose only prefix was refused says why", () => {
  const refused = {
    ...aPrefix("a", "10.0.0.0/8"),
    status: { conditions: [{ type: "Ready", status: "False", message: "overlaps b" }] },
  };
  assert.match(judge({}, [refused]).message, /"a": overlaps b/);
});
