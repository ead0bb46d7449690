import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";
import { Nat } from "../simulation/nat.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };
const ALL_RELAYED = { lost: 0, relayed: 10, direct: 0 };
const KINDS = {
  no: undefined,
  "a port-preserving": {},
  "a port-changing": { port: 30_000 },
  "a randomising": { random: true },
};

/** Each Client is behind a NAT of the given kind. */
function natted(kinds, options = {}) {
  const nats = [];
  const prepare = ({ clients, net }) => {
    for (const [index, kind] of kinds.entries()) {
      nats[index] = kind && new Nat(net, parseAddress(`203.0.113.${index + 1}`), kind);
      if (kind) net.nats.set(clients[index].endpoint.address, nats[index]);
    }
  };
  const link = new Link({ authentication: "required", relays: 1, prepare, ...options });
  const [a, b] = link.addPods();
  return { link, a, b, nats };
}

for (const [one, other, expected] of [
  ["a port-preserving", "a port-preserving", ALL_DIRECT],
  ["a port-changing", "a port-changing", ALL_DIRECT],
  ["no", "a randomising", ALL_DIRECT],
  ["a randomising", "no", ALL_DIRECT],
  ["a randomising", "a port-preserving", ALL_RELAYED],
  ["a randomising", "a randomising", ALL_RELAYED],
]) {
  test(`from behind ${one} NAT to behind ${other} NAT, traffic is ${expected.direct ? "direct" : "relayed"}`, () => {
    const { link, a, b } = natted([KINDS[one], KINDS[other]]);
    assert.equal(link.flow(a, b, { count: 30, gapMs: 100 }).lost, 0);
    assert.deepEqual(link.flow(a, b), expected);
  });
}

test("an idle node stays reachable through a NAT that forgets, whatever the probe interval", () => {
  const { link, a, b } = natted([undefined, { random: true }], {
    probeIntervalMs: 60_000,
    routeOptimization: "none",
  });
  link.net.run(90_000);
  assert.deepEqual(link.flow(a, b), ALL_RELAYED);
});

test("the learned endpoint outlasts new settings, and a flushed NAT costs under a second", () => {
  const { link, a, b, nats } = natted([undefined, { random: true }], { routeOptimization: "none" });
  assert.equal(
    link.outage(a, b, () => link.configure({ mtu: 1400 })),
    0,
  );
  const outageMs = link.outage(a, b, () => nats[1].flush());
  assert.ok(outageMs > 0 && outageMs < 1_000, `${outageMs} ms`);
});

test("a direct path follows a NAT that changes its port", () => {
  const { link, a, b, nats } = natted([{}, { port: 30_000 }]);
  link.flow(a, b, { count: 30, gapMs: 100 });
  const change = () => Object.assign(nats[1], { port: 30_001 }).flush();
  assert.ok(link.outage(a, b, change) <= 2_000);
  assert.deepEqual(link.flow(a, b), ALL_DIRECT);
});

test("when the Server of a node behind a NAT stops, its traffic follows it to the other", () => {
  const { link, a, b } = natted([undefined, { random: true }], {
    serversPerClient: 1,
    routeOptimization: "none",
  });
  assert.ok(link.outage(a, b, () => b.client.server.kill()) <= 2_100);
  assert.deepEqual(link.flow(a, b), ALL_RELAYED);
});

test("an IPv4-only and an IPv6-only node talk through dual-stack Servers", () => {
  const prepare = ({ clients, servers }) => {
    clients[1].setUnderlays([{ id: 0, addresses: [parseAddress("2001:db8::2")] }]);
    for (const server of servers)
      server.setUnderlays([
        { id: 0, addresses: [server.endpoint.address, parseAddress(`2001:db8::${server.id}`)] },
      ]);
  };
  const link = new Link({ authentication: "required", prepare });
  const [a, b] = link.addPods();
  for (const family of [4, 6]) {
    assert.deepEqual(link.flow(a, b, { family, gapMs: 200, size: 1500 }), ALL_RELAYED);
    assert.deepEqual(link.flow(b, a, { family, gapMs: 200, size: 1500 }), ALL_RELAYED);
  }
});
