import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { splitNdOptions } from "../../../../../link/wire/nd/nd-options.ts";
import { omniDialect } from "../../../../../link/wire/omni/dialect.ts";
import {
  answerDiscovery,
  buildDiscovery,
  parseDiscoveryAnswer,
} from "../../../../../link/wire/omni/messages/discovery.ts";
import { parseCarrier } from "../../../../../link/wire/omni/oal/carrier.ts";
import { fletcher, removeTrailer } from "../../../../../link/wire/omni/oal/checksum.ts";
import { buildOalPacket } from "../../../../../link/wire/omni/oal/oal-packet.ts";
import {
  buildOmniOptions,
  NO_SYNCHRONIZATION,
  parseOmniOptions,
} from "../../../../../link/wire/omni/options/option.ts";
import { buildSubOption, parseSubOption } from "../../../../../link/wire/omni/options/sub-options.ts";
import { defaultOmniSettings } from "../../../../../link/wire/omni/settings.ts";

const SEEDED = { seed: 47, numRuns: 300 };
const SETTINGS = defaultOmniSettings("link");
const bytes = (maxLength) => fc.uint8Array({ maxLength, size: "max" }).map((it) => Buffer.from(it));
const range = (most) => fc.tuple(fc.nat(most), fc.nat(most)).map((ends) => ends.sort((a, b) => a - b));

test("the sums are those of the draft's loop, for any length", () => {
  const property = fc.property(
    fc.oneof(
      bytes(9200),
      fc.nat(9200).map((n) => Buffer.alloc(n, 0xff)),
    ),
    (data) => {
      let [a, b] = [0, 0];
      for (const byte of data) {
        a += byte - (a + byte > 255 ? 255 : 0);
        b += a - (b + a > 255 ? 255 : 0);
      }
      assert.equal(fletcher(data), (a << 8) | b);
    },
  );
  fc.assert(property, { ...SEEDED, numRuns: 60 });
});

test("any packet's carriers fit, are taken, and give the packet back", () => {
  const sizes = [fc.nat(9180), fc.integer({ min: 470, max: 9300 }), fc.constantFrom("full", "compressed")];
  const property = fc.property(...sizes, (size, maxBytes, form) => {
    const header = { form, source: 1n, destination: 2n, nextHeader: 41, identification: size, index: 7 };
    const payload = Buffer.alloc(size, `${size};`);
    const carriers = buildOalPacket(header, payload, maxBytes);
    assert.ok(carriers.length <= 23 && carriers.every(({ length }) => length <= maxBytes));
    assert.deepEqual(
      removeTrailer(header, Buffer.concat(carriers.map((it) => parseCarrier(it).data))),
      payload,
    );
  });
  fc.assert(property, SEEDED);
});

test("sub-options keep their order over as many options as they need", () => {
  const raw = fc.record(
    { type: fc.integer({ min: 2, max: 31 }), data: bytes(700) },
    { noNullPrototype: true },
  );
  const property = fc.property(fc.array(raw, { maxLength: 12 }), (subOptions) => {
    const header = { ...NO_SYNCHRONIZATION, prefixLength: 64 };
    const options = splitNdOptions(buildOmniOptions(253, header, subOptions));
    assert.deepEqual(parseOmniOptions(options), { header, subOptions });
  });
  fc.assert(property, { ...SEEDED, numRuns: 60 });
});

test("a sub-option that is read is read the same after it has been written", () => {
  const lengths = fc.constantFrom(0, 1, 2, 6, 8, 13, 25, 33, 38, 123);
  const data = lengths
    .chain((n) => fc.uint8Array({ minLength: n, maxLength: n }))
    .map((it) => Buffer.from(it));
  const seen = new Set();
  const property = fc.property(fc.nat(31), data, (type, data) => {
    const parsed = parseSubOption({ type, data });
    if (parsed) assert.deepEqual(parseSubOption(buildSubOption(parsed)), parsed);
    seen.add(parsed?.kind);
  });
  fc.assert(property, { ...SEEDED, numRuns: 4_000 });
  assert.ok(seen.size > 12, [...seen].join());
});

test("traffic selectors and group updates come through a message as they were", () => {
  const dialect = omniDialect(SETTINGS);
  const through = (message) => dialect.parse(parseIp(dialect.build(message)));
  const ends = { source: parseAddress("fe80::1"), destination: parseAddress("fe80::ffff:ffff:ffff:ffff") };
  const selector = fc.record(
    {
      linkIds: fc.uniqueArray(fc.nat(7), { minLength: 1, maxLength: 4 }),
      protocol: range(255),
      family: fc.constantFrom(4, 6),
      dscp: range(63),
      sourcePort: range(65_535),
      destinationPort: range(65_535),
    },
    { requiredKeys: ["linkIds", "protocol"], noNullPrototype: true },
  );
  const distinct = fc.uniqueArray(selector, { maxLength: 16, selector: ({ protocol }) => protocol.join() });
  const selectors = fc.property(distinct, (selectors) => {
    const updates = { kind: "advertisement", solicited: false, ...ends, target: ends.source };
    assert.deepEqual(through({ ...updates, options: { adaptation: { selectors } } }).options.adaptation, {
      selectors,
    });
  });
  fc.assert(selectors, SEEDED);

  const group = fc.constantFrom("239.1.2.3", "ff05::7").map(parseAddress);
  const item = fc.oneof(
    fc.record({ group, verb: fc.constantFrom("leave", "prune", "graft") }),
    fc.record({ group, verb: fc.constant("join"), distance: fc.nat(4), onUnderlay: fc.boolean() }),
  );
  const groups = fc.property(fc.array(item, { minLength: 1, maxLength: 32, size: "max" }), (updates) => {
    const message = { kind: "groups", ...ends, updates: updates.map((it) => ({ ...it })) };
    assert.deepEqual(through(message), message);
  });
  fc.assert(groups, SEEDED);
});

test("a Server answers at its own anycast addresses alone, and never with more than it was sent", () => {
  const [anycast, other] = ["192.88.99.100", "192.88.99.101"].map(parseAddress);
  const servicePrefixes = Array.from({ length: 32 }, (_, i) => ({
    address: BigInt(0xfd00 + i) << 112n,
    length: 40,
  }));
  const self = { id: 7, address: parseAddress("2001:db8::7"), servicePrefixes };
  const from = { address: parseAddress("2001:db8::9"), port: 40_000 };
  const random = Buffer.alloc(14, 5);
  const ask = (address, settings) => answerDiscovery(buildDiscovery(address, random), from, self, settings);

  const answer = ask(anycast, { ...SETTINGS, anycast });
  assert.ok(answer.length <= buildDiscovery(anycast, random).length);
  assert.equal(parseDiscoveryAnswer(answer, random), self.address);
  assert.equal(parseDiscoveryAnswer(answer, Buffer.alloc(14, 6)), undefined);
  assert.deepEqual([ask(other, { ...SETTINGS, anycast }), ask(anycast, SETTINGS)], [undefined, undefined]);
});
