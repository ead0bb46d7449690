import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { linkLocalOf } from "../../../../cni/agent/host/routing/plan.ts";
import { findFree, isFree } from "../../../../cni/subnet/carving.ts";
import { LEASE_SECONDS, MAX_ASSOCIATIONS, MAX_BINDINGS } from "../../../../cni/subnet/delegator.ts";
import {
  ADVERTISEMENT_INTERVAL_MS,
  MAX_HOSTS,
  MAX_MESSAGES_PER_SECOND,
  NOTHING_LEARNED,
  Router,
} from "../../../../cni/subnet/router.ts";
import {
  ALL_DHCP_SERVERS,
  buildDhcp,
  buildDuid,
  parseDhcp,
  STATUS,
} from "../../../../link/wire/dhcp/dhcpv6.ts";
import {
  addressBytes,
  covers,
  formatAddress,
  formatPrefix,
  overlaps,
  parseAddress,
  parsePrefix,
  prefixOf,
} from "../../../../link/wire/ip/address.ts";
import { pseudoHeaderSum } from "../../../../link/wire/ip/checksum.ts";
import { icmpChecksum } from "../../../../link/wire/ip/icmp.ts";
import { buildIp, parseIp } from "../../../../link/wire/ip/ip.ts";

const HOLDER = "ab".repeat(16);
const SERVER = buildDuid(Buffer.from(HOLDER, "hex"));
const macOf = (client) => Buffer.of(0x0a, 0, 0, 0, client >> 8, client & 0xff);

function association(id, ...cidrs) {
  const prefixes = cidrs.map((it) => ({ prefix: parsePrefix(it), preferredSeconds: 0, validSeconds: 0 }));
  return { id, renewSeconds: 0, rebindSeconds: 0, prefixes };
}

function dhcp(client, type, cidrs = [], more = {}) {
  return buildDhcp({
    source: linkLocalOf(macOf(client)),
    destination: ALL_DHCP_SERVERS,
    type,
    transaction: 7,
    clientId: Buffer.from(`client ${client}`),
    serverId: type === "solicit" || type === "rebind" ? undefined : SERVER,
    associations: [association(1, ...cidrs)],
    aero: {},
    ...more,
  });
}

function icmp(source, body, hopLimit = 255) {
  const header = {
    family: 6,
    source: parseAddress(source),
    destination: parseAddress("ff02::2"),
    protocol: 58,
  };
  body.writeUInt16BE(icmpChecksum(header, body), 2);
  return buildIp({ ...header, hopLimit, trafficClass: 0 }, body);
}

const solicitation = (source, options = [], hopLimit?) =>
  icmp(source, Buffer.of(133, 0, 0, 0, 0, 0, 0, 0, ...options), hopLimit);
const probe = (target) =>
  icmp("::", Buffer.of(135, 0, 0, 0, 0, 0, 0, 0, ...addressBytes(parseAddress(target))));

/** A router whose clock moves just enough to stay within the rate limit. */
class Bench {
  now = 0;
  router: Router;

  constructor(cidr, restored = NOTHING_LEARNED) {
    const options = { holderId: HOLDER, prefix: parsePrefix(cidr), podMac: macOf(0), mtu: 1400 };
    this.router = new Router({ ...options, random: () => 0.5 }, 0, restored);
  }

  send(packet, client = 1) {
    this.now += 1000 / MAX_MESSAGES_PER_SECOND;
    return this.router.receive(this.now, { mac: macOf(client), packet });
  }

  ask(client, ...message) {
    const { frame } = this.send(dhcp(client, ...message), client);
    assert.deepEqual(frame.mac, macOf(client));
    assert.ok(frame.packet.length <= 1280);
    return parseDhcp(parseIp(frame.packet));
  }

  /** The prefix that the answer grants, or why there is none. */
  get(client, ...message) {
    const [{ prefixes, status }] = this.ask(client, ...message).associations;
    return status?.text ?? formatPrefix(prefixes[0].prefix);
  }

  routes() {
    return this.router
      .routes()
      .map((it) => `${formatPrefix(it.destination)} ${it.gateway ? formatAddress(it.gateway) : "on-link"}`);
  }
}

