/** For each fault, `aeroctl path` or `aeroctl doctor` names the cause. A dead peer is in sites/diagnosis.test.ts. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { SLOW } from "../../support/slow.ts";
import { aeroctlOn } from "../support/aeroctl.ts";
import { cluster, dropOnWire, lab, NAMESPACE, waitFor, workspace } from "../support/index.ts";
import { componentPods, eventuallyReaches, PORTS, settled } from "../support/link.ts";

const aeroctl = aeroctlOn(cluster);
const { status } = await settled();
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n2", labels: { app: "a" } },
  { name: "b", node: "c1-n3", labels: { app: "b" } },
]);
const path = ["path", "a", "b", space.flag];
/** Two Servers leave one of the three nodes without. */
const plainNode = cluster.nodes.find((name) => !status.servers.some(({ node }) => node === name));

test("in a sound cluster the doctor finds nothing, and two idle pods turn out to have a direct path", async () => {
  const { checks, nodes } = await aeroctl.findsNothing("doctor");
  assert.deepEqual(nodes, cluster.nodes);
  assert.deepEqual(
    checks.filter(({ result }) => result !== "passed"),
    [],
  );

  const { forward, reverse } = await aeroctl.findsNothing(...path);
  for (const [{ way, legs, mtu, roundTripMs, policy }, far] of [
    [forward, b],
    [reverse, a],
  ]) {
    const [{ underlay, format, endpoint }] = legs;
    assert.deepEqual(
      [way, underlay, format, endpoint, mtu, policy.verdict],
      ["direct", "eth0", "no tunnel", `${lab.address(far.node)}:${PORTS.client}`, 1500, "unselected"],
    );
    assert.ok(roundTripMs > 0);
  }
  const { stderr } = await aeroctl.text("path", "a", "10.96.0.10", space.flag);
  assert.match(stderr, /^aeroctl: 10\.96\.0\.10 is a Service's address; name one of the pods .*\n$/);
  const nobody = b.address(6).replace(/[0-9a-f]+::1$/, "fff0::1");
  assert.equal(
    (await aeroctl.names("route", /no pod, node or host holds/, "path", "a", nobody, space.flag)).code,
    1,
  );
});

test("with the nodes' UDP port blocked between them, traffic is relayed, and both say why", async (t) => {
  await dropOnWire(t, `udp sport ${PORTS.client} udp dport ${PORTS.client}`);
  const blocked = new RegExp(`node c1-n3 does not answer at UDP ${lab.address("c1-n3")}:8061.*blocked`);
  const [{ code, forward }, { finding }] = await Promise.all([
    aeroctl.names("ports", blocked, ...path),
    aeroctl.names("ports", blocked, "doctor"),
  ]);
  assert.deepEqual([code, forward.way, forward.why], [0, "relayed", "no probe has crossed the direct path"]);
  assert.match(forward.legs.map(({ to }) => to).join(" "), /^server\/\S+ .*node\/c1-n3$/);
  assert.match(finding.mend, /Open UDP 8060-8062/);
});

test("a node's firewall that blocks the Servers' port is a failure, and its chain is named", async (t) => {
  const node = lab.host(plainNode);
  const chain = `chain in { type filter hook input priority 0; policy drop; udp sport ${PORTS.server} drop; accept; }`;
  await node.run(["nft", "--file", "-"], { input: `table inet strict {\n${chain}\n}\n` });
  t.after(async () => {
    await node.run(["nft", "delete table inet strict"]);
    await settled();
  });
  const { code, findings } = await aeroctl.names(
    "ports",
    /the Server on \S+ does not answer at UDP \S+:8060/,
    "doctor",
  );
  assert.equal(code, 1);
  const suspect = findings.find(({ check }) => check === "firewall");
  assert.deepEqual([suspect.subject, /inet strict in/.test(suspect.cause)], [`node ${plainNode}`, true]);
});

test("an MTU black hole is named with its size, and its end is seen at once", async () => {
  {
    await using rig = new UnderlayRig(lab);
    await rig.dropLargerThan("eth0", 1410);
    const hole = (node) =>
      new RegExp(
        `MTU black hole on the path to node ${node}: packets of 1400 bytes cross eth0, and those of 1500 vanish`,
      );
    // Each direction finds it by itself, and `path` reports both.
    const [{ forward }] = await Promise.all([
      aeroctl.names("mtu", hole(b.node), ...path),
      aeroctl.names("mtu", hole("\\S+"), "doctor"),
    ]);
    assert.deepEqual([forward.way, forward.mtu], ["direct", 1400]);
  }
  await aeroctl.findsNothing("doctor");
  assert.equal((await aeroctl.findsNothing(...path)).forward.mtu, 1500);
});

test("a denying policy is named, with the ports that it leaves open", async (t) => {
  const ingress = [{ from: [{ podSelector: { matchLabels: { app: "a" } } }], ports: [{ port: 443 }] }];
  await cluster.apply({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "only-tls", namespace: space.name },
    spec: { podSelector: { matchLabels: { app: "b" } }, ingress },
  });
  t.after(() => space.kubectl(["delete", "networkpolicy", "only-tls"]));
  const denied = new RegExp(`^TCP/80 is denied by NetworkPolicy only-tls \\(ingress of ${space.name}/b\\)`);
  const { code, finding, reverse } = await aeroctl.names("policy", denied, ...path, "--port=80");
  assert.deepEqual([code, reverse.policy.verdict], [1, "unselected"]);
  assert.match(finding.mend, /only TCP\/443/);
  const [open, any] = await Promise.all([aeroctl.json(...path, "--port=443"), aeroctl.json(...path)]);
  assert.deepEqual(
    [open.code, open.forward.policy.verdict, any.forward.policy.verdict],
    [0, "allowed", "partial"],
  );
});

