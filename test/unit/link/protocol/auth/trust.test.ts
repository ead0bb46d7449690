import assert from "node:assert/strict";
import { test } from "node:test";
import { judgeClock } from "../../../../../link/protocol/auth/clock.ts";
import { buildDhcp } from "../../../../../link/wire/dhcp/dhcpv6.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { buildNd } from "../../../../../link/wire/nd/nd.ts";
import { Link } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };
const STRANGER = { address: parseAddress("192.0.2.250"), port: 8061 };

function signedLink(options = {}) {
  const link = new Link({ authentication: "required", servers: 1, relays: 1, ...options });
  return [link, ...link.addPods()];
}

/** A Release of the pod's prefixes, as its Client sent it. It has not arrived. */
function heldRelease(link, { client, holder }) {
  const held = link.net.capture((datagram) => messageIn(datagram)?.type === "release", { lose: true });
  client.release(holder);
  link.net.run(1_000, () => held.datagrams.length > 0);
  client.kill();
  held.stop();
  return held.datagrams[0];
}

function dropsOf(link, node, datagram) {
  node.drops = {};
  link.net.deliver({ ...datagram, to: node.endpoint });
  link.net.run(20);
  return node.drops;
}

test("a signed link gives pods their prefixes and a direct path", () => {
  const [link, a, b] = signedLink();
  assert.deepEqual(link.flow(a, b), { lost: 0, relayed: 1, direct: 9 });
});

test("a Release that is unsigned, wrongly signed, for another or too old frees nothing, and is counted", () => {
  const [link, a, b] = signedLink({ servers: 2 });
  const { authenticator } = a.client.role;
  const release = heldRelease(link, a);
  const [server, other] = link.servers.toSorted((x) => (x.isAt(release.to) ? -1 : 1));
  const unsigned = buildDhcp(messageIn(release));
  assert.deepEqual(dropsOf(link, server, { ...release, payload: unsigned }), { unsigned: 1 });
  assert.deepEqual(dropsOf(link, other, release), { stale_epoch: 1 });
  const signed = { ...release, payload: authenticator.sign(unsigned, server.nodeId) };
  assert.deepEqual(dropsOf(link, other, signed), { wrong_receiver: 1 });

  a.client.keyring.own = b.client.keyring.own;
  a.client.restart();
  const forged = a.client.role.authenticator.sign(unsigned, server.nodeId);
  a.client.kill();
  link.net.run(20);
  assert.deepEqual(dropsOf(link, server, { ...release, payload: forged }), { bad_signature: 1 });

  link.net.run(31_000);
  for (const late of [release, signed]) assert.deepEqual(dropsOf(link, server, late), { expired: 1 });
  assert.ok(link.database.leases.has(a.holder.id));
});

test("a replayed message moves no endpoint, also after its receiver has restarted", () => {
  const [link, a, b] = signedLink();
  const [server] = link.servers;
  const probes = link.net.capture(({ from, to }) => a.client.isAt(from) && server.isAt(to));
  link.net.run(1_500);
  probes.stop();
  const copy = { ...probes.datagrams[0], from: STRANGER };
  assert.deepEqual(dropsOf(link, server, copy), { replayed: 1 });
  server.restart({ keepTable: true });
  assert.ok(dropsOf(link, server, copy).stale_epoch > 0);
  assert.equal(server.table.neighborAt(STRANGER), undefined);
  assert.equal(link.flow(b, a).lost, 0);
});

test("a node's key cannot speak for another node's prefix", () => {
  const [link, a, b, c] = signedLink({ clients: 3 });
  const [server] = link.servers;
  const seen = link.net.capture((datagram) => messageIn(datagram)?.kind === "predirect");
  link.flow(a, b);
  const payload = c.client.role.authenticator.sign(buildNd(messageIn(seen.datagrams[0])), server.nodeId);
  for (const from of [c.client.endpoint, a.client.endpoint])
    assert.ok(
      Object.keys(dropsOf(link, server, { from, payload })).every((it) => /forged|replayed/.test(it)),
    );
  assert.equal(server.drops.replayed, 1);
  assert.equal(b.client.table.match(a[6]).route.neighbor, a.client.nodeId);
});

