/** Damages packets, then mends their lengths and checksums so that the damage reaches the inner parsers. */
import fc from "fast-check";
import { checksum, pseudoHeaderSum } from "../../../../link/wire/ip/checksum.ts";
import { icmpChecksum } from "../../../../link/wire/ip/icmp.ts";
import { IP_HEADER_BYTES, PROTOCOL, parseIp, writeIpChecksum } from "../../../../link/wire/ip/ip.ts";

const byte = fc.oneof(fc.constantFrom(0, 1, 2, 4, 8, 32, 64, 128, 255), fc.nat(255));

export const mutations = fc.array(
  fc.tuple(fc.constantFrom("set", "set", "set", "cut", "insert", "repeat"), fc.noBias(fc.nat(400)), byte),
  { minLength: 1, maxLength: 3 },
);

export function mutate(original, edits) {
  let bytes = Buffer.from(original);
  for (const [edit, position, value] of edits) {
    const at = position % (bytes.length || 1);
    const [head, tail] = [bytes.subarray(0, at), bytes.subarray(at)];
    if (edit === "set") bytes[at] = value;
    else if (edit === "cut") bytes = head;
    else if (edit === "insert") bytes = Buffer.concat([head, Buffer.alloc(8, value), tail]);
    else bytes = Buffer.concat([bytes, tail]);
  }
  mend(bytes);
  return bytes;
}

export function mend(bytes) {
  const family = bytes[0] >> 4;
  if (!(bytes.length >= IP_HEADER_BYTES[family])) return;
  writeIpChecksum(bytes, family);
  const packet = parseIp(bytes);
  if (packet.kind === "drop" || packet.payload.length < 8) return;
  const { payload, protocol } = packet;
  if (protocol === PROTOCOL.udp) {
    payload.writeUInt16BE(payload.length, 4);
    payload.writeUInt16BE(0, 6);
    payload.writeUInt16BE(checksum(payload, pseudoHeaderSum(packet, payload.length)), 6);
  } else if (protocol === PROTOCOL.icmp || protocol === PROTOCOL.icmpv6) {
    payload.writeUInt16BE(0, 2);
    payload.writeUInt16BE(icmpChecksum(packet, payload), 2);
  }
}
