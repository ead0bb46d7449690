/** The worked examples of draft-templin-6man-omni-47, and bytes worked out from its figures. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { aeroAddress, infraAddress } from "../../../../../link/wire/aero/aero-address.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { anycastAddress, ulaOf } from "../../../../../link/wire/omni/address.ts";
import { buildCarrier, parseCarrier, parseQuotedCarrier } from "../../../../../link/wire/omni/oal/carrier.ts";
import { fletcher, trailerOf } from "../../../../../link/wire/omni/oal/checksum.ts";
import { buildAtomic, buildOalPacket, parseAtomic } from "../../../../../link/wire/omni/oal/oal-packet.ts";
import {
  buildOmniOptions,
  FLAG,
  frameSubOption,
  parseOmniOptions,
} from "../../../../../link/wire/omni/options/option.ts";
import {
  buildSubOption,
  ordinalBit,
  parseSubOption,
} from "../../../../../link/wire/omni/options/sub-options.ts";

const hex = (text) => Buffer.from(text.replace(/\s/g, ""), "hex");
const lla = (cidr) => aeroAddress(parsePrefix(cidr).address);
const ULA = parseAddress("fd00:102:304:1010::");
const ECHO = hex("4500001c 00010000 4001f67d c0000221 c0000241 0800f7fd 00010001");
const HEADER = {
  form: "full",
  source: parseAddress("fd00:102:304:1010:2001:db8:1000:2000"),
  destination: parseAddress("fd00:102:304:1010::1"),
  nextHeader: 4,
  identification: 0x12345678,
} as const;

test("§8 to §10: addresses", () => {
  const anycast = parseAddress("192.88.99.100");
  for (const [actual, expected] of [
    [lla("2001:db8:1000:2000::/56"), "fe80::2001:db8:1000:2000"],
    [lla("192.0.2.0/24"), "fe80::ffff:c000:200"],
    [infraAddress(0x10012001), "fe80::1001:2001"],
    [ulaOf(ULA, parseAddress("fe80::2001:db8:1:2")), "fd00:102:304:1010:2001:db8:1:2"],
    [ulaOf(ULA, lla("192.0.2.0/28")), "fd00:102:304:1010:0:ffff:c000:200"],
    [ulaOf(ULA, infraAddress(0x1000)), "fd00:102:304:1010::1000"],
    [anycastAddress(anycast, parsePrefix("2001:db8::/32"), 7), "2002:c058:6364:2001:db8:0:0:7"],
    [anycastAddress(anycast, parsePrefix("192.0.2.0/24"), 7), "2002:c058:6364:0:ffff:c000:200:7"],
  ])
    assert.equal(actual, parseAddress(expected));
});

test("§6.9: at the minimum MPS, 1500 bytes make four fragments and 9180 make 23", () => {
  const sizes = (bytes) =>
    buildOalPacket(HEADER, Buffer.alloc(bytes), 448).map((it) => parseCarrier(it).data.length);
  assert.deepEqual(sizes(1500), [400, 400, 400, 302]);
  assert.equal(sizes(9180).length, 23);
  assert.deepEqual([sizes(398), sizes(399)], [[400], [400, 1]]);
});

test("Appendix A: the sums are ones' complement", () => {
  assert.deepEqual(
    [Buffer.from("abcde"), hex("ff"), hex("01fe")].map((it) => fletcher(it)),
    [0xf0c8, 0xffff, 0xff01],
  );
});

test("§6.1 and §6.12: an OAL packet, and a bubble's trailer", () => {
  const addresses = "fd000102030410102001 0db810002000 fd000102030410100000 000000000001";
  const bytes = Buffer.concat([hex(`60000000 00262c3f ${addresses} 04000000 12345678`), ECHO, hex("9fe0")]);
  assert.deepEqual(buildAtomic(HEADER, ECHO), bytes);
  assert.deepEqual(parseAtomic(bytes).bytes, ECHO);
  assert.equal(trailerOf({ ...HEADER, nextHeader: 59 }, Buffer.alloc(0)), 0xba73);
});

test("§6.4: compressed headers, and CRH-32", () => {
  const index = 0x2376a7b5;
  for (const [text, fields] of [
    [
      "0000000004fe 12345678 2376a7b5",
      { ordinal: 0, offset: 0, more: false, index, nextHeader: 4, hopLimit: 63 },
    ],
    ["10e032 12345678 2376a7b5", { ordinal: 1, offset: 400, more: true, index }],
    ["118096 12345678", { ordinal: 3, offset: 1200, more: false, index: undefined }],
  ]) {
    const carrier = parseQuotedCarrier(hex(text));
    assert.partialDeepStrictEqual(carrier, { form: "compressed", identification: 0x12345678, ...fields });
    assert.deepEqual(buildCarrier(carrier), hex(text));
  }
  const routed = buildAtomic({ ...HEADER, index }, ECHO);
  assert.deepEqual([routed[6], routed.subarray(40, 48)], [43, hex("2c000601 2376a7b5")]);
  assert.equal(parseCarrier(routed).index, index);
});

test("§12.1: the option of an RS", () => {
  const bytes = hex(`fd063800 12345678 00000000 80010000
    1019 0106 00f0 d0 10012001 ffffffffffffffffffff 0000 39cc9bfd   0803000000`);
  const header = {
    prefixLength: 56,
    sequence: 0x12345678,
    acknowledgment: 0,
    flags: FLAG.syn,
    window: 65_536,
  };
  const server = { id: 0x10012001, address: parseAddress("198.51.100.2") };
  const value = {
    index: 1,
    type: 6,
    provider: 0,
    metric: 15,
    forward: true,
    mode: true,
    segmentBits: 16,
    server,
  };
  const subOption = { kind: "attributes", value };
  assert.deepEqual(buildOmniOptions(253, header, [buildSubOption(subOption, true)]), bytes);
  const parsed = parseOmniOptions([bytes]);
  assert.deepEqual([parsed.header, parsed.subOptions.map(parseSubOption)], [header, [subOption]]);
});

test("§12.2: sub-options, with the bitmap of §12.2.11", () => {
  const arrived = [...Array(20).keys()].filter((ordinal) => ![3, 10, 13, 17].includes(ordinal));
  const bitmap = arrived.reduce((bits, ordinal) => bits + ordinalBit(ordinal), 0);
  const selector = { index: 2, family: 4, fields: { destinationPort: [5004n, 5010n], protocol: [17n, 17n] } };
  for (const [text, kind, value] of [
    ["4802 47b9", "limit", { bytes: 9180, hard: true, fragment: Buffer.alloc(0) }],
    ["5008 12345678 efdbb000", "reports", [{ identification: 0x12345678, bitmap }]],
    ["7008 00000001 00000002", "departure", { firstHop: 1, hub: 2 }],
    ["f008 0000 e083 39cc9bfe", "origin", { address: parseAddress("198.51.100.1"), port: 8060 }],
    ["200b 0201 00c80000 138c 1392 11", "selector", selector],
    ["2801 00", "coordinates", { tag: 0, value: Buffer.alloc(0) }],
    ["f004 0105 1f7c", "trailer", { tag: 5, value: hex("1f7c") }],
    [`3826 1121${"00".repeat(36)}`, "hip", hex(`1121${"00".repeat(36)}`)],
    ["6802 c0ff", "quic", hex("c0ff")],
  ]) {
    const bytes = hex(text);
    assert.deepEqual(frameSubOption(buildSubOption({ kind, value })), bytes, kind);
    assert.deepEqual(parseSubOption({ type: bytes[0] >> 3, data: bytes.subarray(2) }), { kind, value });
  }
});
