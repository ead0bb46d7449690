import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { ASK_INTERVAL_MS } from "../../../../../link/protocol/client/bare/sources.ts";
import { parseAddress, prefixOf } from "../../../../../link/wire/ip/address.ts";
import {
  buildBareSources,
  MAX_BARE_SOURCES,
  parseBareSources,
} from "../../../../../link/wire/nd/bare-sources.ts";
import { BareDevices } from "../simulation/bare.ts";
import { Link, podOf } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const ALL_BARE = { lost: 0, bare: 10 };
const isAboutSources = (datagram) => messageIn(datagram)?.options?.bareSources !== undefined;

function start({ prepare, ...options } = {}) {
  const link = new Link({
    ...options,
    prepare(made) {
      for (const client of made.clients) new BareDevices(client);
      prepare?.(made);
    },
  });
  const flow = (from, to, how) => {
    from.client.devices.sent = 0;
    const { lost } = link.flow(from, to, how);
    return { lost, bare: from.client.devices.sent };
  };
  const assertTurnsBare = (from, to, family = 6) => {
    assert.equal(flow(from, to, { family, count: 20 }).lost, 0);
    assert.deepEqual(flow(from, to, { family }), ALL_BARE);
  };
  const [a, b, c] = link.addPods();
  return { link, flow, assertTurnsBare, a, b, c };
}

for (const [name, options] of Object.entries({
  AERO: {},
  signed: { authentication: "required" },
  OMNI: { omni: {}, authentication: "required" },
})) {
  test(`${name}: a flow turns bare in each direction and family with no loss, and nothing is left when it ends`, () => {
    const { link, assertTurnsBare, a, b } = start(options);
    for (const family of [4, 6]) {
      assertTurnsBare(a, b, family);
      assertTurnsBare(b, a, family);
    }
    const path = a.client.pathTo(b.client);
    assert.ok(a.client.role.sendsBare({ source: a[6], destination: b[6] }, path));
    link.net.run(60_000);
    for (const { client } of [a, b])
      assert.deepEqual(client.devices.contents(), { allowed: [], confirmed: [] });
    assertTurnsBare(a, b);
  });

  test(`${name}: a neighbor of an earlier version gets only wrapped packets, until it is upgraded`, () => {
    const prepare = ({ clients }) => (clients[1].devices.isKnown = false);
    const { flow, assertTurnsBare, a, b } = start({ ...options, prepare });
    assert.deepEqual(flow(a, b, { count: 500 }), { lost: 0, bare: 0 });
    b.client.devices.isKnown = true;
    b.client.restart({ keepTable: true });
    flow(a, b, { count: 500 });
    assertTurnsBare(a, b);
  });

  test(`${name}: after a neighbor's rollback, a flow is wrapped again`, () => {
    const { flow, assertTurnsBare, a, b } = start(options);
    assertTurnsBare(a, b);
    assertTurnsBare(b, a);
    b.client.devices.isKnown = false;
    b.client.restart({ keepTable: true });
    const { lost } = flow(a, b, { count: 500 });
    assert.ok(lost * 10 <= (options.authentication ? 200 : ASK_INTERVAL_MS), `${lost} were lost`);
    assert.deepEqual(flow(a, b), { lost: 0, bare: 0 });
  });
}

test("many sources are all confirmed, and then cost one question at a time", () => {
  const { link, flow, a, b } = start();
  const pods = Array.from({ length: 2 * MAX_BARE_SOURCES + 1 }, () => link.addPod(a.client));
  for (const pod of pods) flow(pod, b, { count: 5 });
  for (const pod of pods) assert.deepEqual(flow(pod, b), ALL_BARE);
  const { datagrams } = link.net.capture(isAboutSources);
  link.net.run(3 * ASK_INTERVAL_MS);
  assert.equal(datagrams.length, 2 * 3);
});

test("a restarted Client takes over its bare flows, with no Server", () => {
  const { link, flow, assertTurnsBare, a, b } = start();
  assertTurnsBare(a, b);
  for (const server of link.servers) server.kill();
  for (const { client } of [a, b]) {
    const meanwhile = () => client.restart({ keepTable: true });
    assert.deepEqual(flow(a, b, { count: 500, meanwhile }), { lost: 0, bare: 500 });
  }
});

test("a restarted Client removes the entries that its table does not bear out", () => {
  const { link, assertTurnsBare, a, b } = start();
  assertTurnsBare(a, b);
  a.client.restart();
  link.net.run(100);
  assert.deepEqual(a.client.devices.contents(), { allowed: [], confirmed: [] });
});

test("a receiver that forgets a source says so, and is asked again if that is lost", () => {
  for (const isTold of [true, false]) {
    const { link, flow, assertTurnsBare, a, b } = start();
    assertTurnsBare(a, b);
    const meanwhile = () => {
      const { stop } = link.net.capture(isAboutSources, { lose: !isTold });
      const [{ prefix }] = a.delegations.filter((it) => it.prefix.length === 64);
      b.client.run(({ context }, now) =>
        context.step(now, () =>
          context.table.setRoute(now, { ...context.table.route(prefix), accept: false }),
        ),
      );
      stop();
    };
    const { lost } = flow(a, b, { count: 500, meanwhile });
    assert.ok(lost <= 2, `${lost} were lost`);
    assert.deepEqual(flow(a, b), ALL_BARE);
  }
});

