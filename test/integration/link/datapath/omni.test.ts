/** The eBPF path of an OMNI link, held against the wire code. */
import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { frameForRouter, ROUTER_MAC } from "../../../../link/datapath/devices/ethernet.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { checksum, pseudoHeaderSum } from "../../../../link/wire/ip/checksum.ts";
import { buildIp, parseIp } from "../../../../link/wire/ip/ip.ts";
import { buildCarrier, parseCarrier } from "../../../../link/wire/omni/oal/carrier.ts";
import { removeTrailer } from "../../../../link/wire/omni/oal/checksum.ts";
import { buildAtomic, buildOalPacket, nextHeaderOf } from "../../../../link/wire/omni/oal/oal-packet.ts";
import { at, FAR, POD, prefixOf, run, runRaw, startClient, startRuntime, tcp, wrap } from "./frames.ts";

const SEARCH = { seed: 1, numRuns: 500 };
const WINDOW = 2 ** 24 - 1;
/** Its window wraps past 2^32. */
const vectorOf = (index, bulk) => ({
  index,
  initial: 0xff_f0_00_00 + index,
  window: WINDOW,
  source: parseAddress(`fd12::ff:${index}`),
  destination: parseAddress(`fd12::${index}:ffff`),
  bulk,
});

/** Runs of 0xff are what overflows a sum that is reduced too late. */
const bodies = fc.oneof(
  fc.uint8Array({ minLength: 8, maxLength: 1200, size: "max" }),
  fc.nat(1200).map((length) => Buffer.alloc(8 + length, 0xff)),
);
const packetOf = (family, source, destination, body) =>
  buildIp({ family, source, destination, protocol: 253, hopLimit: 64, trafficClass: 0 }, Buffer.from(body));

function carried(vector, packet, { offset = 1, ...changes } = {}) {
  const header = {
    ...vector,
    nextHeader: nextHeaderOf(packet),
    identification: (vector.initial + offset) >>> 0,
    hopLimit: 9,
    ...changes,
  };
  return vector.bulk
    ? buildCarrier({ ...header, form: "bulk", data: packet })
    : buildAtomic({ form: "compressed", ...header }, packet);
}

/** The inner packet, which must be in the kernel's half of the vector's window and have the right trailer. */
function opened(vector, outer) {
  const carrier = parseCarrier(outer.payload.subarray(8));
  assert.deepEqual([carrier.form, carrier.index], [vector.bulk ? "bulk" : "compressed", vector.index]);
  const offset = (carrier.identification - vector.initial) >>> 0;
  assert.ok(offset > WINDOW / 2 && offset <= WINDOW);
  const packet = vector.bulk ? carrier.data : removeTrailer({ ...carrier, ...vector }, carrier.data);
  assert.equal(carrier.nextHeader, nextHeaderOf(packet));
  return { packet, hopLimit: carrier.hopLimit };
}

function startOmniClient(outer, bulk) {
  const client = startClient(outer, { protocol: "omni" });
  const [outbound, inbound] = [vectorOf(1, bulk), vectorOf(2, bulk)];
  client.table.setVectors(endpointId(client.server), { outbound, inbound: [vectorOf(3, bulk), inbound] });
  const take = (payload) => runRaw("from_wire", frameForRouter(wrap(client.server, client.self, payload)));
  return { ...client, outbound, inbound, take };
}