test("a full pool is named for the pod that waits, and by the doctor", async (t) => {
  const crowded = await workspace(t, { pool: "tiny" });
  const spec = { cidr: "10.199.0.0/32", namespaceSelector: { matchLabels: { pool: "tiny" } } };
  await cluster.apply({
    apiVersion: "aerolink.dev/v1alpha1",
    kind: "AeroPrefix",
    metadata: { name: "tiny" },
    spec,
  });
  t.after(() => cluster.kubectl(["delete", "aeroprefix", "tiny", "--timeout=60s"]));
  await waitFor("the Servers to know the pool", async () =>
    (await settled()).status.prefixes.includes(spec.cidr),
  );
  await crowded.startPods([{ name: "first", node: "c1-n2" }]);
  await crowded.createPods([{ name: "second", node: "c1-n2" }]);
  const full = /10\.199\.0\.0\/32\)? is full/;
  const [{ code }, { finding }] = await Promise.all([
    aeroctl.names("install", full, "path", "second", "first", crowded.flag),
    aeroctl.names("pools", full, "doctor"),
  ]);
  assert.deepEqual([code, finding.subject, finding.severity], [1, "AeroPrefix tiny", "failure"]);
  assert.match((await aeroctl.text("status")).stdout, /^tiny +default +10\.199\.0\.0\/32 +1 +0 +100%$/m);
});

test("a foreign CNI configuration that sorts first is named, with its node", async (t) => {
  const [node, file] = [lab.host("c1-n2"), "/etc/cni/net.d/05-other.conflist"];
  const config = { cniVersion: "1.0.0", name: "other", plugins: [{ type: "loopback" }] };
  await node.run(["tee", file], { input: JSON.stringify(config) });
  t.after(async () => {
    await node.run(["rm", file]);
    await settled();
  });
  const { code, finding } = await aeroctl.names("cni", /05-other\.conflist sorts first/, "doctor");
  assert.deepEqual([code, finding.subject], [1, "node c1-n2"]);
  const { links } = await aeroctl.names("cni", /05-other\.conflist/, "status");
  assert.deepEqual([links[0].healthyNodes, links[0].nodes], [2, 3]);
});

