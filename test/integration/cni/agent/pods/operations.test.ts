import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { eventually } from "../../../../support/cluster/api-server.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const PLUGIN = new URL("../../../../../cni/plugin/main.ts", import.meta.url).href;
const ping = (address) => `ping -c1 -W2 ${address}`;

function spawnPlugin(node, env) {
  const child = spawn(process.execPath, ["-e", `import("${PLUGIN}").then((it) => it.runPlugin())`], { env });
  child.stdin.end(node.config());
  return child;
}

async function attemptsSeen(node) {
  return (await node.registry.metrics()).match(/^aerolink_agent_cni_call_seconds_count.*/gm) ?? [];
}

test("the plugin's process attaches a pod that can talk at once", async (t) => {
  const node = await TestNode.ready(t);
  const other = await node.pod("other");
  const pod = await node.sandbox("web");
  const plugin = spawnPlugin(node, { ...pod.env, CNI_COMMAND: "ADD" });
  const [output, [exitCode]] = await Promise.all([text(plugin.stdout), once(plugin, "exit")]);

  assert.equal(exitCode, 0, output);
  const result = JSON.parse(output);
  assert.deepEqual(result.ips, [
    { address: "10.244.0.3/32", gateway: "169.254.1.1", interface: 1 },
    { address: "fd00:ae:0:3::1/128", gateway: "fe80::1", interface: 1 },
  ]);
  assert.deepEqual(result.routes, [
    { dst: "0.0.0.0/0", gw: "169.254.1.1" },
    { dst: "::/0", gw: "fe80::1" },
  ]);
  assert.notEqual(result.interfaces[1].mac, other.result.interfaces[1].mac);
  const shown = pod.sh("ip addr show eth0");
  assert.match(shown, new RegExp(`mtu 1400[^]*${result.interfaces[1].mac}`));
  assert.doesNotMatch(shown, /tentative/);
  pod.sh(`${ping(other.v4)}; ${ping(other.v6)}; ${ping("fe80::1%eth0")}`);
  sh(`${ping("10.244.0.3")}; ${ping("fd00:ae:0:3::1")}`);
  assert.equal(statSync(node.socket).mode & 0o777, 0o600);
  await eventually(() => assert.equal(node.cluster.prefixes.get("web"), "10.244.0.3/32,fd00:ae:0:3::/64"));
});

test("a pod answers on its whole prefix, until its workload routes a part or all of it onward", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("vm", {
    "aerolink.dev/prefix-length": "56",
    "aerolink.dev/ipv4-prefix-length": "28",
  });
  assert.deepEqual([pod.v4, pod.v6], ["10.244.0.17", "fd00:ae:0:100::1"]);
  const inside = ["10.244.0.30", "fd00:ae:0:1ff::30"];
  for (const address of inside) sh(ping(address));

  const guest = await node.namespace();
  pod.sh(`ip link add guest up type veth peer name eth0 netns ${guest.pid}
    sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    ip addr add fe80::2/64 dev guest nodad
    ip route add 10.244.0.16/28 dev guest; ip route add fd00:ae:0:1ff::/64 dev guest`);
  guest.sh(`ip link set eth0 up; ip addr add ${inside[0]}/28 dev eth0; ip addr add ${inside[1]}/64 dev eth0 nodad
    ip route add default via ${pod.v4}; ip route add default via fe80::2 dev eth0`);
  for (const address of inside) {
    assert.match(pod.sh(`ip route get ${address}`), /dev guest/);
    await eventually(() => assert.match(sh(ping(address)), /ttl=63/));
  }
  assert.match(sh(ping("fd00:ae:0:1fe::9")), /ttl=64/);
  pod.sh("ip route add fd00:ae:0:100::/56 dev guest");
  assert.match(pod.sh("ip route get fd00:ae:0:1fe::9"), /dev guest/);
  assert.match(sh(ping(pod.v6)), /ttl=64/);
});

test("DEL frees everything, with any CNI_NETNS, and can be repeated", async (t) => {
  const node = await TestNode.ready(t);
  for (const CNI_NETNS of ["", undefined, join(node.dir, "gone")]) {
    const pod = await node.pod("web");
    assert.equal(await pod.cni("DEL", {}, { CNI_NETNS }), undefined);
    assert.equal(await pod.cni("DEL", {}, { CNI_NETNS }), undefined);
    assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
    assert.doesNotMatch(sh("ip route"), new RegExp(pod.v4));
  }
});

