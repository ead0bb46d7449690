/** The node's devices under a real Client and the real eBPF programs, while other software changes them. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { test } from "node:test";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";
import { realNode } from "../../../../support/node/real-node.ts";

isolateThisProcess({ ownBpfFs: true });

const ROUTER_MAC = "02:ae:00:00:00:01";
const TAP = "aerolink8061";
const GRO_ENDS = ["aerogro8061a", "aerogro8061b"];

const reach = (from, to) => from.sh(`ping -c1 -W2 ${to.v4}; ping -c1 -W2 ${to.v6}`);

test("the node answers ARP and ND for a pod's gateways, whatever its routes and sysctls", async (t) => {
  const { node, pods } = await realNode(t);
  const [a, b] = pods;
  await node.stop();
  sh(`sysctl -w net.ipv4.conf.${a.veth}.arp_ignore=8 net.ipv4.conf.${a.veth}.rp_filter=1`);
  a.sh("ip neighbor del 169.254.1.1 dev eth0; ip neighbor del fe80::1 dev eth0");
  reach(a, b);
  for (const gateway of ["169.254.1.1", "fe80::1"])
    assert.match(a.sh(`ip neighbor show ${gateway}`), new RegExp(`lladdr ${ROUTER_MAC} .*REACHABLE`));

  a.sh("ip route add 169.254.1.2 dev eth0; ping -c1 -W0.2 169.254.1.2 || true");
  assert.doesNotMatch(a.sh("ip neighbor show 169.254.1.2"), /lladdr/);
});

test("what others change of our devices is put back, and what they may add stays", async (t) => {
  const { pods } = await realNode(t);
  const [a, b] = pods;
  const devices = [TAP, ...GRO_ENDS, a.veth];
  const each = (command) => devices.map(command).join("\n");
  const describe = (name) => {
    const [{ address, mtu, master, flags, addr_info }] = JSON.parse(sh(`ip -j addr show dev ${name}`));
    const ours = addr_info
      .map(({ local }) => local)
      .filter((it) => it === "fe80::1" || !it.startsWith("fe80"));
    const programs = sh(`tc filter show dev ${name} ingress; tc filter show dev ${name} egress`);
    return { name, address, mtu, master, flags, ours: ours.sort(), programs: programs.match(/name \w+/g) };
  };
  const snapshot = () => ({
    devices: devices.map(describe),
    tables: sh("ip route show proto 174; ip -6 route show proto 174; ip neighbor show nud permanent")
      .split("\n")
      .sort(),
    sysctls: sh(`sysctl net.ipv4.conf.${TAP}.accept_local net.ipv4.conf.${TAP}.rp_filter`),
    gro: sh(`ethtool -k ${GRO_ENDS[1]} | grep generic-receive-offload`),
  });
  const before = await eventually(() => {
    const state = snapshot();
    assert.match(state.sysctls, /accept_local = 1\n.*rp_filter = 2/);
    return state;
  });
  sh(`ip link add theirs type bridge; ip link set ${b.veth} txqueuelen 77 promisc on
    ip link property add dev ${b.veth} altname their-name; ip addr add 169.254.9.9/32 dev ${b.veth}
    tc filter add dev ${b.veth} egress pref 9 protocol ip u32 match u32 0 0 classid 1:1`);

  for (const damage of [
    // As udev and systemd-sysctl do to a new device.
    `${each((name, index) => `ip link set ${name} address 06:00:00:00:00:0${index}`)}
      sysctl -w net.ipv4.conf.${TAP}.accept_local=0 net.ipv4.conf.${TAP}.rp_filter=1
      ethtool -K ${GRO_ENDS[1]} gro off
      ${each((name) => `ip link set ${name} arp ${name === a.veth ? "off" : "on"} master theirs`)}`,
    // Below 1280 the kernel also takes IPv6 off the device.
    each((name) => `ip link set ${name} mtu 1000 down; tc qdisc del dev ${name} clsact 2>&1 || true`),
    `${[TAP, a.veth].map((name) => `tc qdisc del dev ${name} clsact; tc qdisc add dev ${name} ingress`).join("\n")}
      ${[TAP, a.veth].map((name, index) => `ip link set ${name} down; ip link set ${name} name renamed${index}`).join("\n")}`,
  ]) {
    sh(damage);
    await eventually(() => assert.deepEqual(snapshot(), before), 5_000);
    reach(a, b);
  }
  assert.match(sh(`ip addr show ${b.veth}`), /PROMISC.*qlen 77.*their-name.*169\.254\.9\.9/s);
  assert.match(sh(`tc filter show dev ${b.veth} egress`), /pref 9 u32/);
});

test("the node's end of a veth follows an MTU that a chained plugin gives the pod's end", async (t) => {
  const pod = await (await TestNode.ready(t)).pod("web");
  for (const mtu of [1300, 2000]) {
    pod.sh(`ip link set eth0 mtu ${mtu}`);
    await eventually(() => assert.match(sh(`ip link show ${pod.veth}`), new RegExp(`mtu ${mtu} `)));
    sh(`ping -c1 -W2 -s 3000 ${pod.v4}`);
  }
});

test("the node follows a pod to a new MAC, but not if a VM has the first one and the pod's address", async (t) => {
  const node = await TestNode.ready(t);
  const [pod, vm] = [await node.pod("web"), await node.namespace()];
  const reachAt = (address) => eventually(() => sh(`ping -c1 -W0.5 ${address}`), 10_000);
  // The kernel drops the pod's own neighbors with its MAC, and there is no eBPF program here to answer ARP.
  const gateway = `ip neighbor replace 169.254.1.1 lladdr ${ROUTER_MAC} dev eth0`;
  pod.sh(`ip link set eth0 address 06:00:00:00:00:01; ${gateway}`);
  for (const address of [pod.v4, pod.v6]) await reachAt(address);

  pod.sh(`ip addr flush dev eth0 scope global; ip link add br0 up type bridge
    ip link add port up type veth peer name eth0 address ${pod.result.interfaces[1].mac} netns ${vm.pid}
    ip link set eth0 master br0; ip link set port master br0`);
  vm.sh(`ip link set eth0 up; ip addr add ${pod.v4} dev eth0; ${gateway}
    ip route add default via 169.254.1.1 dev eth0 onlink`);
  await reachAt(pod.v4);
});

test("multicast from a pod with a larger MTU reaches a pod that started under a smaller one", async (t) => {
  const [a, b] = (await realNode(t)).pods;
  a.sh("ip link set eth0 mtu 2000");
  const receiver = "UDP4-RECV:7000,ip-add-membership=239.1.2.3:eth0";
  const listener = spawn("nsenter", [`--net=${b.path}`, "socat", "-u", receiver, "-"]);
  t.after(() => listener.kill());
  let received = 0;
  listener.stdout.on("data", ({ length }) => (received += length));
  await eventually(() => {
    a.sh("head -c 1900 /dev/zero | socat -u - UDP4-SENDTO:239.1.2.3:7000");
    assert.ok(received >= 1900);
  }, 10_000);
});

test("a pod is told when its echo request is too large for another pod or for the link", async (t) => {
  const { node, pods } = await realNode(t);
  const [a, b] = pods;
  // As kube-proxy has it. A reply in fragments crosses the stack, and is invalid unless its request did too.
  sh(
    "nft 'table inet proxy { chain forward { type filter hook forward priority 0; ct state invalid drop; }; }'",
  );
  a.sh("ip link set eth0 mtu 2000");
  const [spec] = node.cluster.specs;
  node.cluster.specs = [
    { ...spec, config: { ...spec.config, settings: { ...spec.config.settings, mtu: 1300 } } },
  ];
  await eventually(() =>
    assert.match(sh(`ip link show ${a.veth}; ip link show ${TAP}`), /mtu 2000.*mtu 1300/s),
  );
  const learned = (address, size) =>
    a.sh(`ping -c1 -W1 -s ${size} ${address} || true; ip route get ${address}`);
  for (const address of [b.v4, b.v6]) {
    assert.match(learned(address, 1900), /cache.*mtu 1400|mtu 1400 pref/);
    a.sh(`ping -c1 -W2 -s 1900 ${address}`);
  }
  for (const [address, size] of [
    ["10.244.9.9", 1400],
    ["fd00:ae:9::1", 1400],
    ["fd00:ae:9::2", 5000],
  ])
    assert.match(learned(address, size), /cache.*mtu 1300|mtu 1300 pref/);
});
