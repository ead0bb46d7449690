import assert from "node:assert/strict";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { cleanNode } from "../../../../../cni/cleanup/clean-node.ts";
import { Dispatcher } from "../../../../../link/datapath/dispatcher.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { installPaths, writePlugin } from "../../../../support/node/cni-files.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";
import { addServices, realNode, SERVICE } from "../../../../support/node/real-node.ts";
import { addOutside, NODE, runIn, startIn } from "../../../../support/node/uplink.ts";

isolateThisProcess({ ownBpfFs: true });

const INGRESS = "kubernetes.io/ingress-bandwidth";
const EGRESS = "kubernetes.io/egress-bandwidth";
const BOTH = { [INGRESS]: "4M", [EGRESS]: "8M" };
const PLUGIN = { type: "bandwidth", capabilities: { bandwidth: true } };

async function withPlugin(t, plugin) {
  const node = TestNode.create(t);
  node.role = { primary: true, chained: [plugin] };
  writePlugin(join(node.dir, "bin/bandwidth"));
  await node.start();
  await node.settled();
  return node;
}

const crossesStack = (node, pod) => node.servers.diverted("shaping").includes(pod.veth);
const ifbOf = ({ veth }) => veth.replace("aero", "ifba");
const rateOf = (device) => /^qdisc tbf ae80: .* rate (\S+)/.exec(sh(`tc qdisc show dev ${device} root`))?.[1];

function assertLimits(pod, ingress, egress) {
  assert.deepEqual([rateOf(pod.veth), rateOf(ifbOf(pod))], [ingress, egress]);
  assert.ok(sh(`tc filter show dev ${pod.veth} ingress`).includes(`Egress Redirect to device ${ifbOf(pod)}`));
  assert.match(sh(`ip link show ${ifbOf(pod)}`), /,UP/);
}

/** Offers 4.8 Mbit/s of UDP for at most 30 s, and says so once it has begun. */
const SENDER = `
  const [, address] = process.argv;
  const socket = require("node:dgram").createSocket(address.includes(":") ? "udp6" : "udp4");
  socket.on("error", () => {});
  const send = (count) => Array.from({ length: count }, () => socket.send(Buffer.alloc(1200), 9, address));
  send(100);
  setInterval(() => send(10), 20);
  setTimeout(() => console.log("sending"), 100);
  setTimeout(process.exit, 30_000);`;

const bitsReceivedBy = ({ pid }) =>
  8 * Number(/eth0: *(\d+)/.exec(readFileSync(`/proc/${pid}/net/dev`, "utf8"))[1]);

test("both limits hold within 20%", async (t) => {
  const node = await TestNode.ready(t);
  const [direct, backend, outside] = [
    await node.pod("direct"),
    await node.pod("backend"),
    await addOutside(node),
  ];
  outside.sh(`ip route add default via ${NODE.v4}`);
  sh(`nft 'table ip proxy { chain services { type nat hook prerouting priority -100
    ip daddr 10.96.0.1 dnat to ${backend.v4}; }; }'`);
  for (const [name, peer, address, family] of [
    ["with a pod", direct, direct.v6, "v6"],
    ["through a Service", backend, "10.96.0.1", "v4"],
    ["with the outside", outside, outside.v4, "v4"],
  ]) {
    await t.test(name, async (t) => {
      const pod = await node.pod(`to-${peer.pid}`, { [INGRESS]: "500k", [EGRESS]: "1M" });
      assert.ok(crossesStack(node, pod));
      const send = (from, to) => startIn(t, from, [process.execPath, "--eval", SENDER, to], /sending/);
      await Promise.all([send(pod, address), send(peer, pod[family])]);
      const sample = () => [performance.now() / 1000, bitsReceivedBy(pod), bitsReceivedBy(peer)];
      const before = sample();
      await sleep(700);
      const [seconds, ingress, egress] = sample().map((value, at) => value - before[at]);
      for (const share of [ingress / seconds / 500e3, egress / seconds / 1e6])
        assert.ok(Math.abs(share - 1) < 0.2, `${share} of the limit`);
      await pod.cni("DEL");
    });
  }
  assert.deepEqual([crossesStack(node, direct), node.cluster.events], [false, []]);
});

test("limits come back when they are removed, follow the annotations, and go with the pod", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web", BOTH);
  assertLimits(pod, "4Mbit", "8Mbit");
  for (const damage of [
    `tc qdisc del dev ${pod.veth} root; tc qdisc del dev ${pod.veth} clsact`,
    `ip link del ${ifbOf(pod)}; tc qdisc replace dev ${pod.veth} root handle 1: pfifo`,
    `ip link set ${ifbOf(pod)} down; tc qdisc change dev ${ifbOf(pod)} root tbf rate 1gbit burst 1m limit 1m`,
  ]) {
    sh(damage);
    await eventually(() => assertLimits(pod, "4Mbit", "8Mbit"));
  }

  node.cluster.annotations.set("web", { [INGRESS]: "100G", [EGRESS]: "1k" });
  await eventually(() => assertLimits(pod, "100Gbit", "1Kbit"));
  node.cluster.annotations.set("web", { [INGRESS]: "fast" });
  await eventually(() => assert.match(node.cluster.events.at(-1).message, /ingress-bandwidth is "fast"/));
  assertLimits(pod, "100Gbit", "1Kbit");
  node.cluster.annotations.set("web", {});
  await eventually(() =>
    assert.doesNotMatch(sh(`ip link; tc filter show dev ${pod.veth} ingress`), /ifba|tbf|u32/),
  );

  node.cluster.annotations.set("web", BOTH);
  await eventually(() => assertLimits(pod, "4Mbit", "8Mbit"));
  await pod.cni("DEL");
  assert.doesNotMatch(sh("ip link"), /ifba/);
  await node.pod("last", BOTH);
  await node.stop();
  await cleanNode({ install: installPaths(node.dir), folders: [] });
  assert.doesNotMatch(sh("ip link"), /ifba/);
});