test("the late DEL of a pod's old sandbox takes nothing from its new one", async (t) => {
  const node = await TestNode.ready(t);
  const old = await node.pod("web", {}, "first");
  const fresh = await node.pod("web", {}, "second");
  await eventually(() =>
    assert.match(node.cluster.prefixes.get("web"), new RegExp(`^${fresh.v4}/32,[^,]+$`)),
  );
  await old.cni("DEL");
  assert.equal(await fresh.cni("CHECK", { prevResult: fresh.result }), undefined);
  assert.equal(node.servers.podLeases().length, 1);
  sh(ping(fresh.v6));
});

test("a second ADD fails and harms nothing", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  assert.match((await pod.cni("ADD")).msg, /already has an interface eth0/);
  assert.match(
    (await pod.cni("ADD", {}, { CNI_CONTAINERID: "another" })).msg,
    /already has an interface eth0/,
  );
  assert.equal(await pod.cni("CHECK", { prevResult: pod.result }), undefined);
  assert.equal(node.servers.podLeases().length, 1);
});

test("a bad request fails its own pod, with an Event that names the cause", async (t) => {
  const node = await TestNode.ready(t);
  const cases = [
    [{ "aerolink.dev/prefix-length": "/56" }, /aerolink.dev\/prefix-length is "\/56"/],
    [{ "aerolink.dev/link": "absent" }, /not on link absent/],
    [{ "aerolink.dev/ipv4-prefix-length": "16" }, /ipv4-prefix-length is "16"\): 10.244.0.0\/16 is full/],
  ];
  for (const [annotations, cause] of cases) {
    const { code, msg } = await (await node.sandbox("bad", annotations)).cni("ADD");
    assert.equal(code, 100);
    assert.match(msg, cause);
    assert.deepEqual(node.cluster.events.pop(), { pod: "bad", reason: "AttachFailed", message: msg });
  }
  assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
  await node.pod("good");
});

test("CNI_NETNS must be a network namespace, and not the node's", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.sandbox("web");
  sh(`mkfifo ${node.dir}/fifo`);
  for (const CNI_NETNS of [join(node.dir, "gone"), join(node.dir, "fifo"), node.dir, "/proc/self/ns/net"]) {
    const { code, msg } = await pod.cni("ADD", {}, { CNI_NETNS });
    assert.equal(code, 4);
    assert.match(msg, /^CNI_NETNS/);
  }
});

test("with no Server, ADD says to try later, and STATUS keeps the node ready", async (t) => {
  const node = await TestNode.ready(t);
  node.servers.notReady = "no Server answers";
  const { code, msg } = await (await node.sandbox("web")).cni("ADD");
  assert.equal(code, 11);
  assert.match(msg, /no Server answers/);
  assert.equal(await node.cni("STATUS"), undefined);
  assert.equal((await node.cni("STATUS", { link: "absent" })).code, 50);
});

test("an ADD that fails at its last step leaves nothing", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.sandbox("web");
  const gate = Promise.withResolvers();
  node.servers.gate = gate.promise;
  const adding = pod.cni("ADD");
  await eventually(() => sh(`grep -l shop ${node.stateDir}/holders/*.json`));
  rmSync(node.stateDir, { recursive: true });
  gate.resolve();
  assert.match((await adding).msg, /cannot write the state file/);
  assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
  assert.doesNotMatch(pod.sh("ip link"), /eth0/);
});

test("an ADD whose caller is killed leaves nothing", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.sandbox("web");
  const gate = Promise.withResolvers();
  node.servers.gate = gate.promise;
  const plugin = spawnPlugin(node, { ...pod.env, CNI_COMMAND: "ADD" });
  await eventually(() => sh(`grep -l shop ${node.stateDir}/holders/*.json`));
  plugin.kill("SIGKILL");
  await once(plugin, "exit");
  // By the end of a whole call on another connection, the agent has seen this one close.
  await node.cni("STATUS");
  gate.resolve();
  await eventually(async () =>
    assert.match((await attemptsSeen(node)).join(), /method="add",outcome="cancelled"/),
  );
  assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
});

test("a DEL that overtakes its ADD waits for it", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.sandbox("web");
  const gate = Promise.withResolvers();
  node.servers.gate = gate.promise;
  const adding = pod.cni("ADD");
  await eventually(() => sh(`grep -l shop ${node.stateDir}/holders/*.json`));
  const deleting = pod.cni("DEL");
  await node.cni("STATUS");
  gate.resolve();
  assert.equal((await adding).ips.length, 2);
  await deleting;
  assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
});

