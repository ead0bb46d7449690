import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  buildGroupMessage,
  MAX_GROUP_UPDATES,
  parseGroupMessage,
} from "../../../../../link/wire/aero/group-message.ts";
import { formatAddress, parseAddress } from "../../../../../link/wire/ip/address.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { parseMembership } from "../../../../../link/wire/ip/membership.ts";
import { groupMac, isRoutedGroup, underlayGroup } from "../../../../../link/wire/ip/multicast-address.ts";
import { mutate, mutations } from "../mutation.ts";

const SEED = 3376;

/** As Linux sent them. */
const REPORTS = [
  [
    "an IGMPv3 join",
    "46c00028000040000102f9f80a000001e0000016940400002200e8f90000000104000000ef010203",
    ["exclude", "239.1.2.3"],
  ],
  [
    "an IGMPv3 join of one source",
    "46c0002c000040000102f9f40a000001e0000016940400002200dbe60000000105000001e80102030a090909",
    ["allow", "232.1.2.3", "10.9.9.9"],
  ],
  [
    "an MLDv2 join",
    "6000000000240001fe80000000000000a0a9cefffe135bdaff0200000000000000000000000000163a000502000001008f00a6690000000104000000ff050000000000000000000000000007",
    ["exclude", "ff05::7"],
  ],
  [
    "an MLDv2 leave",
    "6000000000240001fe80000000000000a0a9cefffe135bdaff0200000000000000000000000000163a000502000001008f00a7690000000103000000ff050000000000000000000000000007",
    ["include", "ff05::7"],
  ],
  [
    "an IGMPv2 join",
    "46c00020000040000102e9110a000001ef010204940400001600f8f9ef010204",
    ["exclude", "239.1.2.4"],
  ],
  [
    "an IGMPv2 leave",
    "46c00020000040000102fa140a000001e0000002940400001700f7f9ef010204",
    ["include", "239.1.2.4"],
  ],
  [
    "an MLDv1 join",
    "6000000000200001fe80000000000000a0a9cefffe135bdaff0500000000000000000000000000083a000502000001008300b67800000000ff050000000000000000000000000008",
    ["exclude", "ff05::8"],
  ],
  [
    "an MLDv1 leave",
    "6000000000200001fe80000000000000a0a9cefffe135bdaff0200000000000000000000000000023a000502000001008400b58100000000ff050000000000000000000000000008",
    ["include", "ff05::8"],
  ],
];

for (const [name, hex, expected] of REPORTS) {
  test(`reads ${name}`, () => {
    const { records } = parseMembership(parseIp(Buffer.from(hex, "hex")));
    const text = records.map(({ change, group, sources }) => [
      change,
      ...[group, ...sources].map(formatAddress),
    ]);
    assert.deepEqual(text, [expected]);
  });
}

test("a damaged report is refused or read, and never throws", () => {
  const kinds = new Set();
  const property = fc.property(fc.constantFrom(...REPORTS), mutations, ([, hex], edits) => {
    const packet = parseIp(mutate(Buffer.from(hex, "hex"), edits));
    if (packet.kind === "ip") kinds.add(parseMembership(packet)?.kind);
  });
  fc.assert(property, { seed: SEED, numRuns: 3000 });
  assert.deepEqual(kinds, new Set(["report", "drop", undefined]));
});

const group = fc.constantFrom("239.1.2.3", "232.0.0.1", "ff05::1:3", "ff3e::8000:1").map(parseAddress);
const updates = fc.oneof(
  fc.record(
    { group, verb: fc.constant("join"), distance: fc.nat(255), onUnderlay: fc.boolean() },
    { noNullPrototype: true },
  ),
  fc.record({ group, verb: fc.constantFrom("leave", "prune", "graft") }, { noNullPrototype: true }),
);
const message = fc.array(updates, { minLength: 1, maxLength: MAX_GROUP_UPDATES }).map((list) => ({
  kind: "groups",
  source: parseAddress("fe80::1"),
  destination: parseAddress("fe80::2"),
  updates: list,
}));

test("a group message comes back as it was built, and a damaged one names only routed groups", () => {
  const property = fc.property(message, mutations, (sent, edits) => {
    assert.deepEqual(parseGroupMessage(parseIp(buildGroupMessage(sent))), sent);
    const packet = parseIp(mutate(buildGroupMessage(sent), edits));
    const damaged = packet.kind === "ip" ? parseGroupMessage(packet) : packet;
    assert.ok(damaged.kind === "drop" || damaged.updates.every((it) => isRoutedGroup(it.group)));
  });
  fc.assert(property, { seed: SEED, numRuns: 1000 });
});

test("only groups wider than a link are routed", () => {
  const routed = (text) => isRoutedGroup(parseAddress(text));
  assert.deepEqual(["224.0.1.1", "239.255.255.250", "ff03::1", "ff3e::1"].filter(routed).length, 4);
  assert.deepEqual(
    ["224.0.0.251", "240.0.0.1", "10.0.0.1", "ff02::fb", "ff01::1", "fd00::1"].filter(routed),
    [],
  );
});

test("a group has its Ethernet address, and a counterpart on either underlay", () => {
  const forms = (text) => {
    const address = parseAddress(text);
    return [
      groupMac(address).toString("hex"),
      ...[4, 6].map((it) => formatAddress(underlayGroup(address, it))),
    ];
  };
  assert.deepEqual(forms("239.129.2.3"), ["01005e010203", "239.192.2.3", "ff18::ef81:203"]);
  assert.deepEqual(forms("ff05::1:304"), ["333300010304", "239.192.3.4", "ff05::1:304"]);
});
