/**
 * Fixed bytes, parsed and built. The addresses are the examples of draft-templin-aerolink-55; the
 * rest were worked out from its figures, and have not been checked against another implementation.
 */
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  aeroAddress,
  embeddedAddress,
  PREFIX_SOLICITATION_ADDRESS,
} from "../../../../link/wire/aero/aero-address.ts";
import { buildFragments, parseAeroPayload } from "../../../../link/wire/aero/aero-header.ts";
import { parseControl } from "../../../../link/wire/aero/control.ts";
import { ALL_DHCP_SERVERS, buildDhcp } from "../../../../link/wire/dhcp/dhcpv6.ts";
import { contains, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { checksum } from "../../../../link/wire/ip/checksum.ts";
import { buildIp, parseIp } from "../../../../link/wire/ip/ip.ts";
import { ONLY_LINK } from "../../../../link/wire/nd/link-preference.ts";
import { buildNd } from "../../../../link/wire/nd/nd.ts";
import { buildNdOptions, parseNdOptions } from "../../../../link/wire/nd/nd-options.ts";

const hex = (text) => Buffer.from(text.replace(/\s/g, ""), "hex");
const CLIENT = { address: parseAddress("198.51.100.1"), port: 8060 };
const SERVER = { address: parseAddress("198.51.100.2"), port: 8060 };
const LINK = {
  linkId: 1,
  preferences: [
    { dscp: 0, preference: 2 },
    { dscp: 46, preference: 3 },
  ],
};

test("AERO addresses", () => {
  for (const [text, linkLocal] of [
    ["2001:db8:1000:2000::/56", "fe80::2001:db8:1000:2000"],
    ["192.0.2.32/28", "fe80::ffff:192.0.2.32"],
    ["2001:db8::/48", "fe80::2001:db8:0:0"],
    ["2001:db8:1::/48", "fe80::2001:db8:1:0"],
  ]) {
    assert.equal(aeroAddress(parsePrefix(text).address), parseAddress(linkLocal));
    assert.equal(embeddedAddress(parseAddress(linkLocal)), parsePrefix(text).address);
  }
  const inside = embeddedAddress(parseAddress("fe80::2001:db8:1000:2001"));
  assert.ok(contains(parsePrefix("2001:db8:1000:2000::/56"), inside));
  assert.equal(PREFIX_SOLICITATION_ADDRESS, parseAddress("fe80::ffff:ffff:ffff:ffff"));
});

test("an IPv4 echo request", () => {
  const bytes = hex("4500001c 00010000 4001f67d c0000221 c0000241 0800f7fd 00010001");
  const packet = parseIp(bytes);
  assert.deepEqual([packet.source, packet.destination], ["192.0.2.33", "192.0.2.65"].map(parseAddress));
  assert.equal(checksum(packet.payload), 0);
  // Our own packets have Identification 0, which adds one to the checksum.
  assert.deepEqual(
    buildIp(packet, packet.payload),
    Buffer.concat([hex("4500001c 00000000 4001f67e"), bytes.subarray(12)]),
  );
});

for (const [name, options, bytes] of [
  [
    "a Target Link-Layer Address Option",
    { links: [{ ...LINK, endpoint: CLIENT }] },
    hex("0204 0000 01 02 02bb 1f7c 00000000 00000000 0000ffff c6336401 000000000000"),
  ],
  ["our ND options", { generation: 7, session: 0xa1b2c3d4 }, hex("fd010100 00000007 fd010200 a1b2c3d4")],
]) {
  test(name, () => {
    assert.deepEqual(buildNdOptions(options, 1200), bytes);
    assert.deepEqual(parseNdOptions(bytes).options, options);
  });
}

test("AERO headers", () => {
  const packet = Buffer.alloc(1500, 0x60);
  const parse = (...parts) => parseAeroPayload(Buffer.concat(parts), CLIENT, SERVER);
  const [head, tail] = [packet.subarray(0, 752), packet.subarray(752)];
  const fragments = [
    Buffer.concat([hex("0c290001 12345678"), head]),
    Buffer.concat([hex("0c2902f0 12345678"), tail]),
  ];
  assert.deepEqual(buildFragments(packet, 0x12345678, 1252), fragments);
  const common = { kind: "fragment", identification: 0x12345678 };
  assert.deepEqual(parse(fragments[0]), { ...common, offset: 0, more: true, data: head });
  assert.deepEqual(parse(fragments[1]), { ...common, offset: 752, more: false, data: tail });
  assert.deepEqual(parse(hex("0829"), packet), { kind: "whole", data: packet });

  assert.deepEqual(parse(hex("0a29 6273"), packet), { kind: "whole", data: packet });
  assert.equal(parse(hex("0a29 6274"), packet).reason, "bad_checksum");
  for (const header of ["0029", "0929", "1829", "0811"])
    assert.equal(parse(hex(header), packet).reason, "unsupported");
  assert.equal(parse(hex("0c290001 12345678"), tail).reason, "malformed");
});

const SERVICE_PREFIXES = ["2001:db8::/32", "192.0.2.0/24"].map(parsePrefix);
const ALREP = hex(`0011002c 0000b0e2 00010024 01001f7c 00000000 00000000 0000ffff c6336401
                   20010db8 00000020 0000ffff c0000218`);

function dhcp(aero) {
  const addresses = { source: PREFIX_SOLICITATION_ADDRESS, destination: ALL_DHCP_SERVERS };
  return buildDhcp({
    ...addresses,
    type: "request",
    transaction: 0xabcdef,
    clientId: hex("0102"),
    associations: [],
    aero,
  });
}

for (const [name, aero, bytes] of [
  ["ALREQ", { registration: LINK }, hex("0011000b 0000b0e2 00000003 0102bb")],
  ["ALREP", { registrationReply: { linkId: 1, observed: CLIENT, servicePrefixes: SERVICE_PREFIXES } }, ALREP],
  [
    "our vendor sub-options",
    {
      client: "n1",
      pod: { namespace: "a", name: "b", uid: "c" },
      handover: true,
      session: 9,
      generations: [1, 2],
    },
    hex(`0011002b 0000b0e2 ff010002 6e31 ff020005 612f622f63 ff030000
         ff040004 00000009 ff050008 00000001 00000002`),
  ],
]) {
  test(name, () => {
    const packet = parseIp(dhcp(aero));
    assert.deepEqual(packet.payload.subarray(0, 4), hex("0222 0223"));
    assert.deepEqual(packet.payload.subarray(8), Buffer.concat([hex("03abcdef 00010002 0102"), bytes]));
    assert.deepEqual(parseControl(packet).aero, aero);
  });
}

test("an ALREP names a service prefix that is too long for it by the one that covers it", () => {
  const servicePrefixes = ["2001:db8:0:1ff::/64", "192.0.2.48/28"].map(parsePrefix);
  const { aero } = parseControl(
    parseIp(dhcp({ registrationReply: { linkId: 0, observed: CLIENT, servicePrefixes } })),
  );
  assert.deepEqual(
    aero.registrationReply.servicePrefixes,
    ["2001:db8:0:100::/56", "192.0.2.0/24"].map(parsePrefix),
  );
});

const TRIGGER = hex(
  "60000000 00003b40 20010db8 00000000 00000000 00000001 20010db8 00010000 00000000 00000001",
);
const PREDIRECT = {
  kind: "predirect",
  source: parseAddress("fe80::2001:db8:0:0"),
  destination: parseAddress("fe80::2001:db8:1:0"),
  target: parseAddress("fe80::2001:db8:0:0"),
  prefixLength: 48,
  subject: parseAddress("2001:db8::1"),
  options: {
    links: [{ ...ONLY_LINK, linkId: 1, endpoint: { address: 0n, port: 0 } }],
    timestamp: 1_700_000_000_000,
    nonce: hex("010203040506"),
    redirected: TRIGGER,
  },
};

test("a Predirect", () => {
  const bytes = hex(`60000000 00903aff fe800000 00000000 20010db8 00000000 fe800000 00000000 20010db8 00010000
    89014876 00000030 fe800000 00000000 20010db8 00000000 20010db8 00000000 00000000 00000001
    02040000 01010300 00000000 00000000 00000000 00000000 00000000 00000000
    0d020000 00000000 00006553 f1000000
    0e010102 03040506
    04060000 00000000 ${TRIGGER.toString("hex")}`);
  assert.deepEqual(buildNd(PREDIRECT), bytes);
  assert.deepEqual(parseControl(parseIp(bytes)), PREDIRECT);
});

test("a Predirect's IPv4 Destination has the compatible form, and a long quote is cut to fit", () => {
  const subject = parseAddress("192.0.2.33");
  const options = { redirected: Buffer.alloc(2000) };
  const bytes = buildNd({ ...PREDIRECT, target: aeroAddress(subject), prefixLength: 32, subject, options });
  assert.deepEqual(bytes.subarray(64, 80), hex("00000000 00000000 00000000 c0000221"));
  assert.equal(bytes.length, 1280);
  assert.equal(parseControl(parseIp(bytes)).subject, subject);
});
