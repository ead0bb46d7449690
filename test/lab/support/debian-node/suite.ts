/** What must hold on the Debian node with either kernel. Each test leaves the node as the next one expects it. */
import assert from "node:assert/strict";
import { isIP } from "node:net";
import { test } from "node:test";
import { configureKubeProxy } from "../../../../lab/debian-node/join.ts";
import { echoesLostDuring } from "../../../../lab/probes/loss.ts";
import { Marker, wiretap } from "../../../../lab/probes/wiretap.ts";
import { hostAndPort } from "../../../../lab/topology.ts";
import { labelled } from "../../../support/fixtures/policies.ts";
import { assertCrossesBare } from "../bare.ts";
import { cluster, isReady, lab, NAMESPACE } from "../index.ts";
import { FAMILIES, getLink, PORTS } from "../link.ts";
import { policyEnforcer } from "../policy.ts";
import { createService, SERVER_PORTS } from "../services.ts";
import { assertFloodIsContained } from "./flood.ts";
import {
  agentIsReady,
  agentPod,
  askFrom,
  assertBulkArrives,
  assertEchoes,
  encryptLink,
  eventually,
  goesDirect,
  inside,
  metrics,
  namespaceNode,
  node,
  nodeClient,
  PATIENCE,
  serves,
  space,
  startPods,
} from "./pods.ts";
import { reflectSctp, SCTP_DIGEST, SCTP_PORT, sendBySctp, serveSctp } from "./sctp.ts";

let { server, near, far } = await startPods();
const toServer = await createService(space, "server", { pod: "server" }, { type: "NodePort" });
const toFar = await createService(space, "far", { pod: "far" });

async function assertServicesWork() {
  for (const family of FAMILIES) {
    await serves(far, near, toFar.address(family), family);
    await serves(server, far, toServer.address(family), family);
    await serves(server, near, toServer.address(family), family);
  }
}

const enforce = policyEnforcer(space, [node, lab.host(namespaceNode)], PATIENCE);
const admit = (t, ingress) => enforce(t, { ...labelled({ pod: "server" }), ingress });

async function assertOnlyAdmits(t, allowed, denied) {
  await admit(t, [{ from: [labelled({ pod: allowed.name })], ports: [{ port: SERVER_PORTS.http }] }]);
  const targets = FAMILIES.flatMap((family) => [server, toServer].map((it) => [it.address(family), family]));
  for (const [address, family] of targets) await serves(server, allowed, address, family);
  const answers = await Promise.all(targets.map(([address]) => askFrom(denied, address)));
  assert.deepEqual(answers.filter(Boolean), []);
}

await test(`the node is Debian 12 on Linux ${node.kernel}, with cgroup v2 and Debian's containerd`, async () => {
  const { nodeInfo } = (await cluster.get("node", node.name)).status;
  assert.match(nodeInfo.osImage, /^Debian GNU\/Linux 12/);
  assert.ok(nodeInfo.kernelVersion.startsWith(`${node.kernel}.`), nodeInfo.kernelVersion);
  assert.match(nodeInfo.containerRuntimeVersion, /^containerd:\/\/1\.6\./);
  assert.equal(await node.run(["stat", "--file-system", "--format=%T", "/sys/fs/cgroup"]), "cgroup2fs\n");
  assert.notEqual((await nodeClient()).status.dataPath.mode, "userspace");
});

await test("pods reach each other on the node, and on another by a direct path", async () => {
  for (const family of FAMILIES) {
    await serves(server, near, server.address(family), family);
    await serves(far, near, far.address(family), family);
    await assertEchoes(far, server.address(family), ["-s", "4000"]);
    await assertBulkArrives(far, server, family);
  }
  await goesDirect(far, server.address(4));
});

await test("Services work from, to and within the node, and so does a NodePort", async () => {
  await assertServicesWork();
  await eventually("the NodePort", async () => {
    const { address } = (await cluster.get("node", node.name)).status.addresses[0];
    assert.equal((await askFrom(far, address, toServer.nodePort))?.server, "server");
  });
});

