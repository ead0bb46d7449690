import assert from "node:assert/strict";
import { test } from "node:test";
import { buildFragments } from "../../../../../link/wire/aero/aero-header.ts";
import { Link } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

/** Every size up to 1500, and above that every size near the end or near a change in the number of fragments. */
function sizes(mtu, room) {
  const step = (room - 8) & ~7;
  const all = Array.from({ length: mtu - 47 }, (_, index) => 48 + index);
  return all.filter((size) => size <= 1500 || size > mtu - 9 || (size + 8) % step <= 16);
}

function assertAllArrive(link, from, to, room) {
  const packets = sizes(link.settings.mtu, room).map((size) => {
    const family = size % 3 === 0 ? 4 : 6;
    return link.packet(from[family], to[family], size);
  });
  to.client.delivered = [];
  for (const packet of packets) from.client.send(packet);
  link.net.run(20);
  const arrived = to.client.delivered.toSorted((a, b) => a.length - b.length);
  const missing = packets.find((packet, index) => !arrived[index]?.equals(packet));
  assert.equal(missing?.length, undefined);
}

/** Large packets, which are what makes a sender check a path's MTU. */
function sendLarge(link, from, to, durationMs) {
  link.flow(from, to, { count: durationMs / 50, gapMs: 50, size: 1400 });
}

const UNDERLAYS = {
  "of 1280": { mtu: 1280, found: 1280 },
  "of 1500": { mtu: 1500, found: 1500 },
  "that silently loses all over 1296": { mtu: 1500, hole: 1296, found: 1280 },
};

for (const [name, { mtu: underlayMtu, hole = underlayMtu, found }] of Object.entries(UNDERLAYS)) {
  for (const [mtu, outer] of [
    [1500, 4],
    [9180, 6],
  ]) {
    test(`packets up to ${mtu} cross an IPv${outer} underlay ${name}, relayed and direct`, () => {
      const underlay = { mtu: underlayMtu, filters: new Set([({ size }) => size > hole]) };
      const link = new Link({ mtu, outer, underlay, clients: 5, serversPerClient: 1 });
      const [a, b] = link.distantPods();
      const room = found - (outer === 4 ? 28 : 48);
      assertAllArrive(link, a, b, room);
      assert.equal(a.client.carried.direct, undefined);
      assert.equal(a.client.pathTo(b.client).mtu, found);
      a.client.carried = {};
      assertAllArrive(link, a, b, room);
      assert.equal(a.client.carried.relayed, undefined);
    });
  }
}

test("a black hole that opens one way is found in two seconds, and so is its end in a minute", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  link.flow(a, b);
  link.flow(b, a);
  const restore = link.net.blackHole(a.client, b.client, 1296);
  sendLarge(link, a, b, 2_000);
  assertAllArrive(link, a, b, 1252);
  assert.equal(a.client.pathTo(b.client).mtu, 1280);
  assert.equal(b.client.pathTo(a.client).mtu, 1500);
  restore();
  assert.deepEqual(link.flow(a, b, { count: 7, gapMs: 10_000 }), { lost: 0, relayed: 0, direct: 7 });
  assert.equal(a.client.pathTo(b.client).mtu, 1500);
});

test("sizes that crossed before a black hole opened do not count as having crossed it", () => {
  for (let briefProbes = 1; briefProbes <= 9; briefProbes += 2) {
    const link = new Link();
    const [a, b] = link.addPods();
    link.flow(a, b);
    // A brief loss of large probes draws a round of every size, which is answered.
    let left = briefProbes;
    link.net.intercept(({ size, ...datagram }) => size > 1296 && messageIn(datagram) && left-- > 0);
    sendLarge(link, a, b, 2_000);
    assert.ok(left <= 0);
    link.net.blackHole(a.client, b.client, 1296);
    sendLarge(link, a, b, 2_000);
    assert.equal(a.client.pathTo(b.client).mtu, 1280, `after ${briefProbes} lost probes`);
  }
});

test("a Server finds a black hole toward its Client in two seconds, whenever it last probed that Client", () => {
  for (let idleMs = 1_000; idleMs <= 10_000; idleMs += 1_500) {
    const link = new Link({ servers: 1, serversPerClient: 1, routeOptimization: "none" });
    const [a, b] = link.addPods();
    link.net.run(idleMs);
    const [server] = link.servers;
    link.net.blackHole(server, b.client, 1296);
    sendLarge(link, a, b, 2_000);
    assertAllArrive(link, a, b, 1252);
  }
});

