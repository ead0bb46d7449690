import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { buildSeal } from "../../../../../link/wire/encap/formats/seal.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { buildTooBig, buildUnreachable } from "../../../../../link/wire/ip/icmp-error.ts";
import { buildIp, parseIp, parseQuotedIp } from "../../../../../link/wire/ip/ip.ts";
import { buildUdp } from "../../../../../link/wire/ip/udp.ts";
import { FORMATS, nameOf, secret } from "../../encap/formats.ts";
import { reassembler } from "../simulation/frames.ts";
import { INNER, innerPacket, Pair } from "./pair.ts";

const SEAL = { type: "seal", seal: { integrity: true }, secret };
const payloadOf = (pieces) => pieces.map(reassembler()).at(-1)?.packet.payload;

/** A router's error about the first `quoted` bytes of the last outer packet. */
function complain(pair, build, quoted = Infinity, change = (bytes) => bytes) {
  const packet = parseQuotedIp(change(Buffer.from(pair.ends[0].sent.at(-1))).subarray(0, quoted));
  pair.ends[0].delivered = [];
  pair.run(0, (now, tunnel) =>
    tunnel.hear(now, packet.family, parseIp(build(packet.destination, packet)).payload),
  );
  return pair.ends[0].delivered.map((error) => parseIp(error).payload);
}
const tooBig = (mtu) => (source, packet) => buildTooBig(source, mtu, false, packet);
const unreachable = (source, packet) => buildUnreachable(source, "address", packet);

for (const format of FORMATS) {
  test(`any packet up to its MTU crosses ${nameOf(format)}, however narrow the first hop`, () => {
    const cases = fc.record({
      outer: fc.constantFrom(4, 6),
      family: fc.constantFrom(4, 6),
      hop: fc.integer({ min: 576, max: 1500 }),
      size: fc.nat(9180),
      atomic: fc.boolean(),
    });
    fc.assert(
      fc.property(cases, ({ outer, family, hop, size, atomic }) => {
        const firstHopMtu = Math.max(hop, outer === 6 ? 1280 : 0);
        const pair = Object.assign(new Pair(format, { outer, firstHopMtu }), { pathMtu: firstHopMtu });
        const { mtu } = pair.ends[0].tunnel;
        const packet = innerPacket(family, size % 2 ? mtu - (size % 99) : 48 + (size % (mtu - 47)), {
          atomic,
        });
        assert.ok(mtu >= 1280);
        assert.deepEqual(payloadOf(pair.send(packet)), parseIp(packet).payload);
      }),
      { seed: 1, numRuns: 200 },
    );
  });
}

test("GUE's remote checksum is finished by the receiver, and a wrong one stays wrong", () => {
  const pair = new Pair({ type: "gue", gue: { remoteChecksum: true } });
  const header = { family: 6, source: INNER[6][0], destination: INNER[6][1], protocol: 17 };
  const good = innerPacket(6, 0, {
    protocol: 17,
    payload: buildUdp(header, { sourcePort: 1, destinationPort: 2, payload: Buffer.from("abc") }),
  });
  assert.deepEqual(pair.send(good), [good]);
  assert.notDeepEqual(pair.ends[0].sent[0].subarray(-good.length), good);
  const bad = Buffer.from(good).fill(0, good.length - 1);
  assert.deepEqual(pair.send(bad), [bad]);
});

test("inner fragmentation splits 1500 bytes in two, at random, and no faster than Identifications last", () => {
  const pair = new Pair({ type: "ip-in-udp", fragmentation: "inner" });
  const cuts = Array.from({ length: 20 }, () => pair.send(innerPacket(6, 1500)).map(({ length }) => length));
  assert.ok(
    cuts.every((cut) => cut.length === 2 && cut.every((length) => length >= 500 && length <= 1000)),
    `${cuts}`,
  );
  assert.ok(new Set(cuts.map(String)).size > 5);
  for (let i = 0; i < 1100; i++) pair.run(0, (now, tunnel) => tunnel.send(now, innerPacket(4, 1500)));
  assert.equal(pair.ends[0].drops.limit, 1100 - 1074);
});

test("RFC 2003 §3: a spent TTL, a loop, and a source or destination out of range are dropped", () => {
  const pair = new Pair({ type: "ip-in-ip" });
  const from = (source, destination = INNER[4][1]) =>
    buildIp({ family: 4, source, destination, protocol: 253, hopLimit: 9, trafficClass: 0 }, Buffer.alloc(8));
  const stray = parseAddress("203.0.113.1");
  for (const packet of [
    innerPacket(4, 40, { hopLimit: 0 }),
    from(pair.addresses[1]),
    from(stray),
    from(INNER[4][0], stray),
  ])
    assert.deepEqual(pair.send(packet), []);
  assert.deepEqual(
    pair.ends.map(({ drops }) => drops),
    [{ loop: 2 }, { forged_source: 1, no_route: 1 }],
  );
});

test("RFC 2003 §4 and §5: errors are relayed if they quote enough, and remembered if not", () => {
  const pair = new Pair({ type: "gre-in-udp" });
  const { tunnel } = pair.ends[0];
  pair.send(innerPacket(4, 1400));
  const [relayed] = complain(pair, tooBig(1400));
  assert.deepEqual([relayed[0], relayed[1], relayed.readUInt16BE(6), tunnel.mtu], [3, 4, 1368, 1368]);
  assert.deepEqual(
    complain(pair, unreachable).map((it) => it.toString("hex", 0, 2)),
    ["0301"],
  );

  assert.deepEqual(complain(pair, unreachable, 28), []);
  assert.equal(pair.send(innerPacket(6, 100)).length, 1);
  assert.equal(parseIp(pair.ends[0].delivered[0]).payload.toString("hex", 0, 2), "0103");
  pair.net.run(600_000);
  pair.ends[0].delivered = [];
  pair.send(innerPacket(6, 100));
  assert.deepEqual([pair.ends[0].delivered, tunnel.mtu], [[], 1468]);
});

