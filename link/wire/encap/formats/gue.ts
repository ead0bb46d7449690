/** Generic UDP Encapsulation, with the extensions of draft-ietf-intarea-gue-extensions-02. */

import { type Drop, drop } from "../../drop.ts";
import { checksum, pseudoHeaderSum } from "../../ip/checksum.ts";
import { NO_NEXT_HEADER, PROTOCOL, parseIp } from "../../ip/ip.ts";
import { CHECKSUM_OFFSET } from "../../ip/offload.ts";
import {
  buildFragmentField,
  type Codec,
  type Ends,
  FRAGMENT_FIELD_BYTES,
  type Piece,
  parseFragmentField,
  wholePiece,
} from "../codec.ts";
import type { EncapsulationConfig } from "../config.ts";
import type { HeaderFormat } from "../format.ts";
import { addChecks, HMAC_FIELD_BYTES, runChecks } from "./gue-checks.ts";
import { blankHeader, type GueHeader, parseHeader } from "./gue-header.ts";

const TRANSFORM_DTLS = 1;
const BARE_VARIANT = 1;
const WORD = 4;

export const GUE: HeaderFormat = {
  port: 6080,
  dtlsPort: 6080,
  secretKind: ({ gue }) => gue?.security && (gue.security === "cookie" ? "cookie" : "key"),
  codec: gueCodec,
};

/** With `dtls`, a piece's data is a DTLS record, and the header says so. */
function gueCodec(settings: EncapsulationConfig): Codec {
  const { gue = {}, dtls, secret } = settings;
  const wordIf = (wanted: unknown): number | undefined => (wanted ? WORD : undefined);
  const sizes = {
    group: wordIf(gue.group !== undefined),
    security: gue.security && (gue.security === "hmac" ? HMAC_FIELD_BYTES : secret?.length),
    transform: wordIf(dtls),
    checksum: wordIf(gue.checksum),
    natChecksum: wordIf(gue.natChecksum),
    crc: gue.crc && { crc16: WORD, crc32: 2 * WORD }[gue.crc],
  };
  const varies = gue.security === "hmac" || gue.remoteChecksum || gue.checksum || gue.natChecksum || gue.crc;
  return {
    headerBytes: blankHeader(0, { ...sizes, remoteChecksum: wordIf(gue.remoteChecksum) }).bytes.length,
    isFixed: !varies && !dtls,
    needsUdpChecksum: gue.natChecksum || gue.remoteChecksum,
    wrapsDtls: true,

    encode({ data, protocol, fragment }, ends) {
      const offloaded = gue.remoteChecksum && !fragment ? leaveChecksum(data) : undefined;
      const stated = fragment?.offset ? NO_NEXT_HEADER : protocol;
      const header = blankHeader(dtls ? NO_NEXT_HEADER : stated, {
        ...sizes,
        fragment: fragment && FRAGMENT_FIELD_BYTES,
        remoteChecksum: wordIf(offloaded),
      });
      const { fields } = header;
      fields.group?.writeUInt32BE(gue.group ?? 0);
      if (fragment) fields.fragment?.set(buildFragmentField(fragment, protocol));
      fields.transform?.set([TRANSFORM_DTLS, stated]);
      if (offloaded) fields.remoteChecksum?.writeUInt32BE(offloaded.field);
      const payload = offloaded?.data ?? data;
      addChecks(header, payload, ends, settings);
      return Buffer.concat([header.bytes, payload]);
    },

    decode: (bytes, ends) => decode(bytes, ends, settings, Object.values(sizes).some(Boolean)),
  };
}

function decode(
  bytes: Buffer,
  ends: Ends,
  settings: EncapsulationConfig,
  needsHeader: boolean,
): Piece | Drop {
  if ((bytes[0] ?? 0) >> 6 === BARE_VARIANT) return needsHeader ? drop("unsupported") : wholePiece(bytes);
  const header = parseHeader(Buffer.from(bytes));
  if (header.kind === "drop") return header;
  const data = Buffer.from(bytes.subarray(header.bytes.length));
  const failure = runChecks(header, data, ends, settings);
  if (failure) return drop(failure);

  const { group, transform, remoteChecksum, fragment } = header.fields;
  if (group?.readUInt32BE(0) !== settings.gue?.group) return drop("bad_key");
  if (transform?.[0] !== (settings.dtls ? TRANSFORM_DTLS : undefined))
    return drop(transform ? "unsupported" : "unencrypted");
  if (remoteChecksum && (fragment || transform || !takeChecksum(data, remoteChecksum)))
    return drop("malformed");
  return pieceOf(header, data, settings);
}

function pieceOf(
  { bytes, fields }: GueHeader,
  data: Buffer,
  { fragmentation }: EncapsulationConfig,
): Piece | Drop {
  const stated = (fields.transform ?? bytes).readUInt8(1);
  const protocol = fields.fragment?.readUInt8(2) ?? stated;
  // A record of the DTLS handshake is of no protocol.
  const isKnown =
    protocol === PROTOCOL.ipv4 ||
    protocol === PROTOCOL.ipv6 ||
    (fields.transform && protocol === NO_NEXT_HEADER);
  if (!isKnown || (fields.fragment && fragmentation !== "header")) return drop("unsupported");
  if (!fields.fragment) return { kind: "piece", data, protocol };
  // Behind a transform, the length is that of the record, and says nothing of the fragment's.
  const fragment = parseFragmentField(fields.fragment, fields.transform ? Buffer.alloc(8) : data);
  const isSound = fragment && stated === (fragment.offset > 0 ? NO_NEXT_HEADER : protocol);
  return isSound ? { kind: "piece", data, protocol, fragment } : drop("malformed");
}

/** §7: a TCP or UDP checksum is left as the pseudo-header's sum, for the receiver to finish. */
function leaveChecksum(bytes: Buffer): { data: Buffer; field: number } | undefined {
  const packet = parseIp(Buffer.from(bytes));
  if (packet.kind === "drop" || packet.ipv4Fragment) return undefined;
  const { payload } = packet;
  const offset = CHECKSUM_OFFSET[packet.protocol];
  const partial = pseudoHeaderSum(packet, payload.length);
  // A checksum that is wrong, or absent, must stay so.
  if (offset === undefined || payload.length < offset + 2 || checksum(payload, partial) !== 0)
    return undefined;
  payload.writeUInt16BE(partial, offset);
  const start = packet.bytes.length - payload.length;
  return { data: packet.bytes, field: start * 0x10000 + start + offset };
}

function takeChecksum(data: Buffer, field: Buffer): boolean {
  const [start, offset] = [field.readUInt16BE(0), field.readUInt16BE(2)];
  if (start > data.length || offset + 2 > data.length) return false;
  data.writeUInt16BE(checksum(data.subarray(start)) || 0xffff, offset);
  return true;
}
