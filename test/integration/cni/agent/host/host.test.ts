import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/cluster/api-server.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const ECHO_PORT = 7000;
const ECHO = `const s = dgram.createSocket("udp6").bind(${ECHO_PORT}, () => console.log());
  s.on("message", (_, from) => s.send(from.address.replace("::ffff:", "") + " " + from.port, from.port, from.address));`;
const ASK = `const [to, port, from] = process.argv.slice(1);
  const s = dgram.createSocket(to.includes(":") ? "udp6" : "udp4").bind(+port, from, () => s.send("?", ${ECHO_PORT}, to));
  s.on("message", (answer) => process.stdout.write(answer, () => process.exit()));
  setTimeout(() => process.exit(), 2000);`;

/** The address and port that the echo server at `to` sees, or "" if no answer comes. */
const seenAs = (run, to, port, from = "") => run(`${process.execPath} -e '${ASK}' ${to} ${port} ${from}`);

/** A neighbor of the node that tells each UDP sender who it appears to be. */
async function neighbor(t, node, device, script) {
  const namespace = await node.namespace();
  const mac = "address 02:ae:00:00:00:01";
  sh(`ip link add ${device} ${mac} arp off up type veth peer name eth0 ${mac} netns ${namespace.pid}`);
  namespace.sh(`ip link set eth0 arp off up; ${script}`);
  const echo = spawn("nsenter", [`--net=${namespace.path}`, process.execPath, "-e", ECHO]);
  t.after(() => echo.kill());
  await once(echo.stdout, "data");
  return namespace;
}

async function withUplink(t, node) {
  const outside = await neighbor(
    t,
    node,
    "uplink",
    "ip addr add 192.0.2.9/24 dev eth0; ip addr add 2001:db8::9/64 dev eth0",
  );
  sh("ip addr add 192.0.2.1/24 dev uplink; ip addr add 2001:db8::1/64 dev uplink");
  return outside;
}

test("IPv6 forwarding comes on without costing the uplink its Router Advertisements", async (t) => {
  sh(`sysctl -w net.ipv6.conf.all.forwarding=0
    ip link add uplink up type veth peer name deaf; sysctl -w net.ipv6.conf.deaf.accept_ra=0`);
  const pod = await (await TestNode.ready(t)).pod("web");
  const settings = ["all.forwarding", "uplink.accept_ra", "deaf.accept_ra", `${pod.veth}.accept_ra`];
  assert.equal(sh(`sysctl -n ${settings.map((it) => `net.ipv6.conf.${it}`).join(" ")}`), "1\n2\n0\n0\n");
});

test("what others delete comes back, what is stale goes, and what is theirs stays", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  sh("ip route add 198.51.100.0/24 dev lo; nft add table inet theirs");
  const snapshot = () =>
    sh(
      `ip route; ip -6 route; ip -br addr; ip neigh show nud permanent; nft list ruleset; sysctl net.ipv4.ip_forward net.ipv6.conf.all.forwarding`,
    )
      .split("\n")
      .sort();
  const before = snapshot();
  for (const damage of [
    "ip route flush proto 174; ip -6 route flush proto 174",
    "ip addr flush dev aerolink8061",
    `ip link set ${pod.veth} down`,
    "nft delete table inet aerolink",
    "nft flush chain inet aerolink guard",
    "sysctl -w net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0",
    "ip route add 203.0.113.0/24 dev aerolink8061 proto 174; ip addr add 10.244.9.9/32 dev aerolink8061",
  ]) {
    sh(damage);
    await eventually(() => assert.deepEqual(snapshot(), before), 5_000);
  }
  sh(`ping -c1 -W2 ${pod.v4}; ping -c1 -W2 ${pod.v6}`);
});

test("a node that is as planned is left alone", async (t) => {
  const node = await TestNode.ready(t);
  await node.pod("web");
  await sleep(500);
  const changes = () => node.registry.getSingleMetricAsString("aerolink_agent_host_changes_total");
  const before = await changes();
  await sleep(1000);
  assert.equal(await changes(), before);
});