test("a solicitation gets the first /64, the MTU and the router's MAC", () => {
  const { frame } = new Bench("fd00:0:0:100::/56").send(solicitation("fe80::5"));
  const answer = parseIp(frame.packet);
  assert.deepEqual([answer.source, answer.destination].map(formatAddress), ["fe80::1", "fe80::5"]);
  assert.deepEqual([frame.mac, answer.hopLimit, icmpChecksum(answer, answer.payload)], [macOf(1), 255, 0]);
  const expected = `0000 2328 00000000 00000000  0101 02ae00000001  0501 0000 00000578
    0304 40 40 00015180 00003840 00000000 fd000000000001000000000000000000`;
  assert.equal(answer.payload.toString("hex", 4), expected.replaceAll(/\s/g, ""));
});

test("advertisements go to all nodes at once, and then at intervals", () => {
  const { router } = new Bench("fd00::/64");
  const { min, max } = ADVERTISEMENT_INTERVAL_MS;
  assert.equal(formatAddress(parseIp(router.tick(0).packet).destination), "ff02::1");
  assert.equal(router.tick(min - 1), undefined);
  assert.equal(router.tick(max).mac.toString("hex"), "333300000001");
});

test("an offer binds nothing, a Request or Rapid Commit does, and a Release or time ends it", () => {
  const bench = new Bench("fd00::/56");
  const idle = ["fd00::1/128 fe80::800:ff:fe00:0", "fd00::/64 on-link"];
  assert.equal(bench.ask(1, "solicit").type, "advertise");
  assert.deepEqual(bench.routes(), idle);
  assert.equal(bench.get(1, "request", ["fd00:0:0:1::/64"]), "fd00:0:0:1::/64");
  const rapid = bench.ask(2, "solicit", [], { rapidCommit: true });
  assert.deepEqual([rapid.type, rapid.rapidCommit], ["reply", true]);
  assert.deepEqual(bench.routes().slice(1, 3), [
    "fd00:0:0:1::/64 fe80::800:ff:fe00:1",
    "fd00:0:0:2::/64 fe80::800:ff:fe00:2",
  ]);

  assert.equal(bench.ask(3, "release", ["fd00:0:0:1::/64"]).associations[0].status.code, STATUS.noBinding);
  assert.equal(bench.ask(1, "release", ["fd00:0:0:1::/64"]).status.code, STATUS.success);
  bench.now += LEASE_SECONDS * 900;
  bench.ask(2, "renew", ["fd00:0:0:2::/64"]);
  bench.router.tick(bench.now + LEASE_SECONDS * 900);
  assert.equal(bench.routes().length, 3);
  bench.router.tick(bench.now + LEASE_SECONDS * 1000);
  assert.deepEqual(bench.routes(), idle);
});

test("a hint gets its length, or the nearest that is left", () => {
  const bench = new Bench("fd00::/60");
  assert.equal(bench.get(1, "request", ["::/62"]), "fd00:0:0:4::/62");
  assert.equal(bench.get(2, "request", ["::/48"]), "fd00:0:0:8::/61");
  assert.equal(bench.get(3, "request", ["::/80"]), "fd00:0:0:1::/64");
  assert.equal(bench.get(3, "request", ["::/63"]), "fd00:0:0:2::/63");
  assert.equal(bench.get(4, "request", ["::/60"]), "fd00:0:0:1::/64");
  assert.equal(bench.get(5, "solicit"), "all of the pod's prefix fd00::/60 is in use");
});

test("a lone /64 is delegated whole, and the pod and its guests keep their addresses", () => {
  const bench = new Bench("fd00::/64");
  for (const target of ["fd00::77", "fd00::1", "fe80::77", "fd01::77"]) bench.send(probe(target));
  assert.equal(bench.get(1, "request"), "fd00::/64");
  assert.deepEqual(bench.routes(), [
    "fd00::1/128 fe80::800:ff:fe00:0",
    "fd00::/64 fe80::800:ff:fe00:1",
    "fd00::77/128 on-link",
  ]);
  assert.equal(bench.ask(2, "request").associations[0].status.code, STATUS.noPrefixAvail);
});

test("a client keeps its prefix under a new DUID, or at a new address", () => {
  const bench = new Bench("fd00::/64");
  const clientId = Buffer.from("restarted");
  bench.ask(1, "request");
  assert.equal(bench.get(1, "request", [], { clientId }), "fd00::/64");
  assert.equal(bench.get(2, "rebind", ["fd00::/64"], { clientId }), "fd00::/64");
  assert.equal(bench.routes()[1], "fd00::/64 fe80::800:ff:fe00:2");
});

