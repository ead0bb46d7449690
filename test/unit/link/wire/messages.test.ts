import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { aeroAddress } from "../../../../link/wire/aero/aero-address.ts";
import { buildFragments, parseAeroPayload } from "../../../../link/wire/aero/aero-header.ts";
import { parseControl } from "../../../../link/wire/aero/control.ts";
import { buildDhcp } from "../../../../link/wire/dhcp/dhcpv6.ts";
import { familyOf, fullLength, prefixOf, unspecified } from "../../../../link/wire/ip/address.ts";
import { buildUnreachable, deservesError } from "../../../../link/wire/ip/icmp-error.ts";
import { buildIp, inheritCongestion, PROTOCOL, parseIp } from "../../../../link/wire/ip/ip.ts";
import { buildNd } from "../../../../link/wire/nd/nd.ts";
import { mutate, mutations } from "./mutation.ts";

const check = (numRuns, ...property) => fc.assert(fc.property(...property), { seed: 1, numRuns });
const record = (fields, requiredKeys) => fc.record(fields, { requiredKeys, noNullPrototype: true });
const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength, size: "max" }).map(Buffer.from);
const word = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const ADDRESSES = {
  4: word.map((value) => unspecified(4) | BigInt(value)),
  6: fc.bigInt(0x2000n << 112n, (0x4000n << 112n) - 1n),
};
const address = fc.oneof(ADDRESSES[4], ADDRESSES[6]);
const linkLocal = address.map(aeroAddress);
const endpoint = record({ address, port: fc.nat(0xffff) });
const prefix = (longest) =>
  address.chain((base) =>
    fc
      .integer({ min: 3, max: longest[familyOf(base)] })
      .map((length) => prefixOf(base, fullLength(familyOf(base), length))),
  );
const link = {
  linkId: fc.nat(255),
  preferences: fc.array(record({ dscp: fc.nat(63), preference: fc.nat(3) }), { minLength: 1, maxLength: 64 }),
};

const header = fc.constantFrom(4, 6).chain((family) =>
  record({
    family: fc.constant(family),
    source: ADDRESSES[family],
    destination: ADDRESSES[family],
    protocol: fc.nat(255),
    hopLimit: fc.nat(255),
    trafficClass: fc.nat(255),
  }),
);
const dataPacket = fc.tuple(header, bytes(0, 60)).map(([fields, payload]) => buildIp(fields, payload));

const ndFields = {
  source: linkLocal,
  destination: linkLocal,
  target: linkLocal,
  options: record(
    {
      links: fc.array(record({ ...link, endpoint }), { minLength: 1, maxLength: 3 }),
      timestamp: fc.integer({ min: 0, max: 2 ** 44 }),
      nonce: fc.oneof(bytes(6, 6), bytes(14, 14)),
      generation: word,
      session: word,
      redirected: bytes(48, 48),
    },
    [],
  ),
};
const ndMessage = fc.oneof(
  record({ ...ndFields, kind: fc.constant("solicitation") }),
  record({ ...ndFields, kind: fc.constant("advertisement"), solicited: fc.boolean() }),
  record({
    ...ndFields,
    kind: fc.constantFrom("predirect", "redirect"),
    prefixLength: fc.nat(32),
    subject: address,
  }).map((message) => ({ ...message, target: aeroAddress(message.subject) })),
);

const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
const name = fc.stringMatching(/^[a-z0-9][a-z0-9.-]{0,20}$/);
const status = maybe(record({ code: fc.nat(0xffff), text: fc.string({ unit: "binary" }) }));
const leased = record({ prefix: prefix({ 4: 32, 6: 64 }), preferredSeconds: word, validSeconds: word });
const dhcpMessage = record({
  kind: fc.constant("dhcp"),
  source: linkLocal,
  destination: linkLocal,
  type: fc.constantFrom("solicit", "request", "renew", "rebind", "reply", "release"),
  transaction: fc.nat(2 ** 24 - 1),
  clientId: bytes(1, 22),
  serverId: maybe(bytes(1, 10)),
  elapsed: maybe(fc.nat(0xffff)),
  rapidCommit: fc.boolean(),
  status,
  associations: fc.array(
    record({
      id: word,
      renewSeconds: word,
      rebindSeconds: word,
      prefixes: fc.array(leased, { maxLength: 2 }),
      status,
    }),
    { maxLength: 2 },
  ),
  aero: record(
    {
      registration: record(link),
      registrationReply: record({
        linkId: fc.nat(255),
        observed: endpoint,
        servicePrefixes: fc.array(prefix({ 4: 24, 6: 56 }), { maxLength: 3 }),
      }),
      client: name,
      pod: record({ namespace: name, name, uid: name }),
      handover: fc.constant(true),
      session: word,
      generations: fc.array(word, { maxLength: 3 }),
    },
    [],
  ),
});

const unreachable = record({
  kind: fc.constant("unreachable"),
  cause: fc.constantFrom("address", "source"),
  quoted: dataPacket.map(parseIp),
});

function build(message) {
  if (message.kind === "dhcp") return buildDhcp(message);
  if (message.kind !== "unreachable") return buildNd(message);
  return buildUnreachable(unspecified(message.quoted.family), message.cause, message.quoted);
}

function parse(payload) {
  const packet = parseIp(payload);
  return packet.kind === "drop" ? packet : parseControl(packet);
}

