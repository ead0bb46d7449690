import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { AERO_CLIENTS, AERO_LEASES, AERO_LINKS, AERO_PREFIXES, NODES, PODS } from "../../../../api/kinds.ts";
import { LABELS } from "../../../../api/names.ts";
import { selectorOf } from "../../../../operator/links/workloads/deployment.ts";
import { OPERATOR } from "../../../../operator/reconcile/ownership.ts";
import { Installation, NAMESPACE } from "../../../support/cluster/installation.ts";
import { eventually } from "../../../support/eventually.ts";

let site: Installation;
const linkPrefixes = async () => (await site.api.get(AERO_LINKS, "default")).status.prefixes;
/** A link lists a prefix some time after the prefix says that it is Ready. */
const onLink = (cidr) => eventually(async () => assert.ok((await linkPrefixes()).includes(cidr)));

before(async () => {
  site = await Installation.start();
  await site.addNode("n1", "192.0.2.1");
  await site.startOperator();
  await onLink("10.244.0.0/16");
});
after(() => site.stop());

test("a prefix that cannot be used is refused with the cause, and stays off the link", async () => {
  for (const [name, link, cidr, reason, message] of [
    [
      "inside",
      "default",
      "10.244.7.0/24",
      "OverlapsPrefix",
      /10\.244\.0\.0\/16 of AeroPrefix "default-ipv4"/,
    ],
    ["around", "default", "10.240.0.0/12", "OverlapsPrefix", /"default-ipv4"/],
    ["nodes", "default", "192.0.2.0/24", "OverlapsNode", /192\.0\.2\.1 of node "n1"/],
    [
      "services",
      "default",
      "10.96.4.0/24",
      "OverlapsServiceCIDR",
      /10\.96\.0\.0\/16 of ServiceCIDR "kubernetes"/,
    ],
    ["orphan", "nowhere", "10.7.0.0/16", "LinkNotFound", /"nowhere" does not exist/],
  ]) {
    await site.addPrefix(name, link, cidr);
    await site.reaches(AERO_PREFIXES, name, reason, message);
  }
  // Once the link lists a later prefix, it has passed over the refused ones.
  await site.addPrefix("later", "default", "10.6.0.0/16");
  await onLink("10.6.0.0/16");
  const ipv4 = (await linkPrefixes()).filter((cidr) => !cidr.includes(":"));
  assert.deepEqual(ipv4.sort(), ["10.244.0.0/16", "10.6.0.0/16"]);
  await site.reaches(AERO_PREFIXES, "default-ipv4", "Ready");
});

test("deleting a refused prefix leaves the winner's leases alone", async () => {
  await site.addPrefix("loser", "default", "10.244.8.0/24");
  await site.reaches(AERO_PREFIXES, "loser", "OverlapsPrefix");
  await site.addLease("default", "10.244.8.1/32", "n1", await site.addPod("in-winner", "n1"));
  const nodeLease = await site.addLease("default", "10.244.8.2/32", "n1");
  await site.api.delete(AERO_PREFIXES, "loser");
  await site.goes(AERO_PREFIXES, "loser");
  assert.ok(await site.api.get(AERO_LEASES, nodeLease));
});

test("of overlapping prefixes made at once, exactly one is accepted", async () => {
  const names = ["z", "y", "x", "w", "v"].map((letter) => `race-${letter}`);
  await Promise.all(names.map((name, index) => site.addPrefix(name, "default", `FD77::/${40 + index}`)));
  await eventually(async () => {
    const prefixes = await Promise.all(names.map((name) => site.api.get(AERO_PREFIXES, name)));
    const reasons = prefixes.map(({ status }) => status.conditions[0].reason).sort();
    assert.deepEqual(reasons, [...Array(4).fill("OverlapsPrefix"), "Ready"]);
    assert.equal((await linkPrefixes()).filter((cidr) => cidr.startsWith("fd77::/")).length, 1);
  });
});

test("a node that appears within an accepted prefix is reported, and takes nothing away", async () => {
  await site.addPrefix("settled", "default", "198.51.100.0/24");
  await site.reaches(AERO_PREFIXES, "settled", "Ready");
  await site.addNode("late", "198.51.100.9");
  await site.reaches(AERO_PREFIXES, "settled", "OverlapsNode", /node "late"/, "Conflict");
  await site.reaches(AERO_PREFIXES, "settled", "Ready");
});

test("usage is counted in far fewer writes than there are leases, and a full pool says so", async () => {
  await site.addPrefix("small", "default", "10.8.0.0/26");
  await site.reaches(AERO_PREFIXES, "small", "Ready");
  for (let host = 0; host < 48; host++) await site.addLease("default", `10.8.0.${host}/32`, "n1");
  await site.addLease("default", "10.8.0.48/28", "n1");
  const { status } = await site.reaches(
    AERO_PREFIXES,
    "small",
    "PoolFull",
    /10\.8\.0\.0\/26 is full/,
    "Full",
  );
  assert.deepEqual([status.capacity, status.leases, status.available], [64, 49, 0]);
  const writes = site.server
    .writesOf(NAMESPACE, "aerolink-operator")
    .filter((write) => write.endsWith("aeroprefixes/small"));
  assert.ok(writes.length < 20, `${writes.length} writes`);
});