for (const [allowed, denied] of [
  [far, near],
  [near, far],
]) {
  await test(`a policy admits ${allowed.name} and refuses ${denied.name}, also through a Service`, async (t) => {
    await assertOnlyAdmits(t, allowed, denied);
  });
}

await test("SCTP works within the node, across the link and through a Service, and obeys a policy", async (t) => {
  const ports = [{ protocol: "SCTP", port: SCTP_PORT }];
  const service = await createService(space, "sctp", { pod: "server" }, { ports });
  await reflectSctp(far, near, server);
  const arrives = (to, family) =>
    eventually(`SCTP to ${to.address(family)}`, async () =>
      assert.equal(await sendBySctp(near, to.address(family), family), SCTP_DIGEST),
    );
  for (const family of FAMILIES) {
    const listener = await serveSctp(server, family);
    t.after(() => listener.stop());
    for (const to of [server, far, service]) await arrives(to, family);
  }
  await admit(t, [{ from: [labelled({ pod: "far" })], ports }]);
  for (const family of FAMILIES) {
    await arrives(far, family);
    assert.equal(await sendBySctp(near, server.address(family), family), undefined);
  }
});

for (const [flooder, other] of [
  [near, far],
  [far, near],
]) {
  await test(`a flood of connections from ${flooder.name} does not lock ${other.name} out of conntrack`, (t) =>
    assertFloodIsContained(t, { flooder, other, server }));
}

await test("an encrypted link runs in the kernel's WireGuard, and shows nothing on the wire", async () => {
  assert.equal(await encryptLink(), "wireguard");
  await goesDirect(far, server.address(6));
  const marker = new Marker();
  const recording = await wiretap(lab, async () => {
    for (const family of FAMILIES) {
      for (const size of ["56", "4000"])
        await assertEchoes(far, server.address(family), ["-s", size, ...marker.flags]);
    }
  });
  assert.deepEqual(recording.find(marker, [far.address(6), server.address(6)]), []);
  for (const family of FAMILIES) await assertBulkArrives(far, server, family);
});

const WIREGUARD_PORT = PORTS.server + 6;

async function goesBare(family) {
  const address = server.address(family);
  const echo = () => assertEchoes(far, address);
  await assertCrossesBare(lab.host(namespaceNode), WIREGUARD_PORT, address, echo, PATIENCE.timeoutMs / 1000);
}

// Wrapped, IPv4 would cross user space on Linux 6.1.
await test("direct data enters the kernel's WireGuard bare, and stays in the kernel in both families", async () => {
  for (const family of FAMILIES) {
    await goesBare(family);
    await eventually(`IPv${family} to stay in the kernel`, async () => {
      const before = await metrics();
      await assertBulkArrives(far, server, family);
      const growth = (await metrics()).since(before);
      const bytes = (path) => growth.sum("aerolink_bytes_total", { role: "client", path });
      assert.ok(bytes("kernel") > 100 * bytes("userspace"));
    });
  }
});

await test("the agent takes a single allowed IP from the kernel's WireGuard, and leaves the others", async () => {
  const inAgent = ["exec", `--namespace=${NAMESPACE}`, (await agentPod()).metadata.name, "--"];
  const wg = (verb, ...args) =>
    cluster.kubectl([...inAgent, "wg", verb, `wg-aero${WIREGUARD_PORT}`, ...args]);
  const peers = async () =>
    (await wg("show", "allowed-ips"))
      .trim()
      .split("\n")
      .map((line) => line.split(/\s+/));
  await goesBare(4);
  const [key, ...allowed] = (await peers()).find((it) => it.includes(`${far.address(4)}/32`));
  await wg("set", "peer", key, "allowed-ips", [...allowed, "192.0.2.0/24"].join());
  await eventually("the stray prefix to go", async () => {
    await assertEchoes(far, server.address(4));
    const now = await peers();
    assert.ok(now.every((it) => it[1].startsWith("fdae:7767:") && !it.includes("192.0.2.0/24")));
    assert.ok(now.some((it) => it[0] === key && it.includes(`${far.address(4)}/32`)));
  });
});