for (const [kind, messages] of Object.entries({
  ND: ndMessage,
  DHCPv6: dhcpMessage,
  Unreachable: unreachable,
})) {
  test(`${kind} messages survive a round trip, with or without padding`, () => {
    check(200, messages, fc.nat(20), (message, padding) => {
      assert.deepEqual(parse(Buffer.concat([build(message), Buffer.alloc(padding)])), message);
    });
  });

  test(`a flipped bit in the body of ${kind} messages is noticed`, () => {
    check(100, messages, fc.nat(), fc.nat(7), (message, position, bit) => {
      const packet = parseIp(build(message));
      packet.payload[position % packet.payload.length] ^= 1 << bit;
      assert.equal(parseControl(packet).kind, "drop");
    });
  });

  test(`mutated ${kind} messages are dropped, or can be built and parsed again`, () => {
    const samples = fc.sample(messages, { seed: 1, numRuns: 50 }).map(build);
    const outcomes = { drop: 0, parsed: 0 };
    check(3_000, fc.constantFrom(...samples), mutations, (sample, edits) => {
      const message = parse(mutate(sample, edits));
      if (message?.kind === "drop") outcomes.drop++;
      if (!message || message.kind === "drop") return;
      outcomes.parsed++;
      assert.equal(parse(build(message)).kind, message.kind);
    });
    assert.ok(outcomes.drop > 300 && outcomes.parsed > 300, JSON.stringify(outcomes));
  });
}

test("random bytes make no parser throw, and none yields more than it was given", () => {
  const start = fc.constantFrom(0x08, 0x0a, 0x0c, 0x0e, 0x45, 0x4f, 0x60);
  check(2_000, start, bytes(0, 80), endpoint, (first, rest, peer) => {
    const payload = Buffer.concat([Buffer.from([first, 41]), rest]);
    parse(mutate(payload, []));
    for (const parsed of [parseAeroPayload(payload, peer, peer), parseIp(payload)]) {
      assert.ok(parsed.kind === "drop" || (parsed.data ?? parsed.bytes).length <= payload.length);
    }
  });
});

test("a nonce too long to echo with our own options is malformed", () => {
  const [source] = fc.sample(linkLocal, { seed: 1, numRuns: 1 });
  const probe = { kind: "solicitation", source, destination: source, target: source };
  assert.equal(parse(buildNd({ ...probe, options: { nonce: Buffer.alloc(1214) } })).reason, "malformed");
});

test("a status text is cut between characters", () => {
  const [message] = fc.sample(dhcpMessage, { seed: 1, numRuns: 1 });
  const { status } = parse(buildDhcp({ ...message, status: { code: 1, text: "€".repeat(200) } }));
  assert.equal(status.text, "€".repeat(170));
});

test("IP headers survive a round trip, and a packet cut short is malformed", () => {
  check(200, header, bytes(1, 60), (fields, payload) => {
    const packet = buildIp(fields, payload);
    assert.deepEqual(parseIp(packet), { kind: "ip", ...fields, bytes: packet, payload, ipv4Fragment: false });
    assert.equal(parseIp(packet.subarray(0, -1)).reason, "malformed");
  });
});

test("an IPv6 packet cannot pass for IPv4 by a mapped address", () => {
  check(20, header, ADDRESSES[4], (fields, source) => {
    assert.equal(parseIp(buildIp({ ...fields, family: 6, source }, Buffer.alloc(0))).reason, "malformed");
  });
});

test("only an ECN-capable packet inherits a congestion mark", () => {
  check(200, header, fc.nat(255), (fields, outer) => {
    const packet = parseIp(buildIp(fields, Buffer.alloc(4)));
    const marked = outer % 4 === 3 && fields.trafficClass % 4 !== 0;
    inheritCongestion(packet, outer);
    const trafficClass = fields.trafficClass | (marked ? 3 : 0);
    assert.deepEqual(packet.bytes, buildIp({ ...fields, trafficClass }, packet.payload));
  });
});

test("neither an error nor a later IPv4 fragment deserves an error", () => {
  check(50, unreachable, (message) => assert.equal(deservesError(parseIp(build(message))), false));
  check(50, header, fc.constantFrom(0, 0x2000, 0x2001, 0x0001), (fields, flagsAndOffset) => {
    const packet = buildIp({ ...fields, family: 4, protocol: PROTOCOL.udp }, Buffer.alloc(8));
    packet.writeUInt16BE(flagsAndOffset, 6);
    assert.equal(deservesError(parseIp(packet)), flagsAndOffset % 2 === 0);
  });
});

test("fragments are the fewest that fit, and join up to the packet", () => {
  const sizes = [fc.integer({ min: 20, max: 9180 }), fc.integer({ min: 200, max: 9000 })];
  check(300, ...sizes, word, endpoint, (size, maxBytes, identification, peer) => {
    const packet = Buffer.alloc(size, "`0123456789");
    const payloads = buildFragments(packet, identification, maxBytes);
    assert.equal(payloads.length, Math.ceil(size / (Math.floor(maxBytes / 8) * 8 - 8)));
    let offset = 0;
    for (const payload of payloads) {
      assert.ok(payload.length <= maxBytes);
      const data = packet.subarray(offset, offset + payload.length - 8);
      const more = payload !== payloads.at(-1);
      assert.deepEqual(parseAeroPayload(payload, peer, peer), {
        kind: "fragment",
        identification,
        offset,
        more,
        data,
      });
      offset += data.length;
    }
    assert.equal(offset, size);
  });
});