test("a black hole on a path that carries no large packets is found within ten minutes", () => {
  const link = new Link({ clients: 1, servers: 1, relays: 0 });
  const [[client], [server]] = [link.clients, link.servers];
  link.net.blackHole(client, server, 1296);
  link.net.run(602_000);
  assert.equal(client.pathTo(server).mtu, 1280);
});

test("Packet Too Big hastens the search and lends it a size, but changes nothing by itself", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  const mtuAfterError = () => {
    a.client.run((role, now) => role.underlayError(now, b.client.endpoint, 1333));
    link.net.run(2_000);
    return a.client.pathTo(b.client).mtu;
  };
  link.flow(a, b);
  assert.equal(mtuAfterError(), 1500);
  link.net.blackHole(a.client, b.client, 1333);
  assert.equal(mtuAfterError(), 1333);
});

test("a packet over the largest MTU of any link is dropped and counted", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  assert.equal(link.flow(a, b, { count: 1, size: 9181 }).lost, 1);
  assert.deepEqual(a.client.drops, { too_big: 1 });
});

/** A receiver, a packet for it, and a way to send it datagrams from its Server. */
function reassembly() {
  const link = new Link({ mtu: 9180 });
  const [a, b] = link.addPods();
  const { client } = b;
  const receive = (payloads, from = client.server.endpoint) => {
    for (const payload of payloads) link.net.deliver({ from, to: client.endpoint, payload });
    link.net.run(5);
  };
  return { link, client, receive, packet: link.packet(a[6], b[6], 4000) };
}

test("fragments may come reversed, repeated and mixed with another packet's", () => {
  const { client, receive, packet } = reassembly();
  const [one, two] = [1, 2].map((id) => buildFragments(packet, id, 1200));
  receive([one[3], two[0], one[3], one[2], two[2], one[1], two[1], two[0], one[0], two[3]]);
  assert.deepEqual(client.delivered, [packet, packet]);
  assert.deepEqual(client.drops, {});
});

test("overlapping fragments lose the packet, and what is left of it times out", () => {
  const { link, client, receive, packet } = reassembly();
  link.net.run(1_000);
  const before = client.footprint();
  const [first, ...rest] = buildFragments(packet, 1, 1200);
  receive([first, buildFragments(packet, 1, 600)[1], ...rest]);
  link.net.run(5_000);
  assert.deepEqual(client.delivered, []);
  assert.deepEqual(client.drops, { fragment_overlap: 1, fragment_timeout: 1 });
  assert.deepEqual(client.footprint(), before);
});

test("reassembly has limits: size, fragments, packets for each peer, and nothing for strangers", () => {
  const { client, receive, packet } = reassembly();
  const dropsOf = (...batch) => {
    client.drops = {};
    receive(...batch);
    return client.drops;
  };
  assert.deepEqual(dropsOf(buildFragments(Buffer.alloc(9181, 0x60), 1, 1200)), { too_big: 1 });
  assert.deepEqual(dropsOf(buildFragments(packet, 2, 64).slice(0, 33)), { limit: 1 });
  const starts = Array.from({ length: 130 }, (_, index) => buildFragments(packet, 10 + index, 1200)[0]);
  assert.deepEqual(dropsOf(starts), { limit: 2 });
  assert.deepEqual(dropsOf(starts.slice(0, 1), { ...client.endpoint, port: 9 }), { unknown_neighbor: 1 });
  receive(buildFragments(packet, 3, 1200));
  assert.deepEqual(client.delivered, [packet]);
});

test("a neighbor that stalls and then answers every probe at once keeps its MTU", () => {
  for (let stallMs = 1_000; stallMs <= 12_000; stallMs += 500) {
    const link = new Link({ clients: 1, servers: 1, relays: 1 });
    const [[client], [server]] = [link.clients, link.servers];
    const queued = link.net.capture(({ from, to }) => client.isAt(from) && server.isAt(to), { lose: true });
    link.net.run(stallMs);
    queued.stop();
    for (const datagram of queued.datagrams) {
      link.net.deliver(datagram);
      link.net.run(3);
      assert.equal(client.pathTo(server).mtu, 1500, `after ${stallMs} ms`);
    }
  }
});

test("a path that falls silent is asked with small probes only", () => {
  const link = new Link({ clients: 1, servers: 1, serversPerClient: 1 });
  const [client] = link.clients;
  const [server] = link.servers;
  link.net.run(2_000);
  const { mtu } = client.pathTo(server);
  server.kill();
  const { datagrams } = link.net.capture(({ from, to }) => client.isAt(from) && server.isAt(to));
  link.net.run(5_000);
  assert.equal(mtu, 1500);
  assert.ok(datagrams.length > 3 && datagrams.every(({ size }) => size < 500));
});
