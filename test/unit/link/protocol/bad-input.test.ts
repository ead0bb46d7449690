import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { aeroAddress } from "../../../../link/wire/aero/aero-address.ts";
import { buildDhcp } from "../../../../link/wire/dhcp/dhcpv6.ts";
import { endpointKey, parseAddress } from "../../../../link/wire/ip/address.ts";
import { buildNd } from "../../../../link/wire/nd/nd.ts";
import { mutate, mutations } from "../wire/mutation.ts";
import { Link } from "./simulation/link.ts";
import { messageIn } from "./simulation/underlay.ts";

const STRANGER = { address: parseAddress("192.0.2.250"), port: 8061 };

/** The drops that one datagram causes at its receiver. */
function dropsFrom(link, from, node, payload) {
  node.drops = {};
  link.net.deliver({ from, to: node.endpoint, payload });
  link.net.run(20);
  return node.drops;
}

test("a pod can send only from its node's prefixes, and only to the link", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  for (const source of [b[6], parseAddress("fe80::1"), 0n]) a.client.send(link.packet(source, b[6]));
  a.client.send(link.packet(a[6], parseAddress("2001:db8::1")));
  assert.deepEqual(a.client.drops, { forged_source: 3, no_route: 1 });
  assert.deepEqual(a.client.carried, {});
});

test("a forged source from a neighbor or a stranger is dropped and counted", () => {
  const link = new Link({ clients: 3 });
  const [a, b, c] = link.addPods();
  link.flow(a, b);
  link.flow(c, b);
  b.client.delivered = [];
  const forged = link.packet(c[6], b[6]);
  for (const node of [b.client, ...link.servers]) {
    assert.deepEqual(dropsFrom(link, a.client.endpoint, node, forged), { forged_source: 1 });
  }
  for (const node of link.nodes) {
    assert.deepEqual(dropsFrom(link, STRANGER, node, forged), { unknown_neighbor: 1 });
  }
  assert.deepEqual(b.client.delivered, []);
});

test("a Predirect counts only from a Server, which vouches only for the sender's own prefix", () => {
  const link = new Link({ clients: 3 });
  const [a, b, c] = link.addPods();
  const { datagrams } = link.net.capture((datagram) => messageIn(datagram)?.kind === "predirect");
  link.flow(a, b);
  const [own, vouched] = datagrams.map(messageIn);
  const claim = { source: aeroAddress(c[6]), target: aeroAddress(c[6]), subject: c[6] };
  const from = a.client.endpoint;
  assert.deepEqual(dropsFrom(link, from, a.client.server, buildNd({ ...own, ...claim })), {
    forged_source: 1,
  });
  const wider = buildNd({ ...own, prefixLength: 48 });
  assert.deepEqual(dropsFrom(link, from, a.client.server, wider), { forged_source: 1 });
  assert.deepEqual(dropsFrom(link, from, b.client, buildNd({ ...vouched, ...claim })), { unexpected: 1 });
  assert.equal(b.client.table.match(c[6]).route.kind, "service");
});

test("only a prefix's own node can have it handed over, directly or through another Server", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  const [cutOff, other] = link.servers;
  const { datagrams } = link.net.capture((datagram) => messageIn(datagram)?.aero?.handover, { lose: true });
  link.net.block(a.client, cutOff);
  link.net.run(3_000);
  const payload = buildDhcp(messageIn(datagrams[0]));
  link.net.filters.clear();
  a.client.kill();
  for (const from of [b.client.endpoint, STRANGER]) {
    for (const server of [cutOff, other]) dropsFrom(link, from, server, payload);
  }
  link.net.run(6_000);
  assert.equal(link.serversOf(a).length, 2);
});

/** One datagram of each kind and route that a busy link carries. */
function sampleTraffic(link) {
  const { datagrams, stop } = link.net.capture(() => true);
  const [a, b] = link.distantPods();
  for (const family of [4, 6]) {
    link.flow(a, b, { family, count: 3, size: 1500 });
    link.flow(b, { ...a, [family]: a[family] + (family === 4 ? 9n : 9n << 64n) }, { family, count: 1 });
  }
  link.net.block(a.client, a.client.server);
  const spare = link.addPod(b.client);
  spare.client.release(spare.holder);
  link.net.run(3_000);
  stop();
  const kindOf = (datagram) => {
    const { kind = datagram.payload[0], type } = messageIn(datagram) ?? {};
    const isProbe = kind === "solicitation" || kind === "advertisement";
    return `${kind} ${type} ${datagram.from.port} ${isProbe ? datagram.to.port : endpointKey(datagram.to)}`;
  };
  return [...new Map(datagrams.map((datagram) => [kindOf(datagram), datagram])).values()];
}

for (const routeOptimization of ["direct", "server"]) {
  test(`no random or mutated datagram makes a role throw (${routeOptimization})`, () => {
    const link = new Link({ routeOptimization, clients: 5, serversPerClient: 1 });
    const samples = fc.constantFrom(...sampleTraffic(link));
    const anywhere = fc.constantFrom(...link.nodes.map(({ endpoint }) => endpoint));
    const mutated = fc
      .tuple(samples, mutations)
      .map(([sample, edits]) => ({ ...sample, payload: mutate(sample.payload, edits) }));
    const misdirected = fc
      .tuple(mutated, anywhere, anywhere)
      .map(([each, from, to]) => ({ ...each, from, to }));
    const noise = fc.record({ from: anywhere, to: anywhere, payload: fc.uint8Array({ maxLength: 100 }) });
    for (const datagram of fc.sample(fc.oneof(mutated, misdirected, noise), { seed: 1, numRuns: 4_000 })) {
      link.net.deliver(datagram);
      link.clients[0].send(datagram.payload);
      link.clients[0].run((role, now) => role.resolve(now, Buffer.from(datagram.payload)));
      link.net.run(1);
    }
    const reasons = new Set(link.nodes.flatMap(({ drops }) => Object.keys(drops)));
    for (const reason of ["malformed", "unsupported", "forged_source", "unexpected"]) {
      assert.ok(reasons.has(reason), `nothing was dropped as ${reason}`);
    }
  });
}
