import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { parseUnreachable } from "../../../../../link/wire/ip/icmp-error.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { buildNd } from "../../../../../link/wire/nd/nd.ts";
import { parseCarrier } from "../../../../../link/wire/omni/oal/carrier.ts";
import { asMember, Link } from "../simulation/link.ts";
import { copiesOf, join } from "../simulation/multicast.ts";
import { messageIn, Underlay } from "../simulation/underlay.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };

function sites(count, options = {}) {
  const net = new Underlay(1);
  const common = { net, authentication: "required", clients: 1, servers: 1, relays: 1, ...options };
  return Array.from({ length: count }, (_, site) => new Link({ ...common, site }));
}

/** Does for `link` what its Relays' sessions with `other` would. */
function admit(link, other, { transit = false, multicast = false, beyond = [] } = {}) {
  const prefixes = [other, ...beyond].flatMap(({ settings }) => settings.servicePrefixes);
  const clusterId = (link.relays[0].peers?.length ?? 0) + 1;
  const keys = new Map(other.relays.map(({ nodeId }) => [nodeId, { keys: [other.trust.key.publicKey] }]));
  for (const relay of link.relays) {
    const peer = {
      clusterId,
      identity: other.identity,
      transit,
      multicast,
      relays: other.relays.map(asMember),
      prefixes,
    };
    relay.peers = [...(relay.peers ?? []), peer];
    relay.keyring.setDirectory(other.identity, keys);
  }
  link.configure({ peerPrefixes: [...(link.settings.peerPrefixes ?? []), ...prefixes] });
  const offers = other.relays.map(({ id }) => ({ clusterId, relayId: id, generation: 0, hops: 1 }));
  for (const relay of link.relays) {
    for (const prefix of prefixes) relay.run((role, now) => role.peerRoute(now, prefix, offers));
  }
}

function pair(options) {
  const [one, two] = sites(2, options);
  admit(one, two);
  admit(two, one);
  one.net.run(1_500);
  return { one, two, a: one.addPods()[0], b: two.addPods()[0] };
}

function hub(transit) {
  const [left, middle, right] = sites(3);
  admit(left, middle, { beyond: [right] });
  admit(right, middle, { beyond: [left] });
  admit(middle, left, { transit: true });
  admit(middle, right, { transit });
  left.net.run(1_500);
  return { left, middle, a: left.addPods()[0], b: right.addPods()[0] };
}

test("pods of two clusters meet through both Relays, and then talk directly", () => {
  const { one, two, a, b } = pair();
  assert.deepEqual(one.flow(a, b, { gapMs: 30 }), { lost: 0, relayed: 1, direct: 9 });
  for (const { relays } of [one, two]) assert.equal(relays[0].carried.forwarded, 1);
  assert.equal(one.flow(b, a, { family: 4, size: 1500 }).lost, 0);
});

for (const [senderAsks, listenerAsks] of [
  [true, true],
  [true, false],
  [false, true],
  [false, false],
]) {
  test(`multicast crosses only if both clusters ask for it (sender: ${senderAsks}, listener: ${listenerAsks})`, () => {
    const [one, two] = sites(2, { multicast: { underlayNetworks: [], underlayPort: 8068 } });
    admit(one, two, { multicast: senderAsks });
    admit(two, one, { multicast: listenerAsks });
    one.net.run(1_500);
    const [[sender], [listener]] = [one.addPods(), two.addPods()];
    join(two, listener);
    assert.equal(copiesOf(one, sender, 100, two.clients)[0], senderAsks && listenerAsks ? 1 : 0);
    const crossed = one.relays[0].carried.forwarded ?? 0;
    assert.equal(crossed, senderAsks && listenerAsks ? 1 : 0);
  });
}