test("a Renew restores a forgotten prefix, and withdraws one that is another's or foreign", () => {
  const bench = new Bench("fd00::/56");
  assert.equal(bench.get(1, "renew", ["fd00:0:0:40::/60"]), "fd00:0:0:40::/60");
  for (const cidr of ["fd00:0:0:41::/64", "fd00::/64", "fd99::/64"]) {
    const [{ prefixes }] = bench.ask(2, "rebind", [cidr]).associations;
    assert.deepEqual(
      prefixes.map((it) => `${formatPrefix(it.prefix)} ${it.validSeconds}`),
      [`fd00:0:0:1::/64 ${LEASE_SECONDS}`, `${cidr} 0`],
    );
  }
});

test("a checksum that was left to the network card is accepted", () => {
  const packet = parseIp(dhcp(1, "solicit"));
  packet.payload.writeUInt16BE(pseudoHeaderSum(packet, packet.payload.length), 6);
  assert.equal(new Bench("fd00::/64").send(packet.bytes).kind, "answer");
});

test("what a server must not answer is dropped with its reason", () => {
  const bench = new Bench("fd00::/56");
  const many = Array.from({ length: MAX_ASSOCIATIONS + 1 }, (_, id) => association(id));
  const from = (address) => dhcp(1, "request", [], { source: parseAddress(address) });
  for (const [reason, ...packets] of [
    ["unexpected", dhcp(1, "reply"), dhcp(1, "solicit", [], { serverId: SERVER })],
    [
      "unexpected",
      dhcp(1, "renew", [], { serverId: undefined }),
      dhcp(1, "request", [], { serverId: macOf(1) }),
    ],
    ["forged_source", from("fe80::1"), from("fe80::"), from("fd00::5"), from("::")],
    ["unsupported", ...[[], many].map((associations) => dhcp(1, "solicit", [], { associations }))],
    ["malformed", dhcp(1, "request", [], { associations: [association(1), association(1)] })],
    ["malformed", dhcp(1, "request", [], { clientId: Buffer.alloc(131) })],
    ["malformed", solicitation("fe80::5", [], 254), solicitation("fe80::5", [1, 0, 0, 0, 0, 0, 0, 0])],
    ["malformed", solicitation("::", [1, 1, ...macOf(1)])],
    ["bad_checksum", solicitation("fe80::5").fill(1, 47)],
  ]) {
    for (const packet of packets) assert.deepEqual(bench.send(packet), { kind: "drop", reason });
  }
  assert.deepEqual(bench.router.state(), NOTHING_LEARNED);
});

test("messages, delegations, hosts and answers are limited", () => {
  const large = new Bench("fd00:1111:2222::/48");
  const flood = Array.from({ length: 3 * MAX_MESSAGES_PER_SECOND }, () =>
    large.router.receive(0, { mac: macOf(1), packet: solicitation("fe80::5") }),
  );
  assert.equal(flood.filter(({ reason }) => reason === "limit").length, 2 * MAX_MESSAGES_PER_SECOND);

  for (let client = 1; client <= MAX_BINDINGS; client++) large.ask(client, "request");
  assert.equal(large.get(999, "request"), `a pod can have at most ${MAX_BINDINGS} delegations`);
  assert.equal(large.get(1, "renew"), "fd00:1111:2222:1::/64");
  const foreign = Array.from({ length: 8 }, (_, i) => `fd99:${i}::/64`);
  const associations = Array.from({ length: MAX_ASSOCIATIONS }, (_, id) => association(id, ...foreign));
  large.ask(999, "renew", [], { associations, clientId: Buffer.alloc(130) });

  const small = new Bench("fd00::/64");
  for (let host = 2; host <= MAX_HOSTS + 2; host++) small.send(probe(`fd00::${host}`));
  assert.deepEqual(
    [small.router.state().hosts.length, small.router.state().hosts[0]],
    [MAX_HOSTS, parseAddress("fd00::3")],
  );
});

const near = fc
  .tuple(fc.bigInt(0n, 31n), fc.integer({ min: 58, max: 66 }))
  .map(([subnet, length]) => prefixOf(parseAddress("fd00::") + (subnet << 64n), length));
