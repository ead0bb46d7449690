import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { checksum, pseudoHeaderSum } from "../../../../../link/wire/ip/checksum.ts";
import { buildIp, PROTOCOL, parseIp } from "../../../../../link/wire/ip/ip.ts";
import { finishChecksum, segmentTcp } from "../../../../../link/wire/ip/offload.ts";

const TCP_HEADER_BYTES = 32;
const FLAG = { fin: 0x01, push: 0x08, ack: 0x10, windowReduced: 0x80 };
const SEQUENCE = 2 ** 32 - 2000;
const isIntact = (packet) => checksum(packet.payload, pseudoHeaderSum(packet, packet.payload.length)) === 0;

for (const [family, addresses] of [
  [4, ["10.0.0.1", "10.0.0.2"]],
  [6, ["fd00::1", "fd00:0:0:1::1"]],
]) {
  const [source, destination] = addresses.map(parseAddress);

  /** A packet as a kernel hands it to a network card. */
  function unfinished(protocol, size) {
    const header = { family, source, destination, protocol, hopLimit: 64, trafficClass: 0 };
    const payload = Buffer.alloc(size, "0123456789abcde");
    if (protocol === PROTOCOL.tcp) {
      payload.writeUInt32BE(SEQUENCE, 4);
      payload.set([(TCP_HEADER_BYTES / 4) << 4, FLAG.fin | FLAG.push | FLAG.ack | FLAG.windowReduced], 12);
    }
    payload.writeUInt16BE(pseudoHeaderSum(header, size), protocol === PROTOCOL.tcp ? 16 : 6);
    return parseIp(buildIp(header, payload));
  }

  test(`half a checksum is finished, and a whole or a damaged one is left alone (IPv${family})`, () => {
    for (const protocol of [PROTOCOL.tcp, PROTOCOL.udp]) {
      const packet = unfinished(protocol, 101);
      assert.ok(!isIntact(packet));
      for (let pass = 0; pass < 2; pass++) {
        finishChecksum(packet);
        assert.ok(isIntact(packet));
      }
      packet.payload[100] ^= 1;
      finishChecksum(packet);
      assert.ok(!isIntact(packet));
    }
  });

  test(`a large TCP segment is cut as a network card would (IPv${family})`, () => {
    const packet = unfinished(PROTOCOL.tcp, 5001);
    finishChecksum(packet);
    const segments = segmentTcp(packet, 1400).map(parseIp);
    let offset = 0;
    for (const segment of segments) {
      assert.ok(isIntact(segment) && segment.bytes.length <= 1400);
      if (family === 4) assert.equal(checksum(segment.bytes.subarray(0, 20)), 0);
      assert.equal(segment.payload.readUInt32BE(4), (SEQUENCE + offset) % 2 ** 32);
      offset += segment.payload.length - TCP_HEADER_BYTES;
    }
    const data = ({ payload }) => payload.subarray(TCP_HEADER_BYTES);
    assert.deepEqual(Buffer.concat(segments.map(data)), data(packet));
    assert.deepEqual(
      segments.map(({ payload }) => payload[13] ^ FLAG.ack),
      [FLAG.windowReduced, 0, 0, FLAG.fin | FLAG.push],
    );
  });

  test(`only intact TCP with data is cut (IPv${family})`, () => {
    const packets = [
      unfinished(PROTOCOL.udp, 5000),
      unfinished(PROTOCOL.tcp, 32),
      unfinished(PROTOCOL.tcp, 5000),
    ];
    packets.forEach(finishChecksum);
    packets[2].payload[4000] ^= 1;
    for (const packet of packets) assert.equal(segmentTcp(packet, 1400), undefined);
  });
}