test("a deleted prefix stays routed while a pod uses it, then gives way to one that overlapped it", async () => {
  await site.addPrefix("old", "default", "10.9.0.0/24");
  await onLink("10.9.0.0/24");
  await site.addPrefix("new", "default", "10.9.0.0/16");
  const podLease = await site.addLease("default", "10.9.0.5/32", "n1", await site.addPod("tenant", "n1"));
  const nodeLease = await site.addLease("default", "10.9.0.6/32", "n1");

  await site.api.delete(AERO_PREFIXES, "old");
  await site.reaches(AERO_PREFIXES, "old", "Terminating", /default\/tenant/);
  await site.reaches(AERO_PREFIXES, "new", "OverlapsPrefix");
  assert.ok((await linkPrefixes()).includes("10.9.0.0/24"));

  await site.api.delete(AERO_LEASES, podLease);
  await site.goes(AERO_PREFIXES, "old");
  assert.equal(await site.api.get(AERO_LEASES, nodeLease), undefined);
  await site.reaches(AERO_PREFIXES, "new", "Ready");
});

test("leases whose holders are gone are collected, and no others", async () => {
  await site.addNode("doomed", "192.0.2.66");
  let host = 0;
  const lease = (node, pod) => site.addLease("default", `10.244.1.${host++}/32`, node, pod);
  const kept = [await lease("n1", await site.addPod("alive", "n1")), await lease("n1")];
  const garbage = [
    await lease("n1", await site.addPod("deleted", "n1")),
    await lease("n1", await site.addPod("replaced", "n1")),
    await lease("n1", await site.addPod("finished", "n1")),
    await lease("doomed"),
  ];
  const stranded = await lease("doomed", await site.addPod("stranded", "doomed"));
  const pod = (name) => ({ namespace: "default", name });
  await site.api.delete(PODS, pod("deleted"));
  await site.api.delete(PODS, pod("replaced"));
  kept.push(await lease("n1", await site.addPod("replaced", "n1")));
  await site.api.patch(PODS, pod("finished"), { status: { phase: "Succeeded" } }, "status");
  await site.api.delete(AERO_CLIENTS, "n1.default");
  await site.api.delete(NODES, "doomed");

  for (const name of garbage) await site.goes(AERO_LEASES, name);
  await site.goes(AERO_CLIENTS, "doomed.default");
  for (const name of [...kept, stranded]) assert.ok(await site.api.get(AERO_LEASES, name), name);
  // Kubernetes does this if the node does not register again.
  await site.api.delete(PODS, pod("stranded"));
  await site.goes(AERO_LEASES, stranded);
});

test("a node that is no longer selected stays on the link until its last pod has gone", async () => {
  await site.addNode("edge", "192.0.2.77", { edge: "yes" });
  await site.addLink("edge", { nodeSelector: { edge: "yes" } });
  await site.addPrefix("edge", "edge", "10.10.0.0/16");
  const { metadata } = await eventually(
    async () => (await site.api.get(AERO_CLIENTS, "edge.edge")) ?? assert.fail("no client"),
  );
  assert.equal(await site.api.get(AERO_CLIENTS, "n1.edge"), undefined);
  const podLease = await site.addLease("edge", "10.10.0.1/32", "edge", await site.addPod("on-edge", "edge"));
  const nodeLease = await site.addLease("edge", "10.10.0.2/32", "edge");

  await site.api.patch(NODES, "edge", { metadata: { labels: { edge: null } } });
  await site.api.patch(
    NODES,
    "edge",
    { status: { addresses: [{ type: "InternalIP", address: "192.0.2.78" }] } },
    "status",
  );
  await eventually(async () => {
    const client = await site.api.get(AERO_CLIENTS, "edge.edge");
    assert.deepEqual([client.metadata.uid, client.spec.addresses], [metadata.uid, ["192.0.2.78"]]);
  });

  await site.api.delete(AERO_LEASES, podLease);
  await site.goes(AERO_CLIENTS, "edge.edge");
  await site.goes(AERO_LEASES, nodeLease);
});

test("after a change of nodeSelector, a node stays on the link while it runs a Relay", async () => {
  await site.addLink("moving", { nodeSelector: { "kubernetes.io/hostname": "edge" } });
  const relay = { name: "relay-of-moving", namespace: NAMESPACE };
  await site.api.create(PODS, {
    metadata: { ...relay, labels: { ...selectorOf("moving", "relay"), [LABELS.managedBy]: OPERATOR } },
    spec: {
      nodeName: "edge",
      terminationGracePeriodSeconds: 0,
      containers: [{ name: "relay", image: "none" }],
    },
  });
  const clientOf = (node) =>
    eventually(async () => (await site.api.get(AERO_CLIENTS, `${node}.moving`)) ?? assert.fail("no client"));
  const { metadata } = await clientOf("edge");
  await eventually(async () =>
    assert.equal((await site.api.get(AERO_LINKS, "moving")).status.relays[0].node, "edge"),
  );

  await site.api.patch(AERO_LINKS, "moving", { spec: { nodeSelector: { "kubernetes.io/hostname": "n1" } } });
  await clientOf("n1");
  // The operator has looked at the node under the new selector once it has copied this address.
  await site.api.patch(
    NODES,
    "edge",
    { status: { addresses: [{ type: "InternalIP", address: "192.0.2.79" }] } },
    "status",
  );
  await eventually(async () =>
    assert.partialDeepStrictEqual(await site.api.get(AERO_CLIENTS, "edge.moving"), {
      metadata: { uid: metadata.uid },
      spec: { addresses: ["192.0.2.79"] },
    }),
  );
  await site.api.delete(PODS, relay);
  await site.goes(AERO_CLIENTS, "edge.moving");
});
