import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { parseUnreachable } from "../../../../../link/wire/ip/icmp-error.ts";
import { parseIp, writeIpChecksum } from "../../../../../link/wire/ip/ip.ts";
import { Link } from "../simulation/link.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };
const ALL_RELAYED = { lost: 0, relayed: 10, direct: 0 };
const FIRST_RELAYED = { lost: 0, relayed: 1, direct: 9 };
const forwarded = (nodes) => nodes.reduce((total, { carried }) => total + (carried.forwarded ?? 0), 0);

for (const outer of [4, 6]) {
  for (const family of [4, 6]) {
    test(`IPv${family} in IPv${outer} goes by a Server for three round trips, then direct`, () => {
      const link = new Link({ outer });
      const [a, b] = link.addPods();
      // Predirect and Redirect take two hops each, and the probe one each way.
      assert.deepEqual(link.flow(a, b, { family, count: 20, gapMs: 1 }), { lost: 0, relayed: 6, direct: 14 });
      assert.equal(forwarded(link.servers), 6);
      assert.deepEqual(link.flow(b, a, { family }), FIRST_RELAYED);
      for (const { drops } of link.nodes) assert.deepEqual(drops, {});
    });
  }
}

test("a second pod on a node needs a grant of its own", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  link.flow(a, b);
  assert.deepEqual(link.flow(link.addPod(a.client), b), FIRST_RELAYED);
  assert.equal(a.client.table.grantCount, 2);
  assert.deepEqual(b.client.drops, {});
});

test("nodes with different Servers meet through a Relay", () => {
  const link = new Link({ clients: 5, serversPerClient: 1 });
  const [a, b] = link.distantPods();
  assert.deepEqual(link.flow(a, b, { gapMs: 20 }), FIRST_RELAYED);
  assert.equal(forwarded(link.relays), 1);
  assert.equal(forwarded(link.servers), 2);
});

test("Server-oriented redirection skips the sender's Server and the Relay only", () => {
  const link = new Link({ clients: 5, serversPerClient: 1, routeOptimization: "server" });
  const [a, b] = link.distantPods();
  assert.deepEqual(link.flow(a, b), FIRST_RELAYED);
  assert.deepEqual([[a.client.server], link.relays, [b.client.server]].map(forwarded), [1, 1, 10]);
  assert.equal(b.client.pathTo(a.client), undefined);
});

test("a Server that was redirected to still takes a sender that has left it", () => {
  const link = new Link({ clients: 5, serversPerClient: 1, routeOptimization: "server" });
  const [a, b] = link.distantPods();
  const restore = link.net.block(a.client, a.client.server);
  link.net.run(3_000);
  assert.equal(a.client.server, b.client.server);
  link.flow(a, b);
  assert.equal(link.flow(a, b, { count: 150, gapMs: 200, meanwhile: restore }).lost, 0);
  assert.notEqual(a.client.server, b.client.server);
});

test("route optimization can be changed while a flow runs", () => {
  const link = new Link({ routeOptimization: "none" });
  const [a, b] = link.addPods();
  assert.deepEqual(link.flow(a, b), ALL_RELAYED);
  for (const routeOptimization of ["direct", "server", "direct", "none", "server", "none"]) {
    const meanwhile = () => link.configure({ routeOptimization });
    assert.equal(link.flow(a, b, { count: 150, meanwhile }).lost, 0);
    const before = forwarded(link.servers);
    assert.deepEqual(link.flow(a, b), routeOptimization === "none" ? ALL_RELAYED : ALL_DIRECT);
    assert.equal(forwarded(link.servers) - before, routeOptimization === "direct" ? 0 : 10);
  }
});

for (const [old, routeOptimization] of [
  ["direct", "server"],
  ["server", "direct"],
]) {
  test(`a change from ${old} to ${routeOptimization} holds when the sender hears of it first`, () => {
    const link = new Link({ routeOptimization: old });
    const [a, b] = link.addPods();
    link.configure({ routeOptimization }, [a.client]);
    link.flow(a, b);
    link.configure({ routeOptimization });
    assert.equal(link.flow(a, b, { count: 150 }).lost, 0);
    const before = forwarded(link.servers);
    assert.deepEqual(link.flow(a, b), ALL_DIRECT);
    assert.equal(forwarded(link.servers) - before, routeOptimization === "direct" ? 0 : 10);
  });
}