for (const backend of ["nft", "legacy"]) {
  test(`pods talk though iptables-${backend} drops forwarded packets and rp_filter is strict`, async (t) => {
    const node = await TestNode.ready(t);
    const [a, b] = [await node.pod("a"), await node.pod("b")];
    const both = (args) => sh(`iptables-${backend} -w ${args}; ip6tables-${backend} -w ${args}`);
    sh("sysctl -w net.ipv4.conf.all.rp_filter=1");
    both("-P FORWARD DROP");
    await eventually(() => a.sh(`ping -c1 -W1 ${b.v4}; ping -c1 -W1 ${b.v6}`));
    both("-P FORWARD ACCEPT");
    await eventually(() => assert.doesNotMatch(both("-S FORWARD"), /aero/));
  });
}

test("traffic to the outside takes the node's address, but never a link's port", async (t) => {
  const node = await TestNode.ready(t);
  await withUplink(t, node);
  const pod = await node.pod("web");
  for (const [outside, self] of [
    ["192.0.2.9", "192.0.2.1"],
    ["2001:db8::9", "2001:db8::1"],
  ]) {
    assert.equal(seenAs(pod.sh, outside, 40000), `${self} 40000`);
    const [address, port] = seenAs(pod.sh, outside, 8061).split(" ");
    assert.equal(address, self);
    assert.ok(Number(port) >= 8070, port);
    assert.equal(seenAs(sh, outside, 8061), `${self} 8061`);
  }
});

test("a stranger on the subnet reaches a pod from its own address, but not from one of the link", async (t) => {
  const node = await TestNode.ready(t);
  const outside = await withUplink(t, node);
  const [pod, other] = [await node.pod("web"), await node.pod("other")];
  const count = (name) => JSON.parse(pod.sh(`nstat -asjz ${name}`)).kernel[name];
  for (const [family, gateway, own, counter] of [
    ["v4", "192.0.2.1", "192.0.2.9", "IcmpInEchos"],
    ["v6", "2001:db8::1", "2001:db8::9", "Icmp6InEchos"],
  ]) {
    outside.sh(
      `ip link set lo up; ip addr add ${other[family]} dev lo; ip route add ${pod[family]} via ${gateway}`,
    );
    for (const source of [other[family], own])
      outside.sh(`ping -c1 -W0.2 -I ${source} ${pod[family]} || true`);
    await eventually(() => assert.equal(count(counter), 1));
  }
  assert.match(await node.registry.metrics(), /^aerolink_agent_off_link_drops_total 2$/m);
});

test("what other software translates to a link's port is dropped and counted", async (t) => {
  const node = await TestNode.ready(t);
  await withUplink(t, node);
  const pod = await node.pod("web");
  sh("iptables-nft -t nat -A POSTROUTING -o uplink -j MASQUERADE");
  assert.equal(seenAs(pod.sh, "192.0.2.9", 8069), "");
  assert.equal(seenAs(pod.sh, "192.0.2.9", 8070), "192.0.2.1 8070");
  assert.match(await node.registry.metrics(), /^aerolink_agent_borrowed_port_drops_total 1$/m);
});

test("pods and the node can call the VXLAN port of other machines, but never from a port that a neighbor would take", async (t) => {
  const node = await TestNode.ready(t, [
    linkSpec("default", ECHO_PORT - 3, ["10.244.0.0/16", "fd00:ae::/40"]),
  ]);
  await withUplink(t, node);
  const pod = await node.pod("web");
  for (const outside of ["192.0.2.9", "2001:db8::9"]) {
    for (const run of [pod.sh, sh]) {
      const [, port] = seenAs(run, outside, 50_000).split(" ");
      assert.ok(Number(port) < 49_152, port);
    }
  }
  sh("iptables-nft -t nat -A POSTROUTING -o uplink -j MASQUERADE");
  assert.equal(seenAs(pod.sh, "192.0.2.9", 49_152), "");
  assert.equal(seenAs(pod.sh, "192.0.2.9", 40_000), "192.0.2.1 40000");
});