test("a Client whose enrolment is deleted is cut off within two seconds, its direct paths too", () => {
  const [link, a, b] = signedLink();
  link.flow(a, b);
  link.flow(b, a);
  link.trust.revoke(a.client);
  link.net.run(2_000);
  assert.equal(link.flow(a, b).lost, 10);
  assert.equal(link.flow(b, a).lost, 10);
  assert.deepEqual(link.serversOf(a), []);
  assert.ok(link.servers[0].drops.unknown_sender > 0);
});

test("a Client that is enrolled anew is back within two seconds, and its old key is worth nothing", () => {
  const [link, a, b] = signedLink({ routeOptimization: "none" });
  const renew = () => {
    link.trust.revoke(a.client);
    link.trust.enrol(a.client);
  };
  const stolen = a.client.keyring.own;
  assert.ok(link.outage(b, a, renew) <= 2_000);
  assert.equal(link.serversOf(a).length, 1);
  a.client.keyring.own = stolen;
  link.net.run(13_000);
  assert.equal(a.client.role.servers()[0].state, "down");
});

test("a neighbor that was revoked while a Client was down is dropped a minute after its return", () => {
  const [link, a, b] = signedLink();
  link.flow(a, b);
  const packet = () => ({ from: a.client.endpoint, payload: link.packet(a[6], b[6]) });
  a.client.kill();
  link.trust.revoke(a.client);
  b.client.restart({ keepTable: true });
  for (let second = 0; second < 63; second++) {
    dropsOf(link, b.client, packet());
    link.net.run(1_000);
  }
  assert.deepEqual(dropsOf(link, b.client, packet()), { unknown_neighbor: 1 });
});

test("either Client of a signed link can restart, and a flow loses nothing and is direct afterwards", () => {
  const [link, a, b] = signedLink();
  link.flow(a, b);
  for (const { client } of [a, b]) {
    assert.equal(
      link.outage(a, b, () => client.restart({ keepTable: true })),
      0,
    );
    assert.deepEqual(link.flow(a, b), ALL_DIRECT);
  }
});

test("a node's key and the link's key rotate, and a direct flow never leaves its path", () => {
  const [link, a, b] = signedLink();
  link.flow(a, b);
  const { trust } = link;
  const [nodeKey, linkKey] = [trust.newKey(), trust.newKey()];
  const entry = trust.directory.get(b.client.nodeId);
  const infraNodes = [...link.servers, ...link.relays];
  const steps = [
    () => entry.keys.push(nodeKey.publicKey),
    () => Object.assign(b.client.keyring.own, { next: nodeKey.publicKey }),
    () => Object.assign(b.client.keyring, { own: { current: nodeKey } }),
    () => entry.keys.shift(),
    () => trust.publish([trust.key, linkKey].map(({ publicKey }) => publicKey.text)),
    () => infraNodes.map(({ keyring }) => Object.assign(keyring, { own: { current: linkKey } })),
    () => trust.publish([linkKey.publicKey.text]),
  ];
  for (const node of link.nodes) node.drops = {};
  for (const meanwhile of steps)
    assert.deepEqual(link.flow(a, b, { count: 20, gapMs: 100, meanwhile }), {
      lost: 0,
      relayed: 0,
      direct: 20,
    });
  for (const { drops } of link.nodes) assert.deepEqual(drops, {});
});

for (const [offsetMs, words] of [
  [120_000, /about 120 s ahead of that of its Server/],
  [-45_000, /about 45 s behind that of its Server/],
]) {
  test(`a Client whose clock is off by ${offsetMs} ms can tell, and works again once it is right`, () => {
    const link = new Link({
      authentication: "required",
      prepare: ({ clients }) => Object.assign(clients[0], { clockOffsetMs: offsetMs }),
    });
    const [client] = link.clients;
    const verdict = () =>
      judgeClock(client.role.authenticator.clockOffsetMs(link.servers[0].nodeId), "its Server");
    link.net.run(2_000);
    assert.match(verdict(), words);
    assert.ok(link.servers[0].drops.expired > 0);
    client.clockOffsetMs = 0;
    client.restart();
    link.net.run(2_000);
    assert.equal(verdict(), undefined);
    link.addPod(client);
  });
}

test("a link whose mode is optional takes a Client that cannot sign yet", () => {
  const [link, a, b] = signedLink({
    authentication: "optional",
    prepare: ({ clients }) => Object.assign(clients[0].keyring, { own: undefined }),
  });
  assert.deepEqual(link.flow(a, b), { lost: 0, relayed: 1, direct: 9 });
});
