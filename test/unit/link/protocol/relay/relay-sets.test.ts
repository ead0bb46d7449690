import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";

const [IPV4, IPV6] = ["10.244.0.0/16", "fd00:aa::/40"].map(parsePrefix);
const SETS = [
  { set: 1, relays: [201, 202], prefixes: [IPV4] },
  { set: 2, relays: [203], prefixes: [IPV6] },
];
const SHARDED = { clients: 6, relays: 3, serversPerClient: 1, relaySets: SETS };

/** The ids of the Relays that carry a flow, which must lose nothing. */
function carriers(link, [a, b], family) {
  for (const relay of link.relays) relay.carried = {};
  assert.equal(link.flow(a, b, { family }).lost, 0);
  return link.relays.filter(({ carried }) => carried.forwarded).map(({ id }) => id);
}

function sharded(settings = { routeOptimization: "none" }) {
  const link = new Link({ ...SHARDED, ...settings });
  const pods = link.distantPods();
  link.net.run(1_000);
  return { link, pods };
}

test("each prefix's traffic takes its own set, and another of that set when its Relay is lost", () => {
  const { link, pods } = sharded();
  assert.deepEqual(carriers(link, pods, 6), [203]);
  const [first] = carriers(link, pods, 4);
  assert.ok(SETS[0].relays.includes(first));
  link.relays.find(({ id }) => id === first).kill();
  link.net.run(5_000);
  assert.deepEqual(
    carriers(link, pods, 4),
    SETS[0].relays.filter((id) => id !== first),
  );
});

for (const routeOptimization of ["direct", "server"]) {
  test(`with route optimization "${routeOptimization}", a flow still leaves the Relays`, () => {
    const { link, pods } = sharded({ routeOptimization });
    for (const family of [4, 6]) {
      assert.equal(link.flow(...pods, { family, count: 50 }).lost, 0);
      assert.deepEqual(carriers(link, pods, family), []);
    }
  });
}

test("the routes to the sets outlast a restart and a long silence, follow a change, and go with the sets", () => {
  const { link, pods } = sharded();
  for (const server of link.servers) server.restart({ keepTable: true });
  link.net.run(120_000);
  assert.deepEqual(carriers(link, pods, 6), [203]);
  link.configure({
    relaySets: [
      { set: 1, relays: [202, 203], prefixes: [IPV4] },
      { set: 2, relays: [201], prefixes: [IPV6] },
    ],
  });
  link.net.run(2_000);
  assert.deepEqual(carriers(link, pods, 6), [201]);
  link.configure({ relaySets: undefined });
  for (const { table } of link.servers)
    assert.deepEqual([table.route(IPV4), table.route(IPV6)], [undefined, undefined]);
  assert.equal(carriers(link, pods, 6).length, 1);
});

test("a Server sends nothing from one Relay to another, so a stale route makes no loop", () => {
  const { link, pods } = sharded();
  const server = pods[1].client.server;
  const stale = parsePrefix("10.244.200.1/32");
  const own = server.table.route(IPV4).neighbor;
  const other = link.relays.find(({ id, nodeId }) => SETS[0].relays.includes(id) && nodeId !== own);
  const payload = link.packet(pods[0][4], stale.address);
  server.drops = {};
  server.run((role, now) =>
    role.receive(now, { underlay: 0, peer: other.endpoint, payload, hopLimit: 64, trafficClass: 0 }),
  );
  assert.deepEqual(server.drops, { no_route: 1 });
});

test("a Relay with many routes moves them all from a lost Server, a part at a time", () => {
  const link = new Link({ relays: 1 });
  const [relay] = link.relays;
  const base = parseAddress("10.244.0.0");
  const prefixes = Array.from({ length: 5_000 }, (_, index) => ({
    address: base + BigInt(index),
    length: 128,
  }));
  for (const server of link.servers)
    for (const prefix of prefixes) relay.run((role, now) => role.route(now, server.id, prefix, 1));
  const [lost] = link.servers;
  const left = () => prefixes.filter((prefix) => relay.table.route(prefix).neighbor === lost.nodeId).length;
  const counts = new Set([left()]);
  lost.kill();
  for (let ms = 0; ms < 5_000 && !counts.has(0); ms++) {
    link.net.run(1);
    if (relay.role.context.monitor.isSilent(lost.nodeId)) counts.add(left());
  }
  assert.ok(counts.has(0) && counts.size > 3, [...counts].join());
});
