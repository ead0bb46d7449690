/** Bytes worked out from the figures of the tunnel formats' drafts. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { codecOf, templateOf } from "../../../../../link/encap/table.ts";
import { buildDhcpOption } from "../../../../../link/wire/dhcp/dhcpv6-nd.ts";
import { wholePiece } from "../../../../../link/wire/encap/codec.ts";
import { buildSeal, parseSeal } from "../../../../../link/wire/encap/formats/seal.ts";
import { isatapAddress, locatorOf } from "../../../../../link/wire/encap/vet.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import {
  buildRouteInformation,
  parseRouteInformation,
} from "../../../../../link/wire/nd/route-information.ts";

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const PING = hex("4500001c000100004001f67dc0000221c00002410800f7fd00010001");
const secret = Buffer.from(Array.from({ length: 32 }, (_, i) => i));
const ENDS = {
  from: { address: parseAddress("198.51.100.1"), port: 49_152 },
  to: { address: parseAddress("198.51.100.2"), port: 6080 },
};
const half = (offset, length) => ({
  kind: "piece",
  data: Buffer.alloc(length),
  protocol: 41,
  fragment: { identification: 0x12345678, offset, more: offset === 0 },
});
const HMAC = "e5b627c1 04872623 ad64ac77 f0f52468 83656c20 ea1bc982 1b88476c b5834b2a";

for (const [settings, header, piece = wholePiece(PING)] of [
  [{ type: "gue" }, "00040000"],
  [{ type: "gue", gue: { crc: "crc16" } }, "01040020 9ed3001c"],
  [{ type: "gue", gue: { crc: "crc32" } }, "02040040 0000001c 4e2bf5d6"],
  [{ type: "gue", gue: { security: "hmac" }, secret }, `0a044000 00000001 0000001c ${HMAC}`],
  [{ type: "gue", fragmentation: "header" }, "02290800 00012900 12345678", half(0, 752)],
  [{ type: "gue", fragmentation: "header" }, "023b0800 02f02900 12345678", half(752, 748)],
  [{ type: "gre-in-udp", gre: { key: 42 } }, "20000800 0000002a"],
  [{ type: "gre-in-udp", fragmentation: "header" }, "008086dd 00010000 12345678", half(0, 752)],
  [{ type: "gre-in-udp", fragmentation: "header" }, "008002ec 02f00000 12345678", half(752, 748)],
  [{ type: "mpls-in-udp", mpls: { labels: [1000] } }, "003e8140"],
  [{ type: "ip-in-udp" }, ""],
]) {
  test(`${settings.type}: ${header.slice(0, 26)}`, () => {
    const [codec, bytes] = [codecOf(settings), Buffer.concat([hex(header), piece.data])];
    assert.deepEqual(codec.encode(piece, ENDS), bytes);
    const { data, fragment } = codec.decode(bytes, ENDS);
    assert.deepEqual([data, fragment], [piece.data, piece.fragment]);
  });
}

test("GUE: a checksum that covers no payload is taken, and so is the bare variant", () => {
  const codec = codecOf({ type: "gue", gue: { group: 42, checksum: true } });
  assert.deepEqual(codec.decode(Buffer.concat([hex("02048100 0000002a 50a50000"), PING]), ENDS).data, PING);
  assert.deepEqual(codecOf({ type: "gue" }).decode(PING, ENDS).data, PING);
  assert.equal(codec.decode(PING, ENDS).reason, "unsupported");
});

for (const [what, settings, header, reason] of [
  ["an unassigned flag", { type: "gue" }, "00040001", "unsupported"],
  ["a reserved security value", { type: "gue" }, "00045000", "unsupported"],
  ["private data", { type: "gue" }, "01040000 00000000", "unsupported"],
  ["a control message", { type: "gue" }, "20040000", "unsupported"],
  ["too short a header for its flags", { type: "gue" }, "00048000", "malformed"],
  ["another group", { type: "gue", gue: { group: 1 } }, "01048000 00000002", "bad_key"],
  ["no HMAC", { type: "gue", gue: { security: "hmac" }, secret }, "00040000", "unsigned"],
  [
    "an HMAC of another key ID",
    { type: "gue", gue: { security: "hmac", keyId: 2 }, secret },
    `0a044000 00000001 0000001c ${HMAC}`,
    "bad_key",
  ],
  ["no transform", { type: "gue", dtls: true, secret }, "00040000", "unencrypted"],
  ["translated addresses", { type: "gue", gue: { natChecksum: true } }, "01040080 00000000", "bad_checksum"],
  [
    "a reserved bit in a fragment",
    { type: "gue", fragmentation: "header" },
    "02040800 00020400 00000001",
    "malformed",
  ],
  ["routing", { type: "gre-in-udp" }, "40000800", "unsupported"],
  ["no key", { type: "gre-in-udp", gre: { key: 0 } }, "00000800", "bad_key"],
  ["a fragment that was not agreed", { type: "gre-in-udp" }, "00800800 00000000 00000001", "unsupported"],
  [
    "a later fragment of the wrong length",
    { type: "gre-in-udp", fragmentation: "header" },
    "00800010 00080000 00000001",
    "malformed",
  ],
  ["an unknown label", { type: "mpls-in-udp" }, "003e8140", "bad_key"],
]) {
  test(`${settings.type} refuses ${what}`, () => {
    assert.equal(codecOf(settings).decode(Buffer.concat([hex(header), PING]), ENDS).reason, reason);
  });
}

test("only a header that never changes has a template, and one for MPLS looks past the TTL", () => {
  const slow = [
    { type: "seal" },
    { type: "gue", gue: { crc: "crc16" } },
    { type: "gre-in-udp", gre: { sequence: true } },
    { type: "ip-in-udp", udpChecksum: true },
    { type: "mpls-in-udp", dtls: true },
  ];
  assert.deepEqual(
    slow.flatMap((it) => templateOf(it, "outbound") ?? []),
    [],
  );
  const { ipv4, mask } = templateOf(
    { type: "mpls-in-udp", mpls: { labels: [16], inboundLabels: [1000] } },
    "inbound",
  );
  assert.deepEqual([ipv4, mask], [hex("003e8140"), hex("fffff100")]);
});

test("SEAL with an Identification, an ICV and a trailer", () => {
  const header = { trailer: true, nextHeader: 4, prefixLength: 28, linkId: 1, level: 7, identification: 1 };
  const bytes = Buffer.concat([hex("07041c0f 00000001 206a8915"), PING, hex("37ad")]);
  assert.deepEqual(buildSeal(header, PING, secret), bytes);
  assert.partialDeepStrictEqual(parseSeal(bytes, secret), { ...header, data: PING });
  assert.equal(parseSeal(bytes, Buffer.alloc(32)).reason, "bad_signature");
  assert.equal(parseSeal(Buffer.from(bytes).fill(0, bytes.length - 1), secret).reason, "bad_checksum");
  assert.equal(parseSeal(buildSeal(header, PING), secret).reason, "unsigned");
});

test("ISATAP addresses, with and without the universal bit", () => {
  const locator = parseAddress("192.0.2.1");
  assert.equal(isatapAddress(parsePrefix("2001:db8::/64"), locator), parseAddress("2001:db8::5efe:c000:201"));
  assert.deepEqual(["fe80::200:5efe:c000:201", "fe80::1:5efe:c000:201"].map(parseAddress).map(locatorOf), [
    locator,
    undefined,
  ]);
});

test("route information, and the DHCPv6 option", () => {
  const prefix = parsePrefix("2001:db8:1::/48");
  assert.deepEqual(
    buildRouteInformation({ prefix, lifetimeSeconds: 0, solicited: true }),
    hex("18023080 00000000 20010db8 00010000"),
  );
  const asserted = hex("18033008 00000708 20010db8 00010000 00010000 00000000");
  assert.deepEqual(parseRouteInformation(asserted), { prefix, lifetimeSeconds: 1800 });
  assert.equal(parseRouteInformation(Buffer.from(asserted).fill(0x10, 3, 4)), undefined);
  const solicit = "01abcdef 00080002 0000000e 0000";
  assert.deepEqual(buildDhcpOption(254, hex(solicit)), hex(`fe03c000 ${solicit} 0000 00000000`));
});
