import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { receiveBatch, sendBatch } from "../../../../link/runtime/batches.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { coalesceTcp, packetsOf, runsOf, segmentGroPacket } from "../../../../link/wire/ip/batch.ts";
import { checksum, pseudoHeaderSum, sum } from "../../../../link/wire/ip/checksum.ts";
import { buildIp, IP_HEADER_BYTES, PROTOCOL, parseIp } from "../../../../link/wire/ip/ip.ts";

const SEEDED = { seed: 10, numRuns: 200 };
const ENDS = { 4: ["10.0.0.1", "10.0.0.2"], 6: ["fd00::1", "fd00:0:0:1::1"] };
const [ACK, PUSH] = [0x10, 0x08];
const TCP_BYTES = 32;

function groPacket({
  family = 4,
  dataBytes = 4000,
  segmentBytes = 1000,
  flags = ACK,
  port = 1,
  sequence = 0,
} = {}) {
  const [source, destination] = ENDS[family].map(parseAddress);
  const header = { family, source, destination, protocol: PROTOCOL.tcp, hopLimit: 64, trafficClass: 2 };
  const tcp = Buffer.alloc(TCP_BYTES + dataBytes, "0123456789abcde");
  tcp.writeUInt16BE(port, 0);
  tcp.writeUInt32BE(sequence, 4);
  tcp.set([(TCP_BYTES / 4) << 4, flags], 12);
  tcp.writeUInt16BE(pseudoHeaderSum(header, tcp.length), 16);
  return { bytes: buildIp(header, tcp), tcpAt: IP_HEADER_BYTES[family], segmentBytes };
}

const packets = fc
  .record({
    family: fc.constantFrom(4, 6),
    dataBytes: fc.integer({ min: 1501, max: 60_000 }),
    segmentBytes: fc.integer({ min: 500, max: 1500 }),
    flags: fc.constantFrom(ACK, ACK | PUSH),
    sequence: fc.constantFrom(0, 2 ** 32 - 700),
  })
  .map(groPacket);

test("the sum of a long buffer is that of its 16-bit words, wherever it starts", () => {
  const property = fc.property(
    fc.uint8Array({ minLength: 120, maxLength: 400 }),
    fc.nat(7),
    (array, start) => {
      const bytes = Buffer.from(array).subarray(start);
      const total = bytes.reduce((soFar, byte, at) => soFar + byte * (at % 2 ? 1 : 256), 1);
      assert.equal(sum(bytes, 1), ((total - 1) % 0xffff) + 1);
    },
  );
  fc.assert(property, SEEDED);
});

test("the largest sums do not overflow", () => {
  for (const length of [65_535, 65_536, 200_000])
    assert.equal(sum(Buffer.alloc(length, 0xff)), length % 2 ? 0xff00 : 0xffff);
});

test("every segment is whole and has good checksums, and merging gives the packet back", () => {
  const property = fc.property(packets, (packet) => {
    const batch = segmentGroPacket(packet);
    const segments = packetsOf(batch).map(parseIp);
    for (const each of segments)
      assert.equal(checksum(each.payload, pseudoHeaderSum(each, each.payload.length)), 0);
    const data = Buffer.concat(segments.map(({ payload }) => payload.subarray(TCP_BYTES)));
    assert.ok(data.equals(packet.bytes.subarray(packet.tcpAt + TCP_BYTES)));
    assert.equal(runsOf(batch).length, 1);
    assert.deepEqual(coalesceTcp(batch), packet);
  });
  fc.assert(property, SEEDED);
});

test("a batch with any one bit changed is not merged, and no bytes are lost in splitting it", () => {
  const property = fc.property(packets, fc.nat(), fc.nat(7), (packet, place, bit) => {
    const batch = segmentGroPacket(packet);
    batch.bytes[place % (place % 2 ? batch.bytes.length : 100)] ^= 1 << bit;
    assert.equal(coalesceTcp(batch), undefined);
    assert.ok(Buffer.concat(runsOf(batch).map(({ bytes }) => bytes)).equals(batch.bytes));
  });
  fc.assert(property, SEEDED);
});

test("any bytes can be split and offered for merging", () => {
  const property = fc.property(
    fc.uint8Array({ maxLength: 300 }),
    fc.integer({ min: 1, max: 100 }),
    (array, size) => {
      const batch = { bytes: Buffer.from(array), size };
      assert.equal(coalesceTcp(batch), undefined);
      assert.deepEqual(runsOf(batch).flatMap(packetsOf), packetsOf(batch));
    },
  );
  fc.assert(property, SEEDED);
});

const deliver = (packet) => [
  { kind: "deliver", packet },
  { kind: "carried", action: "delivered", bytes: packet.length },
];

test("each flow and each write in a batch is delivered as one packet, and counted as many", () => {
  const writes = [
    groPacket({ flags: ACK | PUSH }),
    groPacket({ sequence: 4000 }),
    groPacket({ port: 2, dataBytes: 2500 }),
  ];
  const batches = writes.map((each) => segmentGroPacket(each));
  const batch = { bytes: Buffer.concat(batches.map(({ bytes }) => bytes)), size: batches[0].size };
  const runs = runsOf(batch);
  assert.equal(runs.length, writes.length);
  for (const [index, run] of runs.entries()) {
    const [{ coalesced }, { packets }] = receiveBatch(run, 0, deliver);
    assert.deepEqual([coalesced, packets], [writes[index], [4, 4, 3][index]]);
  }
});

test("packets that the role refuses or changes, or that met congestion, are decided one by one", () => {
  const batch = segmentGroPacket(groPacket());
  const kinds = (effects) => effects.map(({ kind }) => kind).join();
  const refuse = () => [{ kind: "drop", reason: "forged_source" }];
  assert.equal(kinds(receiveBatch(batch, 0, refuse)), "drop,drop,drop,drop");
  assert.equal(kinds(receiveBatch(batch, 3, deliver)), "deliver,carried,".repeat(4).slice(0, -1));
  const send = (wrap) => (packet) => [{ kind: "send", payload: wrap(packet) }, deliver(packet)[1]];
  assert.equal(kinds(sendBatch(batch, send(Buffer.from))), "send,carried,".repeat(4).slice(0, -1));
  const [whole, counted] = sendBatch(
    batch,
    send((packet) => packet),
  );
  assert.deepEqual([whole.payload, whole.segmentSize, counted.packets], [batch.bytes, batch.size, 4]);
});