await test("a direct flow in the kernel's WireGuard loses no packet while the agent is replaced", async () => {
  await goesDirect(far, server.address(6));
  await goesBare(6);
  const lost = await echoesLostDuring(await inside(far), server.address(6), async () => {
    await cluster.kubectl(["delete", "pod", `--namespace=${NAMESPACE}`, (await agentPod()).metadata.name]);
    await agentIsReady();
    await goesDirect(far, server.address(6));
  });
  assert.deepEqual(lost, []);
});

// firewalld flushes iptables, which kube-proxy notices in this mode but not in IPVS mode. It is off after the reboot.
await test("pods and Services work with firewalld, and after its reload", async () => {
  // The lab reaches the kubelet and the metrics by this interface. The link's uplink stays in the default zone.
  await node.run(["firewall-offline-cmd", "--zone=trusted", "--add-interface=mgmt0"]);
  const { status } = await getLink();
  const isOpen = () =>
    eventually("the agent to open firewalld", async () => {
      const table = await node.run(["nft", "list", "table", "inet", "firewalld"]);
      assert.match(table, /iifname "aero\*" goto filter_FWD_trusted/);
      assert.ok(table.includes(`tcp dport ${status.port + 2} `));
    });
  await node.run(["systemctl", "start", "firewalld"]);
  await isOpen();
  await node.run(["firewall-cmd", "--reload"]);
  await isOpen();
  assert.match(await node.run(["nft", "list", "chain", "inet", "firewalld", "filter_FORWARD"]), /reject/);
  await assertServicesWork();
  await goesDirect(far, server.address(6));
});

await test("after a reboot, the node's pods are back on the link", async () => {
  await configureKubeProxy(node, "ipvs", "10.42.0.0/16,fd00:42::/56");
  const containerOf = (pod) => pod.status.containerStatuses[0].containerID;
  const podsOfNode = () => cluster.list("pods", space.flag, `--field-selector=spec.nodeName=${node.name}`);
  const before = (await podsOfNode()).map(containerOf);
  await node.reboot();
  await eventually("the pods to run again", async () =>
    (await podsOfNode()).every((pod) => isReady(pod) && !before.includes(containerOf(pod))),
  );
  await agentIsReady();
  ({ server, near, far } = await startPods());
  for (const family of FAMILIES) await serves(server, far, server.address(family), family);
  await goesDirect(far, server.address(6));
});

await test("Services see the calling pod with kube-proxy in IPVS mode, and a clusterCIDR that has no pod", async () => {
  await assertServicesWork();
  const table = await node.run(["ipvsadm", "--list", "--numeric"]);
  for (const family of FAMILIES)
    assert.ok(table.includes(hostAndPort(far.address(family), SERVER_PORTS.http)), table);
});

await test("in IPVS mode a pod can be its own backend, and is served as itself at a Local NodePort", async () => {
  for (const family of FAMILIES) {
    await eventually("the server to reach itself", async () =>
      assert.equal((await askFrom(server, toServer.address(family)))?.server, "server"),
    );
  }
  const spec = { type: "NodePort", externalTrafficPolicy: "Local" };
  const { nodePort } = await createService(space, "far-local", { pod: "far" }, spec);
  const { address } = (await cluster.get("node", node.name)).status.addresses[0];
  await eventually("the NodePort", async () =>
    assert.deepEqual(await askFrom(near, address, nodePort), {
      server: "far",
      source: near.address(isIP(address)),
    }),
  );
});

await test("in IPVS mode a policy judges a pod of the backend's node, also through a Service", async (t) => {
  await t.test("it refuses the pod", (t) => assertOnlyAdmits(t, far, near));
  await t.test("it admits the pod", (t) => assertOnlyAdmits(t, near, far));
});