test("100 pods attach at once, and detach at once", async (t) => {
  const node = await TestNode.ready(t);
  const pods = await Promise.all(Array.from({ length: 100 }, (_, index) => node.pod(`pod-${index}`)));
  assert.equal(new Set(pods.flatMap(({ v4, v6, veth }) => [v4, v6, veth])).size, 300);
  sh(pods.map(({ v4, v6 }) => `${ping(v4)}; ${ping(v6)}`).join("\n"));
  await Promise.all(pods.map((pod) => pod.cni("DEL")));
  await eventually(() => assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]));
});

test("CHECK names what is missing", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  const check = (prevResult = pod.result, env = {}) => pod.cni("CHECK", { prevResult }, env);
  assert.equal(await check(), undefined);
  assert.equal((await check(pod.result, { CNI_CONTAINERID: "unknown" })).code, 3);
  const moved = { ...pod.result, ips: [{ address: "10.9.9.9/32", interface: 1 }] };
  assert.match((await check(moved)).msg, /10.9.9.9\/32 is not this interface's address/);

  pod.sh("ip route del default");
  assert.match((await check()).msg, /the pod lacks its route to 0.0.0.0\/0/);
  assert.equal(await check({ ...pod.result, routes: [] }), undefined);
  pod.sh(`ip addr del ${pod.v6}/128 dev eth0`);
  assert.match((await check()).msg, new RegExp(`the pod lacks its address ${pod.v6}`));
});

test("GC removes its own network's unlisted attachments", async (t) => {
  const node = await TestNode.ready(t);
  const [kept] = [await node.pod("kept"), await node.pod("stale")];
  await node.cni("GC", { name: "another", "cni.dev/valid-attachments": [] });
  await node.cni("GC");
  assert.equal(node.veths().length, 2);
  await node.cni("GC", { "cni.dev/valid-attachments": [{ containerID: "kept-1", ifname: "eth0" }] });
  assert.deepEqual(node.veths(), [kept.veth]);
  await node.cni("GC", { "cni.dev/valid-attachments": null });
  assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
});

test("a second interface leads only to its own link", async (t) => {
  const node = await TestNode.ready(t, [
    linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"]),
    linkSpec("storage", 8070, ["10.50.0.0/24"]),
  ]);
  const disk = await node.pod("disk", { "aerolink.dev/link": "storage" });
  const pod = await node.pod("web", { "aerolink.dev/prefix-length": "60" });
  const second = await pod.cni("ADD", { link: "storage" }, { CNI_IFNAME: "net1" });
  assert.deepEqual(second.routes, [{ dst: "10.50.0.0/24", gw: "169.254.1.1" }]);
  assert.match(pod.sh(`ip route get ${disk.v4}`), /dev net1 src 10.50.0.3/);
  assert.match(pod.sh("ip route get 192.0.2.1"), /dev eth0/);
  pod.sh(ping(disk.v4));
  await eventually(() => assert.match(node.cluster.prefixes.get("web"), /\/32,.*\/60,10.50.0.3\/32$/));
  await pod.cni("DEL", { link: "storage" }, { CNI_IFNAME: "net1" });
  assert.equal(await pod.cni("CHECK", { prevResult: pod.result }), undefined);
});

test("a lost lease cuts the pod off, says so, and has the pod deleted", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  node.servers.starts[0].onLost(node.servers.podLeases()[0].holder.id, "its lease was deleted");
  await eventually(() => assert.deepEqual(node.veths(), []));
  const [{ reason, message }] = node.cluster.events;
  assert.equal(reason, "PrefixLost");
  assert.deepEqual(node.cluster.removed, ["web"]);
  assert.match(message, new RegExp(`${pod.v4}/32.*its lease was deleted`));
});

test("the configuration comes only once pods can attach, and a foreign one is named", async (t) => {
  const node = TestNode.create(t);
  node.servers.notReady = "no Server answers";
  await node.start();
  await eventually(() => assert.equal(sh(`ls ${node.dir}/bin`), "aerolink\naerolink.d\nloopback\nportmap\n"));
  await eventually(() => assert.equal(node.cluster.verdicts.get("default").message, "no Server answers"));
  assert.match(node.agent.whyNotReady(), /no Server answers/);
  assert.throws(() => statSync(join(node.dir, "net.d/10-aerolink.conflist")));

  node.servers.notReady = undefined;
  await eventually(() =>
    assert.equal(node.cluster.verdicts.get("default").message, "The node can attach pods."),
  );
  mkdirSync(join(node.dir, "net.d/00-folder.conf"));
  writeFileSync(join(node.dir, "net.d/05-other.conflist"), "{}");
  await eventually(() => assert.equal(node.cluster.verdicts.get("default").ok, false));
  assert.match(node.cluster.verdicts.get("default").message, /05-other.conflist/);
});
