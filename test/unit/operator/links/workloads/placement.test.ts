import assert from "node:assert/strict";
import { test } from "node:test";
import { listInfraNodes, place } from "../../../../../operator/links/workloads/placement.ts";
import { underlayAddresses } from "../../../../../operator/nodes/addresses.ts";
import { aLink, aNode, aPod } from "../../../../support/fixtures/resources.ts";

const tainted = (name, key, effect = "NoSchedule", value = undefined) =>
  aNode(name, { taints: [{ key, effect, value }] });
const names = (nodes) => nodes.map(({ metadata }) => metadata.name);

test("replicas are capped to the nodes that would take a pod", () => {
  const tolerations = [{ key: "gpu", value: "yes" }];
  const link = aLink("a", { servers: { replicas: 100, tolerations } });
  for (const [node, replicas] of [
    [tainted("not-ready", "node.kubernetes.io/not-ready", "NoExecute"), 1],
    [tainted("control-plane", "node-role.kubernetes.io/control-plane"), 1],
    [tainted("preference", "other", "PreferNoSchedule"), 1],
    [tainted("tolerated", "gpu", "NoSchedule", "yes"), 1],
    [tainted("other-value", "gpu", "NoSchedule", "no"), 0],
    [tainted("unreachable", "node.kubernetes.io/unreachable"), 0],
    [aNode("cordoned", { unschedulable: true }), 0],
    [aNode("windows", { labels: { "kubernetes.io/os": "windows" } }), 0],
  ]) {
    assert.equal(place(link, "server", [node], []).replicas, replicas, node.metadata.name);
  }
});

test("a cordon alone does not take a Server away", () => {
  const nodes = [aNode("n1", { unschedulable: true })];
  assert.equal(place(aLink("a"), "server", nodes, [aPod("p", "n1")]).replicas, 1);
  assert.equal(place(aLink("a"), "server", nodes, [aPod("p", "n1", { phase: "Failed" })]).replicas, 0);
});

test("a Server stays listed until its replacement has a node", () => {
  const nodes = ["n1", "n2", "n3"].map((name) => aNode(name));
  const link = aLink("a", {}, { servers: [{ node: "n1" }, { node: "n2" }] });
  const pods = [aPod("stays", "n1"), aPod("leaves", "n2", {}, { deletionTimestamp: "now" })];
  assert.deepEqual(names(place(link, "server", nodes, [...pods, aPod("pending")]).hosts), ["n1", "n2"]);
  assert.deepEqual(names(place(link, "server", nodes, [...pods, aPod("placed", "n3")]).hosts), ["n1", "n3"]);
});

test("IDs differ by identity, role and node, and a collision moves only the newcomer", () => {
  const hosts = { server: [aNode("n1")], relay: [aNode("n1")] };
  const ids = ({ server, relay }) => [...server, ...relay].map(({ id }) => id);
  const [serverId, relayId] = ids(listInfraNodes(aLink("a"), "one", hosts));
  assert.equal(new Set([serverId, relayId, ...ids(listInfraNodes(aLink("a"), "two", hosts))]).size, 4);
  const crowded = aLink("a", {}, { relays: [{ node: "n1", id: serverId }] });
  assert.deepEqual(ids(listInfraNodes(crowded, "one", hosts)), [serverId + 1, serverId]);
});

test("a node's addresses come preferred family first, external ones only where there is no other", () => {
  const addresses = [
    ["Hostname", "n1"],
    ["ExternalIP", "203.0.113.1"],
    ["ExternalIP", "2001:DB8:0::1"],
    ["InternalIP", "junk"],
    ["InternalIP", "192.0.2.1"],
  ];
  const of = (underlayFamily) =>
    underlayAddresses(aNode("n1", { addresses }), aLink("a", { underlayFamily }));
  assert.deepEqual(of("auto"), ["192.0.2.1", "2001:db8::1"]);
  assert.deepEqual(of("ipv6"), ["2001:db8::1", "192.0.2.1"]);
});