for (const outer of [4, 6]) {
  for (const bulk of [false, true]) {
    const name = `IPv${outer}, ${bulk ? "bulk" : "plain"}`;
    const forPackets = (check) => fc.assert(fc.property(fc.constantFrom(4, 6), bodies, check), SEARCH);

    test(`${name}: what a Client sends is what the wire code reads`, () => {
      const { outbound } = startOmniClient(outer, bulk);
      forPackets((family, body) => {
        const sent = packetOf(family, POD[family], FAR[family], body);
        const { packet, hopLimit } = opened(
          outbound,
          run(bulk ? "from_host" : "from_segmentation_device", sent).packet,
        );
        assert.deepEqual([parseIp(packet).payload, hopLimit], [Buffer.from(body), 63]);
      });
    });

    test(`${name}: a Client delivers what the wire code builds`, () => {
      const { inbound, take } = startOmniClient(outer, bulk);
      forPackets((family, body) => {
        const { mac, bytes } = take(carried(inbound, packetOf(family, FAR[family], POD[family], body)));
        assert.deepEqual([mac, parseIp(bytes).payload], [ROUTER_MAC, Buffer.from(body)]);
      });
    });

    test(`${name}: a Server passes a packet from one vector to the next, with its UDP checksum right`, () => {
      const [self, from, to] = [at(outer, 2, 8060), at(outer, 3, 8061), at(outer, 4, 8061)];
      const { table, routeTo, reach } = startRuntime("server", self, { protocol: "omni" });
      const [inbound, outbound] = [vectorOf(4, bulk), vectorOf(5, bulk)];
      for (const family of [4, 6]) {
        routeTo(from, prefixOf(family, 9));
        routeTo(to, prefixOf(family, 7));
      }
      reach(to, { proven: true });
      table.setVectors(endpointId(from), { inbound: [inbound] });
      table.setVectors(endpointId(to), { outbound });
      forPackets((family, body) => {
        const packet = packetOf(family, POD[family], FAR[family], body);
        const passed = run("from_wire", wrap(from, self, carried(inbound, packet))).packet;
        assert.deepEqual(opened(outbound, passed), { packet, hopLimit: 8 });
        assert.equal(checksum(passed.payload, pseudoHeaderSum(passed, passed.payload.length)), 0);
      });
      const spent = carried(inbound, tcp(POD[6], FAR[6]), { hopLimit: 1 });
      assert.notEqual(runRaw("from_wire", frameForRouter(wrap(from, self, spent))).verdict, "redirect");
    });
  }
}

test("all that the kernel cannot vouch for is left to the slow path", () => {
  const { inbound, take } = startOmniClient(4, false);
  const packet = packetOf(6, FAR[6], POD[6], Buffer.alloc(900, 7));
  const good = carried(inbound, packet);
  const header = { ...inbound, form: "compressed", nextHeader: 41, identification: inbound.initial + 1 };
  const left = {
    "a wrong trailer": Buffer.from(good).fill(8, 500, 501),
    "beyond the window": carried(inbound, packet, { offset: WINDOW + 1 }),
    "before the window": carried(inbound, packet, { offset: -1 }),
    "an unknown MFVI": carried(vectorOf(9, false), packet),
    "bulk that was not agreed": carried({ ...inbound, bulk: true }, packet),
    "a full header": carried(inbound, packet, { form: "full" }),
    "a first fragment": buildOalPacket(header, packet, 500)[0],
    "a later fragment": buildOalPacket(header, packet, 500)[1],
    "a super-packet": carried(inbound, Buffer.concat([packet, packet])),
    "a bare packet": packet,
  };
  assert.equal(take(good).verdict, "redirect");
  assert.equal(take(carried(inbound, packet, { offset: WINDOW })).verdict, "redirect");
  for (const [what, payload] of Object.entries(left)) assert.equal(take(payload).verdict, "stack", what);
});

test("a rule chooses the path by protocol and port, and leaves copies to the slow path", () => {
  const { table, server, self } = startOmniClient(4, true);
  const paths = [0, 1].map((slot) => ({ underlay: 0, peer: at(4, 2, 9000 + slot), mtu: 1500, proven: true }));
  const rules = [
    { protocol: [17, 17], mask: 0b10, copies: false },
    { protocol: [6, 6], destinationPort: [80, 89], mask: 0b10, copies: false },
    { family: 6, sourcePort: [7, 7], mask: 0b11, copies: true },
  ];
  table.setPaths(endpointId(server), { paths, choice: new Uint8Array(64).fill(0b01), rules });
  const slotOf = (ports, family = 6) => {
    const { packet } = run("from_pod", tcp(POD[family], FAR[family], { ports }));
    return packet.source === self.address ? packet.payload.readUInt16BE(2) - 9000 : "slow";
  };
  assert.deepEqual(
    [79, 80, 89, 90].map((port) => slotOf([1, port])),
    [0, 1, 1, 0],
  );
  assert.deepEqual([slotOf([7, 1]), slotOf([7, 1], 4), slotOf([7, 80])], ["slow", 0, 1]);
});