test("a skewed clock is named, and is not taken for a blocked port", SLOW, async (t) => {
  // All of the lab has one clock, so one agent gets a script that shifts what it reads.
  const [node, script] = [lab.host(plainNode), "/var/lib/aerolink/late.cjs"];
  await node.run(["tee", script], { input: "const { now } = Date; Date.now = () => now() - 120_000;" });
  const [other] = [a, b].filter((pod) => pod.node !== plainNode);
  const [late] = await (await workspace(t)).startPods([{ name: "late", node: plainNode }]);
  const { updateStrategy } = (await cluster.get("daemonset", "aerolink-agent", `--namespace=${NAMESPACE}`))
    .spec;
  const patchAgents = async (variable, strategy) => {
    const template = {
      spec: { containers: [{ name: "agent", env: [{ name: "NODE_OPTIONS", ...variable }] }] },
    };
    const patch = JSON.stringify({ spec: { template, updateStrategy: strategy } });
    await cluster.kubectl([
      "patch",
      "daemonset",
      "aerolink-agent",
      `--namespace=${NAMESPACE}`,
      `--patch=${patch}`,
    ]);
  };
  const replaceAgent = async () => {
    const [agent] = await componentPods("agent", plainNode);
    await cluster.kubectl(["delete", "pod", `--namespace=${NAMESPACE}`, agent.metadata.name]);
  };
  await patchAgents({ value: `--require=${script}` }, { type: "OnDelete" });
  try {
    await replaceAgent();
    const behind = /the clock here is about 120 s behind/;
    const viaPath = await aeroctl.names("clock", behind, "path", late.address(6), other.address(6));
    const viaDoctor = await aeroctl.names("clock", /about 120 s behind that of the other nodes/, "doctor");
    assert.deepEqual([viaDoctor.code, viaDoctor.finding.subject], [1, `node ${plainNode}`]);
    assert.equal(viaPath.finding.subject, `node ${plainNode}`);
    assert.deepEqual(
      viaDoctor.findings.filter(({ check }) => check === "ports"),
      [],
    );
  } finally {
    await patchAgents({ $patch: "delete" }, updateStrategy);
    await cluster.rolledOut("daemonset/aerolink-agent", NAMESPACE);
    await node.run(["rm", script]);
    await settled();
  }
  await eventuallyReaches(await late.network(), other.address(6));
});

test("a node without its agent is named, and is examined from a pod of the doctor's own", async () => {
  const agents = ["daemonset", "aerolink-agent", `--namespace=${NAMESPACE}`];
  const { updateStrategy } = JSON.parse(await cluster.kubectl(["get", ...agents, "--output=json"])).spec;
  // With OnDelete, the other nodes keep their agents.
  const place = (affinity, strategy) => {
    const spec = { updateStrategy: strategy, template: { spec: { affinity } } };
    return cluster.kubectl(["patch", ...agents, "--type=merge", `--patch=${JSON.stringify({ spec })}`]);
  };
  const matchFields = [{ key: "metadata.name", operator: "NotIn", values: [plainNode] }];
  const elsewhere = {
    requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms: [{ matchFields }] },
  };
  await place({ nodeAffinity: elsewhere }, { type: "OnDelete" });
  try {
    await waitFor("the agent to go", async () => (await componentPods("agent", plainNode)).length === 0);
    const { code, nodes, findings } = await aeroctl.json("doctor");
    assert.deepEqual([code, nodes.toSorted()], [1, cluster.nodes]);
    const failures = findings.filter(({ severity }) => severity === "failure");
    assert.ok(
      failures.some(({ subject, cause }) => subject === `node ${plainNode}` && /agent/.test(cause)),
      JSON.stringify(findings),
    );
  } finally {
    await place(null, updateStrategy);
    await cluster.rolledOut("daemonset/aerolink-agent", NAMESPACE);
    await settled();
  }
});