for (const [what, format, options, at] of [
  ["SEAL's Identification", SEAL, {}, 40 + 8 + 4],
  ["the SEAL option", { type: "gue" }, { sealOption: 0x1e }, 40 + 16 + 8 + 4 + 30],
]) {
  test(`${what} tells a forged error from a true one`, () => {
    const pair = new Pair(format, { outer: 6, ...options });
    for (let i = 0; i < 2; i++) pair.send(innerPacket(6, 1300));
    const { tunnel } = pair.ends[0];
    const before = tunnel.mtu;
    complain(pair, tooBig(1400), Infinity, (bytes) => bytes.fill(bytes[at] ^ 0x80, at, at + 1));
    assert.equal(tunnel.mtu, before);
    complain(pair, tooBig(1400));
    assert.equal(tunnel.mtu, before - 100);
  });
}

test("SEAL finds the MTU of a path that sends no ICMP, fragments the outer packet below 1280, and finds it grown again", () => {
  const pair = new Pair(SEAL);
  for (const [pathMtu, mtu] of [
    [1400, 1360],
    [600, 1280],
    [1500, 1460],
  ]) {
    pair.pathMtu = pathMtu;
    pair.send(innerPacket(6, 100));
    pair.net.run(31_000);
    assert.equal(pair.ends[0].tunnel.mtu, mtu);
    assert.equal(pair.send(innerPacket(6, mtu)).length, 1);
    pair.net.run(31_000);
  }
});

test("SEAL drops a replay, but hears a sender that has restarted; and it nests no deeper than it may", () => {
  const pair = new Pair(SEAL);
  pair.send(innerPacket(4, 100));
  pair.arrive(1, pair.ends[0].sent[0]);
  assert.deepEqual(pair.ends[1].drops, { replayed: 1 });
  pair.restart(0);
  assert.equal(pair.send(innerPacket(4, 100)).length, 1);

  const nested = (level) => {
    const seal = buildSeal({ nextHeader: 4, prefixLength: 32, linkId: 0, level }, innerPacket(4, 40));
    const header = { family: 4, source: INNER[4][0], destination: INNER[4][1], protocol: 17 };
    return innerPacket(4, 0, {
      protocol: 17,
      payload: buildUdp(header, { sourcePort: 1, destinationPort: 1021, payload: seal }),
    });
  };
  assert.deepEqual(
    [1, 0].map((level) => pair.send(nested(level)).length),
    [1, 0],
  );
  assert.equal(pair.ends[0].sent.at(-1)[28 + 3] & 7, 0);
});

test("the health check goes down in three rounds, and the breaker trips on loss and not on an outage", () => {
  const [source, destination] = INNER[4];
  const healthCheck = {
    source,
    destination,
    intervalMs: 100,
    circuitBreaker: { lossPercent: 20, holdSeconds: 5 },
  };
  const pair = new Pair({ type: "mpls-in-udp" }, { healthCheck });
  pair.onDeliver = (_, { protocol, payload }) => {
    const reply = Buffer.from(payload).fill(0, 0, 1);
    reply.writeUInt16BE((payload.readUInt16BE(2) + 0x0800) % 0xffff, 2);
    if (protocol === 1) pair.run(0, (now, tunnel) => tunnel.hear(now, 4, reply));
  };
  const after = (ms, loses) => {
    pair.loses = loses;
    pair.net.run(ms);
    return pair.ends[0].tunnel.health;
  };
  let count = 0;
  assert.deepEqual(
    [after(500, () => false), after(500, () => true), after(3000, () => false)],
    ["up", "down", "up"],
  );
  assert.deepEqual(
    [after(5000, () => count++ % 10 === 0), after(2000, () => count++ % 2 === 0)],
    ["up", "tripped"],
  );
  assert.ok(!pair.send(innerPacket(4, 40)).some(({ length }) => length === 40));
  assert.deepEqual(pair.ends[0].drops, { circuit_open: 1 });
  assert.equal(
    after(5000, () => false),
    "up",
  );
});

test("a VET host learns its prefix and routes, and may send only from the address that names it", () => {
  const prefix = parsePrefix("2001:db8:200::/64");
  const pair = new Pair(SEAL, {
    far: { far: { kind: "hosts", locators: parsePrefix("192.0.2.0/24"), prefix } },
  });
  pair.identities[0].far = { kind: "routers", addresses: [pair.addresses[1]] };
  pair.restart(0);
  pair.net.run(10);
  assert.deepEqual(pair.ends[0].tunnel.advertised, { prefix, routes: [parsePrefix("fd00::/8")] });
  const packet = (source, destination) =>
    buildIp({ family: 6, source, destination, protocol: 253, hopLimit: 9, trafficClass: 0 }, Buffer.alloc(8));
  const [own, other] = ["2001:db8:200::5efe:192.0.2.1", "2001:db8:200::5efe:192.0.2.9"].map(parseAddress);
  assert.deepEqual(
    [own, other].map((source) => pair.send(packet(source, INNER[6][0])).length),
    [1, 0],
  );
  assert.equal(pair.send(packet(INNER[6][0], own), 1).length, 1);
});