test("a pod cannot use its node's address with a Relay, a router, a DHCPv6 server or a WireGuard port", async (t) => {
  const spec = linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"]);
  const relays = ["192.0.2.9", "2001:db8::9"];
  spec.config.encryption = "wireguard";
  spec.guards = { underlays: [0, 1], relays: relays.map(parseAddress), guardedPorts: ["tcp/179", "udp/547"] };
  const node = await TestNode.ready(t, [spec]);
  const outside = await withUplink(t, node);
  outside.sh("ip addr add 192.0.2.10/24 dev eth0");
  const pod = await node.pod("web");
  // Nothing listens at these ports, so whatever gets through is refused.
  const knock = `const knock = (target) => new Promise((resolve) => {
      const [protocol, host, port] = target.split("/");
      const socket = protocol === "tcp" ? net.connect(+port, host) : dgram.createSocket("udp4");
      if (protocol === "udp") socket.connect(+port, host, () => socket.send("?"));
      socket.on("error", ({ code }) => resolve(code));
      setTimeout(resolve, 2000, "silence");
    });
    Promise.all(process.argv.slice(1).map(knock)).then((all) => process.stdout.write(all.join(), () => process.exit()));`;
  const outcomes = (run, targets) => run(`${process.execPath} -e '${knock}' ${targets.join(" ")}`).split(",");
  const guarded = [...relays.map((it) => `tcp/${it}/8062`), "tcp/192.0.2.10/179", "udp/192.0.2.10/547"];
  const open = ["tcp/192.0.2.10/8062", "tcp/192.0.2.9/547", "udp/192.0.2.9/179"];
  assert.deepEqual(outcomes(sh, guarded), Array(4).fill("ECONNREFUSED"));
  assert.deepEqual(outcomes(pod.sh, [...guarded, ...open]), [
    ...Array(2).fill("silence"),
    ...Array(2).fill("EHOSTUNREACH"),
    ...Array(3).fill("ECONNREFUSED"),
  ]);
  const [, port] = seenAs(pod.sh, "192.0.2.9", 9066).split(" ");
  assert.ok(Number(port) > 9067, port);
});

test("traffic into the link keeps a delegated source, and any other takes the node's", async (t) => {
  const node = TestNode.create(t);
  // A veth in the TAP's place lets a namespace stand for the rest of the link.
  await neighbor(
    t,
    node,
    "aerolink8061",
    "ip addr add 10.244.7.7/16 dev eth0; ip addr add fd00:ae:7::7/40 dev eth0",
  );
  const outside = await withUplink(t, node);
  outside.sh("ip route add default via 192.0.2.1; ip route add default via 2001:db8::1");
  await node.start();
  await node.settled();
  const pod = await node.pod("web");
  for (const [remote, podAddress, linkAddress, uplinkAddress] of [
    ["10.244.7.7", pod.v4, "10.244.0.1", "192.0.2.1"],
    ["fd00:ae:7::7", pod.v6, "fd00:ae:0:1::1", "2001:db8::1"],
  ]) {
    assert.equal(seenAs(pod.sh, remote, 8061), `${podAddress} 8061`);
    assert.equal(seenAs(sh, remote, 40001), `${linkAddress} 40001`);
    assert.equal(seenAs(sh, remote, 40002, uplinkAddress), `${linkAddress} 40002`);
    assert.equal(seenAs(outside.sh, remote, 40003), `${linkAddress} 40003`);
  }
});

test("a pod learns the path MTU of masqueraded traffic", async (t) => {
  const node = await TestNode.ready(t);
  await withUplink(t, node);
  sh("ip link set uplink mtu 1300");
  const pod = await node.pod("web");
  for (const outside of ["192.0.2.9", "2001:db8::9"]) {
    assert.match(
      pod.sh(`ping -c1 -W1 -M do -s 1340 ${outside} || true; ip route get ${outside}`),
      /cache.*mtu 1300|mtu 1300 pref/,
    );
  }
});