test("the dispatcher judges a limited pod's packets before they are queued", async (t) => {
  const node = await TestNode.ready(t);
  const [pod, other] = [await node.pod("web", BOTH), await node.pod("other")];
  const ping = () => pod.sh(`ping -c1 -W0.3 ${other.v4}`);
  await eventually(ping);
  // It has no record of this pod, and so drops all that it sees.
  Dispatcher.install().hook("pod", JSON.parse(sh(`ip -j link show ${pod.veth}`))[0].ifindex);
  const queued = () => JSON.parse(sh(`tc -s -j qdisc show dev ${ifbOf(pod)}`))[0].packets;
  const before = queued();
  assert.throws(ping);
  assert.equal(queued(), before);
});

test("TCP that eBPF would carry is held to the limits of a pod that started with none", async (t) => {
  const { node, pods } = await realNode(t);
  const [pod, backend] = pods;
  addServices(backend);
  node.cluster.annotations.set("a", { [INGRESS]: "10M", [EGRESS]: "20M" });
  await eventually(() => assertLimits(pod, "10Mbit", "20Mbit"));
  // One at a time, since each flow's acknowledgements would wait in the other's queue.
  for (const [limit, port, ...target] of [
    [20e6, "--port=5201", SERVICE[4]],
    [10e6, "--port=5202", backend.v6, "--reverse"],
  ]) {
    await startIn(t, backend, ["iperf3", "--server", "--forceflush", port], /listening/);
    const flags = ["--time=1", "--bitrate=60M", "--congestion=cubic", "--json"];
    const { end } = JSON.parse(await runIn(pod, "iperf3", port, ...flags, "--client", ...target));
    const share = end.sum_received.bits_per_second / limit;
    t.diagnostic(`${share.toFixed(2)} of the limit`);
    assert.ok(share > 0 && share < 1.2, `${share} of the limit`);
  }
});

test("a bad value fails the pod, and says why", async (t) => {
  const node = await TestNode.ready(t);
  const { msg } = await (await node.sandbox("web", { [EGRESS]: "10Mbit" })).cni("ADD");
  assert.match(msg, /egress-bandwidth is "10Mbit", but must be bits a second from 1k to 1P/);
  assert.deepEqual([node.cluster.events.map(({ reason }) => reason), node.veths()], [["AttachFailed"], []]);
});

test("a chained bandwidth plugin is not told of the annotations, which the agent applies", async (t) => {
  const node = await withPlugin(t, PLUGIN);
  const { plugins } = JSON.parse(readFileSync(join(node.dir, "net.d/10-aerolink.conflist"), "utf8"));
  assert.deepEqual(plugins.at(-1), { type: "bandwidth", capabilities: { bandwidth: false } });
  assertLimits(await node.pod("web", BOTH), "4Mbit", "8Mbit");
});

test("a plugin in a file that is not ours adds its qdisc first, and cannot limit egress", async (t) => {
  const node = await TestNode.ready(t);
  writePlugin(join(node.dir, "bin/bandwidth"));
  mkdirSync(join(node.dir, "net.d/aerolink"));
  writeFileSync(join(node.dir, "net.d/aerolink/limit.conf"), JSON.stringify(PLUGIN));
  const pod = await node.pod("web", { [INGRESS]: "4M" });
  sh(`tc qdisc add dev ${pod.veth} root handle 1: tbf rate 4mbit burst 256m latency 25ms`);
  await eventually(() => assert.equal(rateOf(pod.veth), "4Mbit"));
  const { msg } = await (await node.sandbox("both", BOTH)).cni("ADD");
  assert.match(msg, /cannot limit egress .*: remove it from the node's CNI configuration/);
});

test("the plugin's own egressRate is refused with the reason", async (t) => {
  const node = await withPlugin(t, { type: "bandwidth", egressRate: 1e6 });
  const { msg } = await (await node.sandbox("web")).cni("ADD");
  assert.match(msg, /clsact qdisc: remove its egressRate/);
  assert.deepEqual([node.cluster.events.map(({ reason }) => reason), node.veths()], [["AttachFailed"], []]);
});

test("a pod crosses the stack for as long as anyone has a qdisc on its veth", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  sh(`tc qdisc add dev ${pod.veth} root tbf rate 1mbit burst 10k latency 10ms`);
  await eventually(() => assert.ok(crossesStack(node, pod)));
  sh(`tc qdisc delete dev ${pod.veth} root`);
  const later = Date.now() + 120_000;
  t.mock.method(Date, "now", () => later);
  await eventually(() => assert.ok(!crossesStack(node, pod)));
});