test("a source that the receiver's device has lost is wrapped again, though nobody says so", () => {
  const { flow, assertTurnsBare, a, b } = start();
  assertTurnsBare(a, b);
  const { lost } = flow(a, b, { count: 500, meanwhile: () => b.client.devices.allowed.clear() });
  assert.ok(lost * 10 <= ASK_INTERVAL_MS, `${lost} were lost`);
  assert.deepEqual(flow(a, b), { lost: 0, bare: 0 });
});

test("when a claim moves, each bare packet reaches exactly one holder, and the prefix follows in both directions", () => {
  const { link, assertTurnsBare, a, b, c } = start({ clients: 3, authentication: "required" });
  const [first, second] = [0, 1].map(() => ({ ...link.newHolder(), claim: "vm" }));
  b.client.request(first);
  link.net.run(200);
  const old = podOf(b.client, first);
  for (const [from, to] of [
    [a, old],
    [old, a],
    [a, c],
  ])
    assertTurnsBare(from, to);

  const packets = Array.from({ length: 200 }, () => link.packet(a[6], old[6]));
  for (const [index, packet] of packets.entries()) {
    if (index === 20) c.client.request(second);
    a.client.send(packet);
    link.net.run(1);
  }
  link.net.run(50);
  const got = ({ client }, packet, mark) =>
    mark.repeat(client.delivered.filter((it) => it.equals(packet)).length);
  assert.match(
    packets.map((packet) => got(b, packet, "o") + got(c, packet, "n") || "-").join(""),
    /^(?=.{200}$)o+n+$/,
  );
  const heir = podOf(c.client, second);
  // A source asks for one destination at most once a second.
  link.net.run(1_000);
  assertTurnsBare(a, heir);
  assertTurnsBare(heir, a);
  assert.ok(!a.client.devices.isAllowed(a.client.pathTo(b.client) ?? {}, { address: old[6] }));
});

test("when the bare path of an underlay fails, another takes its place", () => {
  const prepare = ({ clients: [, second] }) =>
    second.setUnderlays([
      { id: 0, addresses: [second.endpoint.address], preferences: [{ dscp: 0, preference: 3 }] },
      { id: 1, addresses: [parseAddress("192.0.2.99")], preferences: [{ dscp: 0, preference: 1 }] },
    ]);
  const { link, flow, assertTurnsBare, a, b } = start({ authentication: "required", prepare });
  assertTurnsBare(a, b);
  assert.equal(flow(b, a, { count: 100 }).lost, 0);
  const { peer } = a.client.pathTo(b.client);
  link.net.intercept(({ from, to }) => a.client.isAt(from) && to.address === peer.address);
  flow(a, b, { count: 2_000 });
  assert.notEqual(a.client.pathTo(b.client).peer.address, peer.address);
  assert.deepEqual(flow(a, b), ALL_BARE);
  assert.equal(flow(b, a).lost, 0);
});

test("whatever is lost or reordered, no source is sent bare before the receiver takes it", () => {
  for (let seed = 1; seed <= 10; seed++) {
    const { link, flow, a, b, c } = start({ seed, clients: 3 });
    Object.assign(link.net, { loss: 0.1, duplication: 0.1, jitterMs: 30 });
    const pods = [a, b, c, ...link.addPods()];
    const pick = () => pods[Math.floor(link.net.random() * pods.length)];
    for (let round = 0; round < 30; round++) {
      const [from, to] = [pick(), pick()];
      if (from.client !== to.client) flow(from, to, { count: 20, family: round % 2 ? 4 : 6 });
      link.net.run(link.net.random() * 8_000);
    }
    for (const { devices } of link.clients) assert.equal(devices.refused, 0, `seed ${seed}`);
  }
});

test("a list of sources survives the wire, and any other bytes are refused or read the same again", () => {
  const prefix = fc.tuple(fc.bigInt(0n, 2n ** 128n - 1n), fc.nat(128)).map((it) => prefixOf(...it));
  const source = fc.record({ prefix, isTaken: fc.boolean() }, { noNullPrototype: true });
  const roundTrip = (sources) => assert.deepEqual(parseBareSources(buildBareSources(sources)), sources);
  fc.assert(fc.property(fc.array(source, { maxLength: MAX_BARE_SOURCES }), roundTrip), { seed: 1 });
  const bytes = fc.nat(16).chain((n) => fc.uint8Array({ minLength: 18 * n, maxLength: 18 * n + 1 }));
  fc.assert(
    fc.property(bytes, (it) => roundTrip(parseBareSources(Buffer.from(it)) ?? [])),
    { seed: 1 },
  );
  assert.equal(parseBareSources(Buffer.from(`0140${"ff".repeat(16)}`, "hex")), undefined);
});
