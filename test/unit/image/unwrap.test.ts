import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Unwrapper } from "../../../image/tools/unwrap.ts";
import { codecOf, portOf } from "../../../link/encap/table.ts";
import { buildFragments } from "../../../link/wire/aero/aero-header.ts";
import { wholePiece } from "../../../link/wire/encap/codec.ts";
import { buildSeal } from "../../../link/wire/encap/formats/seal.ts";
import { familyOf, parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { buildIp, parseIp } from "../../../link/wire/ip/ip.ts";
import { buildUdp } from "../../../link/wire/ip/udp.ts";
import { buildOalPacket, nextHeaderOf } from "../../../link/wire/omni/oal/oal-packet.ts";

const headerOf = (from, to, protocol) => {
  const [source, destination] = [from, to].map(parseAddress);
  return { family: familyOf(source), source, destination, protocol, hopLimit: 64, trafficClass: 0 };
};
const OUTER = headerOf("192.0.2.1", "192.0.2.2", 17);
const outer = (payload, destinationPort = 8061) =>
  parseIp(buildIp(OUTER, buildUdp(OUTER, { sourcePort: 8061, destinationPort, payload })));
const packets = fc
  .tuple(
    fc.constantFrom(headerOf("10.0.0.1", "10.0.0.2", 253), headerOf("fd00::1", "fd00::2", 253)),
    fc.integer({ min: 0, max: 9000 }),
  )
  .map(([header, size]) => buildIp(header, Buffer.alloc(size, `${size}`)));
const SEEDED = { seed: 5, numRuns: 100 };

const unwrapAll = (formats, outers) => {
  const unwrapper = new Unwrapper(formats);
  return outers.flatMap((it) => unwrapper.unwrap(0, it).packets).map(({ bytes }) => bytes);
};

test("AERO and OMNI give their packets back, from fragments in any order", () => {
  const oal = (packet, form) =>
    buildOalPacket(
      { form, source: 1n, destination: 2n, index: 7, identification: 9, nextHeader: nextHeaderOf(packet) },
      packet,
      1200,
    );
  const property = fc.property(packets, fc.boolean(), (packet, reversed) => {
    const order = (payloads) => (reversed ? payloads.toReversed() : payloads).map((it) => outer(it));
    const aero = packet.length > 1200 ? buildFragments(packet, 3, 1200) : [packet];
    assert.deepEqual(unwrapAll({}, order(aero)), [packet]);
    for (const form of ["full", "compressed"])
      assert.deepEqual(unwrapAll({ omniProtocol: 253 }, order(oal(packet, form))), [packet]);
  });
  fc.assert(property, SEEDED);
});

test("so does each format of direct data, and a GSO batch gives all of its packets", () => {
  const ends = { from: { address: OUTER.source, port: 8061 } };
  const property = fc.property(packets, (packet) => {
    for (const encapsulation of [
      { type: "ip-in-udp" },
      { type: "gre-in-udp", gre: { key: 5 } },
      { type: "mpls-in-udp" },
      { type: "gue" },
      { type: "seal" },
    ]) {
      const to = { address: OUTER.destination, port: portOf(encapsulation) };
      const payload =
        codecOf(encapsulation)?.encode(wholePiece(packet), { ...ends, to }) ??
        buildSeal({ nextHeader: 4, prefixLength: 0, linkId: 0, level: 0, identification: 1 }, packet);
      assert.deepEqual(unwrapAll({ encapsulation }, [outer(payload, to.port)]), [packet], encapsulation.type);
    }
    const nested = parseIp(buildIp({ ...OUTER, protocol: nextHeaderOf(packet) }, packet));
    assert.deepEqual(unwrapAll({ encapsulation: { type: "ip-in-ip" } }, [nested]), [packet]);
    assert.deepEqual(unwrapAll({}, [outer(Buffer.concat([packet, packet, Buffer.alloc(9)]))]), [
      packet,
      packet,
    ]);
  });
  fc.assert(property, SEEDED);
});

test("any other bytes are passed over with no throw", () => {
  const formats = [
    {},
    { omniProtocol: 253 },
    ...["gre-in-udp", "mpls-in-udp", "gue", "seal"].map((type) => ({ encapsulation: { type, port: 8061 } })),
  ];
  const property = fc.property(fc.uint8Array({ maxLength: 80, size: "max" }), (bytes) => {
    for (const format of formats) {
      const { packets: found = [] } = new Unwrapper(format).unwrap(0, outer(Buffer.from(bytes)));
      assert.ok(found.every((packet) => Buffer.from(bytes).includes(packet.bytes)));
    }
  });
  fc.assert(property, { seed: 5, numRuns: 2000 });
});

test("a packet in VXLAN or with no tunnel is the link's, and one from the outside to a pod is not", () => {
  const plainRanges = ["10.0.0.0/24", "fd00::/64"].map(parsePrefix);
  const unwrapper = new Unwrapper({ ports: [8061, 8063], vxlanPort: 8063, plainRanges });
  const seen = (packet) => {
    const found = unwrapper.unwrap(0, packet);
    return found && [found.format, ...found.packets.map(({ bytes }) => bytes)];
  };
  for (const packet of fc.sample(packets, { ...SEEDED, numRuns: 10 })) {
    assert.deepEqual(seen(parseIp(packet)), ["no tunnel", packet]);
    assert.deepEqual(seen(outer(Buffer.concat([Buffer.alloc(22), packet]), 8063)), ["vxlan", packet]);
  }
  assert.equal(seen(parseIp(buildIp(headerOf("192.0.2.9", "10.0.0.2", 253), Buffer.alloc(8)))), undefined);
});