test("a blocked direct path is never used, left within two seconds, and taken again when it works", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  const block = () => link.net.block(a.client, b.client);
  const restore = block();
  assert.deepEqual(link.flow(a, b, { gapMs: 500 }), ALL_RELAYED);
  restore();
  link.net.run(600);
  assert.deepEqual(link.flow(a, b), ALL_DIRECT);
  assert.ok(link.outage(a, b, block) <= 2_000);
  assert.deepEqual(link.flow(a, b), ALL_RELAYED);
});

test("a flow in one direction stays direct, and an idle one leaves nothing behind", () => {
  const link = new Link({ probeIntervalMs: 2_000 });
  const [a, b] = link.addPods();
  link.net.run(1_000);
  const before = link.footprints();
  assert.deepEqual(link.flow(a, b, { gapMs: 20_000 }), FIRST_RELAYED);
  link.net.run(30_000);
  assert.deepEqual(link.footprints(), before);
});

for (const family of [4, 6]) {
  test(`an IPv${family} address that nobody holds gives Destination Unreachable`, () => {
    const link = new Link();
    const [a] = link.addPods();
    const packet = link.packet(a[family], parseAddress(family === 4 ? "10.244.9.9" : "fd00:aa:0:99::1"));
    a.client.send(packet);
    link.net.run(20);
    const errors = a.client.delivered.map((bytes) => parseUnreachable(parseIp(bytes)));
    assert.deepEqual(
      errors.map(({ cause, quoted }) => [cause, quoted.bytes]),
      [["address", packet]],
    );
  });
}

/** Gives the released prefixes of `old` to a new pod on the third node. */
function reuse(link, old) {
  old.client.release(old.holder);
  link.net.run(1_000);
  const heir = link.addPod(link.clients[2]);
  assert.equal(heir[4], old[4]);
  return heir;
}

test("a prefix reused on another node is found there, at the cost of one packet", () => {
  const link = new Link({ clients: 3 });
  const [a, b] = link.clients.slice(0, 2).map((client) => link.addPod(client));
  link.flow(a, b);
  const heir = reuse(link, b);
  assert.deepEqual(link.flow(a, heir), { lost: 1, relayed: 1, direct: 9 });
  assert.deepEqual(link.flow(heir, a), FIRST_RELAYED);
});

test("a flow of nothing but IPv4 fragments also finds a reused prefix", () => {
  const link = new Link({ clients: 3 });
  const [a, b] = link.clients.slice(0, 2).map((client) => link.addPod(client));
  link.flow(a, b, { family: 4 });
  const heir = reuse(link, b);
  const firstFragment = link.packet(a[4], heir[4]);
  firstFragment.writeUInt16BE(0x2000, 6);
  writeIpChecksum(firstFragment, 4);
  for (let i = 0; i < 2; i++) {
    a.client.send(firstFragment);
    link.net.run(10);
  }
  assert.deepEqual(heir.client.delivered, [firstFragment]);
});

test("a late Predirect from a prefix's former holder does not displace the new one", () => {
  const link = new Link({ clients: 3 });
  const [a, b] = link.clients.slice(0, 2).map((client) => link.addPod(client));
  const { datagrams, stop } = link.net.capture(({ to }) => a.client.isAt(to));
  link.flow(b, a, { count: 1 });
  stop();
  const heir = reuse(link, b);
  link.flow(heir, a);
  for (const datagram of datagrams) link.net.deliver(datagram);
  assert.deepEqual(link.flow(heir, a), ALL_DIRECT);
});

test("a hundred pods start and stop under a flow, and its path does not change", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  link.flow(a, b, { count: 100 });
  const before = structuredClone(a.client.pathTo(b.client));
  const holders = Array.from({ length: 100 }, () => link.newHolder());
  for (const [index, holder] of holders.entries()) {
    const { client } = index % 2 ? a : b;
    link.net.after(20 * index, () => client.request(holder));
    link.net.after(20 * index + 500, () => client.release(holder));
  }
  assert.deepEqual(link.flow(a, b, { count: 300 }), { ...ALL_DIRECT, direct: 300 });
  assert.deepEqual(a.client.pathTo(b.client), before);
  const answers = new Map([...a.client.answers, ...b.client.answers]);
  assert.ok(holders.every(({ id }) => answers.get(id).kind === "granted"));
});