test("between OMNI clusters, the Relays nest each fragment in an OAL packet, and repeat a lost one", () => {
  const { one, two, a, b } = pair({ omni: {}, mtu: 9180, routeOptimization: "none" });
  const isNested = ({ from, to, payload }) =>
    one.relays[0].isAt(from) && two.relays[0].isAt(to) && parseCarrier(payload).nextHeader === 253;
  const { datagrams } = one.net.capture(isNested);
  one.net.intercept((datagram) => isNested(datagram) && datagrams.length === 3);
  assert.equal(one.flow(a, b, { size: 9180, count: 1, gapMs: 50 }).lost, 0);
  const inner = datagrams.map(({ payload }) => parseCarrier(parseCarrier(payload).data.subarray(0, -2)));
  assert.deepEqual(
    inner.map(({ ordinal }) => ordinal),
    [0, 1, 2, 3, 4, 5, 6, 2],
  );
  assert.deepEqual([inner[0].index, BigInt.asUintN(64, inner[0].destination)], [undefined, b[6] >> 64n]);
});

test("a hub joins its transit peers, whose nodes then leave it out", () => {
  const { left, middle, a, b } = hub(true);
  assert.equal(left.flow(a, b).lost, 0);
  const carried = middle.relays[0].carried.forwarded;
  assert.deepEqual(left.flow(a, b), ALL_DIRECT);
  assert.equal(middle.relays[0].carried.forwarded, carried);
});

test("a hub carries nothing to or from a peer that has no transit", () => {
  const { left, middle, a, b } = hub(false);
  assert.equal(left.flow(a, b).lost, 10);
  assert.equal(left.flow(b, a).lost, 10);
  assert.ok(middle.relays[0].drops.no_route >= 20);
});

test("a peer can neither send from our addresses, nor speak for them, nor use our gateway to the outside", () => {
  const { one, two, a, b } = pair({ clients: 2 });
  const [[ours], [theirs]] = [one.relays, two.relays];
  const neighbor = one.addPod(one.clients[1]);
  ours.outside = { gateway: { ...a.client.endpoint, nodeId: a.client.nodeId } };
  ours.configure();
  const seen = one.net.capture((datagram) => messageIn(datagram)?.kind === "predirect");
  one.flow(neighbor, a);
  const dropsOf = (payload) => {
    ours.drops = {};
    one.net.deliver({ from: theirs.endpoint, to: ours.endpoint, payload });
    one.net.run(5);
    return ours.drops;
  };
  const predirect = theirs.role.authenticator.sign(buildNd(messageIn(seen.datagrams.at(-1))), ours.nodeId);
  assert.deepEqual(dropsOf(predirect), { forged_source: 1 });
  assert.deepEqual(dropsOf(one.packet(neighbor[6], a[6])), { forged_source: 1 });
  assert.deepEqual(dropsOf(one.packet(b[6], parseAddress("2001:db8:ffff::9"))), { no_route: 1 });
});

test("an address that nobody in the peer's range holds gives Destination Unreachable", () => {
  const { one, a, b } = pair();
  a.client.send(one.packet(a[6], b[6] + (9n << 64n)));
  one.net.run(20);
  assert.deepEqual(
    a.client.delivered.map((bytes) => parseUnreachable(parseIp(bytes)).cause),
    ["address"],
  );
});

test("relayed traffic goes on within two seconds of the death of a peer's Relay", () => {
  const { one, two, a, b } = pair({ relays: 2, routeOptimization: "none" });
  one.flow(a, b);
  const busy = two.relays.find(({ carried }) => carried.forwarded);
  const outageMs = one.outage(a, b, () => busy.kill());
  assert.ok(outageMs > 0 && outageMs <= 2_000, `${outageMs} ms`);
});

test("the end of a peering ends its direct paths, and leaves nothing at the Relay", () => {
  const { one, a, b } = pair();
  one.flow(b, a);
  one.flow(a, b);
  const [relay] = one.relays;
  relay.peers = [];
  one.configure({ peerPrefixes: [] });
  assert.equal(one.flow(b, a).lost, 10);
  assert.equal(one.flow(a, b).lost, 10);
  assert.deepEqual(relay.table.clusterIds(), []);
  assert.deepEqual(
    relay.table.neighbors().map(({ id }) => id),
    [one.servers[0].nodeId],
  );
});
