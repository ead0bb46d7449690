/** A Client's forms on real devices. The neighbor is Linux itself: its routes for one form, and its VXLAN for the other. */
import assert from "node:assert/strict";
import { execFile, execSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";
import { promisify } from "node:util";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { removeOffloadDevices } from "../../../../link/datapath/devices/offload-devices.ts";
import { Tap } from "../../../../link/datapath/devices/tap.ts";
import { Dispatcher } from "../../../../link/datapath/dispatcher.ts";
import { ACTIONS } from "../../../../link/datapath/maps/layout.ts";
import { Netlink } from "../../../../link/datapath/netlink/index.ts";
import { ForwardingTable } from "../../../../link/protocol/forwarding/forwarding-table.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { ClientDevices } from "../../../../link/runtime/client/devices.ts";
import { KernelForms } from "../../../../link/runtime/client/kernel-forms.ts";
import { KernelMirror } from "../../../../link/runtime/mirror/mirror.ts";
import { parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { eventually } from "../../../support/eventually.ts";
import { singlePath } from "../../../support/fixtures/neighbors.ts";
import { createNamespace, isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });

const sh = (script) => execSync(`set -e; ${script}`, { encoding: "utf8", stdio: "pipe" });
const dispatcher = Dispatcher.install();
const netlink = Netlink.open();
const PORT = 8061;
const UNDERLAY = { 4: ["192.0.2.1", "192.0.2.3"], 6: ["2001:db8::1", "2001:db8::3"] };
const LINK = { 4: ["10.244.0.9", "10.244.0.7"], 6: ["fd00:aa::9", "fd00:aa::7"] };
const ROUTER_MAC = "02:ae:00:00:00:01";
const BYTES = 2_000_000;
const hostPrefix = (text) => ({ address: parseAddress(text), length: 128 });

/** This node's stack is the Client's only holder of prefixes. Packets cross the wire at their true size. */
async function start(t, outer, { uplink = "wire", setUp = "" } = {}) {
  const far = await createNamespace();
  const offloads = (device) => `ethtool -K ${device} tx off tso off gso off gro on`;
  const addresses = (device, side) =>
    `ip addr add ${UNDERLAY[4][side]}/24 dev ${device}; ip addr add ${UNDERLAY[6][side]}/64 dev ${device} nodad`;
  sh(`ip link add wire up type veth peer name eth0 netns ${far.pid}; ${offloads("wire")}; ${setUp}
    ${addresses(uplink, 0)}; sysctl -w net.ipv4.conf.all.rp_filter=1`);
  far.sh(`sysctl -w net.ipv6.conf.eth0.accept_dad=0 net.ipv4.conf.eth0.arp_announce=2; ip link set eth0 up; ${offloads("eth0")}; ${addresses("eth0", 1)}
    ip addr add ${LINK[4][1]} dev lo; ip addr add ${LINK[6][1]} dev lo`);
  const tap = new Tap(netlink, `aerolink${PORT}`, () => {});
  tap.keepUp(1430);
  sh(`ip addr add ${LINK[4][0]}/16 dev ${tap.name}; ip addr add ${LINK[6][0]}/40 dev ${tap.name} nodad`);

  const link = netlink.getLink(uplink);
  const [source, address] = UNDERLAY[outer].map(parseAddress);
  const routes = { to: (_, nextHop) => ({ kind: "route", source, nextHop, link, mtu: 1500 }) };
  const mirror = new KernelMirror(PORT, routes, assert.ifError);
  const now = monotonicMillis();
  const table = ForwardingTable.over(now, mirror, mirror.load(dispatcher.maps, "client"));
  mirror.followUnderlays([{ address: source, ifindex: link.index, encrypted: false }]);
  mirror.maintain(table, { role: "client", pairings: dispatcher.pairings, device: tap.ifindex });
  dispatcher.maps.attachments.set({ value: tap.ifindex }, { rolePort: PORT });
  dispatcher.hook("tap", tap.ifindex);
  dispatcher.hook("underlay", link.index);
  const via = { underlay: 0, peer: { address, port: PORT } };
  const neighbor = endpointId(via.peer);
  for (const cidr of ["10.244.0.0/16", "fd00:aa::/40"])
    table.setRoute(now, { kind: "service", prefix: parsePrefix(cidr) });
  for (const [own, theirs] of Object.values(LINK).map((pair) => pair.map(hostPrefix))) {
    table.setRoute(now, { kind: "local", prefix: own, attachment: { kind: "host" } });
    table.setRoute(now, { kind: "neighbor", prefix: theirs, neighbor, forward: true, accept: true });
    table.setGrant(now, { source: own, neighbor });
  }
  table.setPaths(neighbor, singlePath({ ...via, mtu: 1500, proven: true }));
  const forms = new KernelForms({ port: PORT, dispatcher, netlink, mirror, table, onError: assert.ifError });
  t.after(async () => {
    forms.close();
    forms.removeVxlan();
    tap.close();
    dispatcher.maps.removeRole(PORT);
    for (const name of new Set([tap.name, uplink, "wire"])) sh(`ip link delete ${name}`);
    await far[Symbol.asyncDispose]();
  });
  const use = (form) => table.setForms(neighbor, [{ ...via, plain: [], vxlan: [], [form]: [4, 6] }]);
  const resolve = () => eventually(() => sh(`ping -c1 -W1 ${UNDERLAY[outer][1]}`));
  return { far, tap, forms, via, use, resolve };
}

function routeBack(far, { form, outer }) {
  const [ours, theirs] = UNDERLAY[outer];
  if (form === "plain") {
    far.sh(`ip route add ${LINK[4][0]} via ${UNDERLAY[4][0]} src ${LINK[4][1]}
      ip route add ${LINK[6][0]} via ${UNDERLAY[6][0]} src ${LINK[6][1]}`);
    return;
  }
  // A VXLAN device refuses frames from its own MAC address, so a macvlan on it has ours.
  far.sh(`ip link add vx0 up mtu 1430 type vxlan id 1 nolearning local ${theirs} remote ${ours} \
      dstport ${PORT + 2} srcport 49152 65535 ${outer === 6 ? "udp6zerocsumrx" : ""}
    ip link add link vx0 name vx up address ${ROUTER_MAC} arp off type macvlan
    ip route add ${LINK[4][0]} dev vx src ${LINK[4][1]}; ip route add ${LINK[6][0]} dev vx src ${LINK[6][1]}`);
}

/** Gives how many bytes come back to the neighbor from an echo server on this node. */
async function echoed(far, family) {
  await using server = createServer((socket) => socket.pipe(socket)).listen(0, LINK[family][0]);
  await once(server, "listening");
  const target = `TCP:${family === 6 ? `[${LINK[6][0]}]` : LINK[4][0]}:${server.address().port}`;
  const script = `head -c ${BYTES} /dev/zero | timeout 60 socat -t60 - ${target} | wc -c`;
  return Number((await promisify(execFile)("nsenter", [`--net=${far.path}`, "sh", "-c", script])).stdout);
}

const statistics = (device) => JSON.parse(sh(`ip -j -s link show ${device}`))[0].stats64;
const delivered = () =>
  dispatcher.maps.counters
    .getCopies({ value: PORT })
    .reduce((sum, it) => sum + it.packets[ACTIONS.delivered], 0);

for (const outer of [4, 6]) {
  for (const form of ["plain", "vxlan"]) {
    test(`${form} over IPv${outer}: TCP crosses both ways, merged by GRO, under a strict rp_filter`, async (t) => {
      const { far, forms, via, use, resolve } = await start(t, outer);
      forms.keep([form]);
      await resolve();
      await eventually(() => assert.equal(forms.whyNot(form, via, outer), undefined));
      use(form);
      routeBack(far, { form, outer });
      const families = [4, 6].filter((family) => forms.whyNot(form, via, family) === undefined);
      assert.equal(families.length, form === "plain" || dispatcher.pairings === 0xf ? 2 : 1);
      for (const family of families) assert.equal(await echoed(far, family), BYTES);
      assert.ok(
        statistics(`aerolink${PORT}`).rx.packets < delivered(),
        "segments came to the program merged",
      );
    });
  }
}

test("the plain form follows a change of either MAC address, and outlasts the ARP entry", async (t) => {
  const { far, forms, via, use, resolve } = await start(t, 4);
  forms.keep(["plain"]);
  assert.match(forms.whyNot("plain", via, 4), /MAC address is not known/);
  await resolve();
  use("plain");
  routeBack(far, { form: "plain", outer: 4 });
  const crosses = () => eventually(() => sh(`ping -c1 -W0.2 ${LINK[4][1]}`));
  await crosses();
  far.sh("sysctl -w net.ipv4.conf.eth0.arp_notify=1; ip link set eth0 address 02:00:00:00:00:03");
  await crosses();
  sh("sysctl -w net.ipv4.conf.wire.arp_notify=1; ip link set wire address 02:00:00:00:00:01");
  await eventually(() =>
    assert.match(
      dispatcher.maps.forms().entries()[0][1].paths[0].macs.toString("hex"),
      /^020000000003020000000001$/,
    ),
  );
  sh("ip neigh flush dev wire");
  use("plain");
  assert.equal(forms.whyNot("plain", via, 4), undefined);
  await crosses();
});

test("an uplink that is a bridge has VXLAN framing alone", async (t) => {
  const setUp = "ip link add bridge0 up type bridge; ip link set wire master bridge0";
  const { far, forms, via, use, resolve } = await start(t, 4, { uplink: "bridge0", setUp });
  forms.keep(["plain", "vxlan"]);
  await resolve();
  assert.equal(forms.whyNot("plain", via, 4), "bridge0 is a bridge");
  use("vxlan");
  routeBack(far, { form: "vxlan", outer: 4 });
  assert.equal(await echoed(far, 4), BYTES);
});

test("where the kernel keeps a tunnel's mark and the card segments tunnels, TCP that leaves again is split first", async (t) => {
  const { far, tap, forms, use, resolve } = await start(t, 4);
  const { keepsTunnelMarks } = dispatcher;
  Object.assign(dispatcher, { keepsTunnelMarks: true });
  tap.close();
  const devices = new ClientDevices({
    port: PORT,
    dispatcher,
    netlink,
    outgoingInterfaces: () => [],
    onPacket() {},
  });
  await using outside = await createNamespace();
  t.after(() => {
    Object.assign(dispatcher, { keepsTunnelMarks });
    devices.tap.close();
    removeOffloadDevices(netlink, PORT);
    sh("nft delete table ip proxy");
  });
  sh(`ip link add out up type veth peer name eth0 netns ${outside.pid}; ip addr add 198.51.100.1/24 dev out
    sysctl -w net.ipv4.ip_forward=1
    nft 'add table ip proxy; add chain ip proxy in { type nat hook prerouting priority -100; }
      add rule ip proxy in tcp dport 7000 dnat to 198.51.100.2'`);
  outside.sh(
    "ip link set eth0 up; ip addr add 198.51.100.2/24 dev eth0; ip route add default via 198.51.100.1",
  );
  forms.keep(["vxlan"]);
  sh("ethtool -K wire tx-udp_tnl-segmentation off");
  devices.maintain(1430, "all");
  assert.equal(netlink.getLink(`aerocut${PORT}a`), undefined);
  sh("ethtool -K wire tx on tx-udp_tnl-segmentation on");
  devices.maintain(1430, "all");
  await resolve();
  use("vxlan");
  routeBack(far, { form: "vxlan", outer: 4 });

  const split = () => statistics(`aerocut${PORT}b`).rx.bytes;
  assert.equal(await echoed(far, 4), BYTES);
  assert.ok(split() < BYTES / 10, "what ends in the node's own socket is not split");

  const run = (place, script) => promisify(execFile)("nsenter", [`--net=${place.path}`, "sh", "-c", script]);
  const [{ stdout }] = await Promise.all([
    run(outside, "timeout 60 socat -u TCP-LISTEN:7000 - | wc -c"),
    run(
      far,
      `head -c ${BYTES} /dev/zero | timeout 60 socat -u - TCP:${LINK[4][0]}:7000,retry=100,interval=0.1`,
    ),
  ]);
  assert.equal(Number(stdout), BYTES);
  assert.ok(split() > BYTES);
  assert.ok(statistics("out").tx.packets < statistics(`aerocut${PORT}b`).rx.packets, "it is merged again");
});

test("the VXLAN device delivers nothing, stands beside other networks' devices, and comes back", async (t) => {
  const { far, forms, resolve } = await start(t, 4);
  sh(
    "ip link add flannel.1 up type vxlan id 1 dstport 8472; ip link add cilium_vxlan up type vxlan external dstport 4789",
  );
  t.after(() => sh("ip link delete flannel.1; ip link delete cilium_vxlan"));
  forms.keep(["vxlan"]);
  for (const damage of [
    `delete aerovx${PORT}`,
    `set aerovx${PORT} down; ip link set aerovx${PORT} name other`,
  ]) {
    sh(`ip link ${damage}`);
    forms.keep(["vxlan"]);
  }
  assert.match(sh(`tc filter show dev aerovx${PORT} ingress; ip link show up`), /from_vxlan_dev.*aerovx/s);

  routeBack(far, { form: "vxlan", outer: 4 });
  sh(`tc qdisc delete dev wire clsact; tc qdisc delete dev aerovx${PORT} clsact`);
  await resolve();
  assert.throws(() => far.sh(`ping -c2 -i0.01 -W0.1 ${LINK[4][0]}`));
  assert.equal(statistics(`aerovx${PORT}`).rx.packets, 0);
});

test("a VXLAN port that another program has is left to it", async (t) => {
  const { forms, via } = await start(t, 4);
  await using socket = createSocket("udp4").bind(PORT + 2);
  await once(socket, "listening");
  forms.keep(["vxlan"]);
  assert.equal(forms.whyNot("vxlan", via, 4), "UDP port 8063 is in use on this node");
  assert.deepEqual(
    [dispatcher.maps.vxlanDevices().keys(), netlink.getLink(`aerovx${PORT}`)],
    [[], undefined],
  );
});