test("beside another network, its configuration is no fault and its traffic is left alone", async (t) => {
  const node = TestNode.create(t);
  node.role = { primary: false, chained: [] };
  sh(`mkdir ${node.dir}/net.d; echo {} >${node.dir}/net.d/05-other.conflist`);
  await node.start();
  await node.settled();
  await eventually(() => assert.equal(node.cluster.verdicts.get("default").reason, "Joined"));
  assert.equal(sh(`ls ${node.dir}/net.d`), "05-other.conflist\n");

  const outside = await withUplink(t, node);
  outside.sh("ip route add default via 192.0.2.1");
  const theirs = await neighbor(
    t,
    node,
    "other0",
    "ip addr add 10.9.0.2/24 dev eth0; ip route add default via 10.9.0.1",
  );
  sh("ip addr add 10.9.0.1/24 dev other0");
  assert.equal(seenAs(theirs.sh, "192.0.2.9", 40000), "10.9.0.2 40000");
  sh("iptables-nft -t nat -A POSTROUTING -o uplink -j MASQUERADE");
  assert.equal(seenAs(theirs.sh, "192.0.2.9", 8067), "192.0.2.1 8067");
});

test("a pod reaches no link that its node is not on, though the uplink leads there", async (t) => {
  const node = await TestNode.ready(t);
  const outside = await withUplink(t, node);
  outside.sh("ip addr add 10.246.0.9/32 dev lo");
  sh("ip route add default via 192.0.2.9");
  const pod = await node.pod("web");
  const ping = () => pod.sh("ping -c1 -W1 10.246.0.9");
  ping();
  node.cluster.otherPrefixes = [parsePrefix("10.246.0.0/16")];
  await eventually(() => assert.throws(ping));
  assert.match(await node.registry.metrics(), /^aerolink_agent_cross_link_drops_total [1-9]/m);
});

test("outside traffic takes the detour through the link, but for nodes and listed ranges", async (t) => {
  const outside = {
    viaRelays: true,
    routed: [],
    unmasqueraded: ["192.0.2.0/25", "2001:db8::/120"].map(parsePrefix),
  };
  const node = TestNode.create(t, [
    { ...linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"]), outside },
  ]);
  const remote = "ip addr add 203.0.113.9/32 dev eth0; ip addr add 2001:db8:9::9/128 dev eth0";
  await neighbor(
    t,
    node,
    "aerolink8061",
    `${remote}; ip route add default dev eth0; ip -6 route add default dev eth0`,
  );
  (await withUplink(t, node)).sh("ip route add default via 192.0.2.1; ip route add default via 2001:db8::1");
  sh("ip route add default via 192.0.2.9; ip route add default via 2001:db8::9");
  await node.start();
  await node.settled();
  const pod = await node.pod("web");
  const sources = (port, ...targets) => targets.map((to) => seenAs(pod.sh, to, port).split(" ")[0]);
  assert.deepEqual(sources(40000, "203.0.113.9", "2001:db8:9::9", "192.0.2.9", "2001:db8::9"), [
    pod.v4,
    pod.v6,
    pod.v4,
    pod.v6,
  ]);

  node.cluster.nodes = ["192.0.2.9", "2001:db8::9"].map(parseAddress);
  let port = 40001;
  await eventually(() =>
    assert.deepEqual(sources(port++, "192.0.2.9", "2001:db8::9"), ["192.0.2.1", "2001:db8::1"]),
  );

  const rules = () => sh("ip rule; ip -6 rule").match(/^174:.*/gm) ?? [];
  const planned = rules();
  assert.equal(planned[0], "174:\tfrom 10.244.0.0/16 fwmark 0x20/0x20 lookup 17408060 proto 174");
  sh(
    "ip rule delete priority 174; ip -6 rule delete priority 174; ip rule add priority 175 from 10.9.0.0/16 fwmark 1/1 table 9",
  );
  await eventually(() => assert.deepEqual(rules(), planned));
  node.cluster.specs = [{ ...node.cluster.specs[0], outside: undefined }];
  await eventually(() => assert.deepEqual(rules(), []));
  sh("ip rule delete priority 175");
});
