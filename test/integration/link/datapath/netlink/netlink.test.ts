import assert from "node:assert/strict";
import { closeSync, openSync } from "node:fs";
import { test } from "node:test";
import { Netlink } from "../../../../../link/datapath/netlink/index.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { createNamespace } from "../../../../support/network-namespace.ts";

const MAC = Buffer.from("02aabbccddee", "hex");

async function openNamespace(t) {
  const namespace = await createNamespace();
  const fd = openSync(namespace.path, "r");
  const netlink = Netlink.open(fd);
  t.after(async () => {
    netlink.close();
    closeSync(fd);
    await namespace[Symbol.asyncDispose]();
  });
  return { sh: namespace.sh, fd, netlink };
}

async function withInterface(t) {
  const { sh, netlink } = await openNamespace(t);
  sh("ip link add a0 up type veth peer name b0; ip link set b0 up");
  return { sh, netlink, ifindex: netlink.getLink("a0").index };
}

test("a veth pair spans two namespaces, and goes as one", async (t) => {
  const [host, pod] = [await openNamespace(t), await openNamespace(t)];
  host.netlink.createVeth({ name: "outer", mtu: 9000, peer: { name: "eth0", mac: MAC, netnsFd: pod.fd } });

  const { index, ...inner } = pod.netlink.getLink("eth0");
  assert.deepEqual(inner, {
    name: "eth0",
    mtu: 9000,
    up: false,
    running: false,
    ethernet: true,
    bare: false,
    mac: MAC,
    kind: "veth",
    qdisc: "noop",
    alias: undefined,
    noArp: false,
    master: undefined,
    lower: undefined,
    bondMode: undefined,
    peer: { netnsId: 0, index: host.netlink.getLink("outer").index },
  });
  assert.deepEqual(host.netlink.getPeer(host.netlink.getLink("outer")).mac, MAC);
  assert.deepEqual(
    host.netlink.listLinks().map((link) => [link.name, link.ethernet]),
    [
      ["lo", false],
      ["outer", true],
    ],
  );

  pod.netlink.deleteLink(index);
  pod.netlink.deleteLink(index);
  assert.equal(host.netlink.getLink("outer"), undefined);
  assert.equal(pod.netlink.getLink(index), undefined);
});

test("setLink changes only what it is given", async (t) => {
  const { sh, netlink, ifindex } = await withInterface(t);
  netlink.setLink(ifindex, { mtu: 1400, mac: MAC, noArp: true, txQueueLength: 77, autoLinkLocal: false });
  const shown = sh("ip -d link show a0");
  for (const part of [/NOARP,UP/, /mtu 1400/, /qlen 77/, /02:aa:bb:cc:dd:ee/, /addrgenmode none/]) {
    assert.match(shown, part);
  }
  netlink.setLink(ifindex, { up: false });
  assert.match(sh("ip link show a0"), /NOARP[,>](?!UP)/);
});

for (const { own, gateway, network, inside } of [
  { own: "192.0.2.1", gateway: "169.254.1.1", network: "198.51.100.0/24", inside: "198.51.100.9" },
  { own: "2001:db8::1", gateway: "fe80::1", network: "2001:db8:1::/48", inside: "2001:db8:1::9" },
]) {
  test(`address ${own} is added, listed and deleted`, async (t) => {
    const { sh, netlink, ifindex } = await withInterface(t);
    const entry = { ifindex, address: parseAddress(own), length: 120 };
    const listed = () => netlink.listAddresses().filter(({ address }) => address === entry.address);
    netlink.replaceAddress(entry);
    netlink.replaceAddress(entry);
    assert.deepEqual(listed(), [entry]);
    assert.doesNotMatch(sh("ip addr show a0 scope global"), /tentative/);
    netlink.deleteAddress(entry);
    netlink.deleteAddress(entry);
    assert.deepEqual(listed(), []);
  });

  test(`routes to ${network} are listed by protocol, looked up and deleted`, async (t) => {
    const { netlink, ifindex } = await withInterface(t);
    const source = parseAddress(own);
    const target = parseAddress(inside);
    netlink.replaceAddress({ ifindex, address: source, length: 128 });
    const common = { destination: parsePrefix(network), ifindex, protocol: 77 };
    const via = { ...common, gateway: parseAddress(gateway), source, metric: 5, local: false };
    const local = { ...common, gateway: undefined, source: undefined, metric: 9, local: true };
    assert.equal(netlink.lookupRoute(target), undefined);

    netlink.replaceRoute(via);
    netlink.replaceRoute(local);
    assert.deepEqual(netlink.listRoutes(77), [via, local]);
    assert.deepEqual(netlink.listRoutes(78), []);
    const nextHop = { ifindex, gateway: via.gateway, local: false };
    assert.partialDeepStrictEqual(netlink.lookupRoute(target, source), nextHop);
    assert.deepEqual(netlink.lookupRoute(target), { ...nextHop, source });

    netlink.deleteRoute(via);
    netlink.deleteRoute(via);
    assert.equal(netlink.lookupRoute(target).local, true);
    netlink.deleteRoute(local);
    assert.deepEqual(netlink.listRoutes(77), []);
  });

  test(`neighbor ${gateway} is permanent`, async (t) => {
    const { sh, netlink, ifindex } = await withInterface(t);
    const neighbor = { ifindex, address: parseAddress(gateway), mac: MAC };
    sh(`ip neigh add ${inside} dev a0 lladdr 02:00:00:00:00:01 nud stale`);
    netlink.replaceNeighbor(neighbor);
    assert.deepEqual(netlink.listNeighbors(), [neighbor]);
  });
}

test("a dump larger than one datagram is read whole", async (t) => {
  const { netlink, ifindex } = await withInterface(t);
  for (let i = 0; i < 3000; i++) {
    const destination = parsePrefix(`2001:db8:${i.toString(16)}::/48`);
    netlink.replaceRoute({ destination, ifindex, metric: 1, protocol: 77 });
  }
  assert.equal(netlink.listRoutes(77).length, 3000);
});

test("an error names the operation and gives the kernel's explanation", async (t) => {
  const { netlink, ifindex } = await withInterface(t);
  assert.throws(() => netlink.setLink(ifindex, { mtu: 1 }), {
    code: "EINVAL",
    message: `cannot configure interface ${ifindex}: mtu less than device minimum (EINVAL)`,
  });
  assert.throws(() => netlink.createVeth({ name: "a0", peer: { name: "c0" } }), {
    code: "EEXIST",
    message: /cannot create veth a0/,
  });
});