const message = fc.tuple(
  fc.integer({ min: 0, max: 5 }),
  fc.constantFrom("solicit", "request", "renew", "rebind", "release"),
  fc.array(
    fc.oneof(
      near.map(formatPrefix),
      fc.nat(128).map((length) => `::/${length}`),
    ),
    { maxLength: 3 },
  ),
  fc.record({ rapidCommit: fc.boolean() }),
);

function assertSound(router, cidr) {
  const whole = parsePrefix(cidr);
  const prefixes = router.state().bindings.map(({ prefix }) => prefix);
  for (const [index, prefix] of prefixes.entries()) {
    assert.ok(!prefixes.slice(index + 1).some((other) => overlaps(prefix, other)));
    assert.ok(whole.length === 64 || prefix.address !== whole.address);
  }
  const destinations = router.routes().map(({ destination }) => destination);
  assert.ok(destinations.every((it) => covers(whole, it)));
  assert.equal(new Set(destinations.map(formatPrefix)).size, destinations.length);
}

test("whatever clients ask, grants are routed, disjoint and within the pod's prefix, and outlast a restart", () => {
  const cidrs = fc.constantFrom("fd00::/60", "fd00::/63", "fd00::/64");
  const property = fc.property(cidrs, fc.array(message, { maxLength: 30, size: "max" }), (cidr, messages) => {
    const bench = new Bench(cidr);
    for (const [client, ...rest] of messages) {
      const ofOthers = () =>
        bench.router.state().bindings.filter(({ via }) => via !== linkLocalOf(macOf(client)));
      const before = ofOthers();
      const { type, associations } = bench.ask(client, ...rest);
      assert.deepEqual(ofOthers(), before);
      assertSound(bench.router, cidr);
      for (const { prefix, validSeconds } of associations.flatMap(({ prefixes }) => prefixes)) {
        const route = `${formatPrefix(prefix)} ${formatAddress(linkLocalOf(macOf(client)))}`;
        if (type === "reply") assert.equal(bench.routes().includes(route), validSeconds > 0);
      }
    }
    assert.deepEqual(new Bench(cidr, bench.router.state()).routes(), bench.routes());
    assert.deepEqual(new Bench("fd99::/60", bench.router.state()).router.state(), NOTHING_LEARNED);
  });
  fc.assert(property, { seed: 4 });
});

test("the search for a free prefix agrees with trying every one", () => {
  const whole = parsePrefix("fd00::/60");
  const every = [60, 61, 62, 63, 64].flatMap((length) =>
    Array.from({ length: 16 }, (_, i) => prefixOf(whole.address + (BigInt(i) << 64n), length)),
  );
  const property = fc.property(fc.array(near), fc.integer({ min: 1, max: 64 }), (wished, length) => {
    const taken = [];
    for (const prefix of wished) if (isFree(whole, taken, prefix)) taken.push(prefix);
    const expected = every.find((it) => it.length >= length && isFree(whole, taken, it));
    assert.deepEqual(findFree(whole, taken, length), expected);
  });
  fc.assert(property, { seed: 4, numRuns: 500 });
});

test("damaged messages are answered or dropped, never fatal", () => {
  const bench = new Bench("fd00::/60");
  const samples = [
    dhcp(1, "request", ["fd00:0:0:4::/62"]),
    solicitation("fe80::5", [1, 1, ...macOf(1)]),
    probe("fd00::7"),
  ];
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 });
  const property = fc.property(fc.constantFrom(...samples), edits, fc.nat(20), (sample, changes, cut) => {
    const packet = parseIp(sample);
    const payload = Buffer.from(
      packet.payload.subarray(0, Math.max(8, packet.payload.length - (cut < 10 ? cut : 0))),
    );
    for (const [at, value] of changes) payload[at % payload.length] = value;
    // Checksums are made right, so that the damage gets past them.
    if (packet.protocol === 58) payload.writeUInt16BE(icmpChecksum(packet, payload.fill(0, 2, 4)), 2);
    else payload.writeUInt32BE(payload.length * 0x10000 + pseudoHeaderSum(packet, payload.length), 4);
    bench.send(buildIp(packet, payload));
    bench.send(sample.subarray(0, cut * 4));
    assertSound(bench.router, "fd00::/60");
  });
  fc.assert(property, { seed: 4, numRuns: 2000 });
});
