/** GRE in UDP: draft-ietf-tsvwg-gre-in-udp-encap-07 §3, with the fragment header of draft-templin-intarea-grefrag-04. */

import { drop } from "../../drop.ts";
import { checksum } from "../../ip/checksum.ts";
import { NO_NEXT_HEADER, PROTOCOL } from "../../ip/ip.ts";
import { uint16, uint32 } from "../../tlv.ts";
import { buildFragmentField, type Codec, FRAGMENT_FIELD_BYTES, parseFragmentField } from "../codec.ts";
import type { EncapsulationConfig } from "../config.ts";
import type { HeaderFormat } from "../format.ts";

const FLAG = { checksum: 0x8000, key: 0x2000, sequence: 0x1000, fragment: 0x0080 } as const;
/** RFC 1701's routing, and any version but 0. RFC 2784 §2.3 has the other reserved bits ignored. */
const REFUSED = 0x4c07;
const ETHERTYPES: Readonly<Record<number, number>> = { [PROTOCOL.ipv4]: 0x0800, [PROTOCOL.ipv6]: 0x86dd };
const WORD = 4;

export const GRE_IN_UDP: HeaderFormat = { port: 4754, dtlsPort: 4755, codec: greCodec };

function greCodec({ gre = {}, fragmentation }: EncapsulationConfig): Codec {
  const { key } = gre;
  const usual =
    (gre.checksum ? FLAG.checksum : 0) |
    (key === undefined ? 0 : FLAG.key) |
    (gre.sequence ? FLAG.sequence : 0);
  return {
    headerBytes: sizeOf(usual),
    isFixed: !gre.checksum && !gre.sequence,
    isOrdered: gre.sequence,

    encode({ data, protocol, fragment, sequence = 0 }) {
      // A later fragment has its length in place of the protocol.
      const type = fragment?.offset ? data.length : (ETHERTYPES[protocol] ?? 0);
      const bytes = Buffer.concat([
        uint16(usual | (fragment ? FLAG.fragment : 0)),
        uint16(type),
        ...(gre.checksum ? [uint32(0)] : []),
        ...(key === undefined ? [] : [uint32(key)]),
        ...(gre.sequence ? [uint32(sequence)] : []),
        ...(fragment ? [buildFragmentField(fragment, 0)] : []),
        data,
      ]);
      if (gre.checksum) bytes.writeUInt16BE(checksum(bytes), WORD);
      return bytes;
    },

    decode(bytes) {
      if (bytes.length < WORD) return drop("malformed");
      const [flags, type] = [bytes.readUInt16BE(0), bytes.readUInt16BE(2)];
      if (flags & REFUSED || (flags & FLAG.fragment && fragmentation !== "header"))
        return drop("unsupported");
      if (bytes.length < sizeOf(flags)) return drop("malformed");
      const fieldAt = (flag: number): number => sizeOf(flags & ~(2 * flag - 1));
      const word = (flag: number): number | undefined =>
        flags & flag ? bytes.readUInt32BE(fieldAt(flag)) : undefined;
      if (flags & FLAG.checksum ? checksum(bytes) !== 0 : gre.checksum) return drop("bad_checksum");
      if (word(FLAG.key) !== key) return drop("bad_key");
      const sequence = word(FLAG.sequence);
      if (gre.sequence && sequence === undefined) return drop("unsupported");

      const data = bytes.subarray(sizeOf(flags));
      const field = flags & FLAG.fragment ? bytes.subarray(fieldAt(FLAG.fragment)) : undefined;
      const fragment = field && parseFragmentField(field, data);
      if (field && (!fragment || field[2] !== 0)) return drop("malformed");
      const piece = { kind: "piece", data, fragment, sequence } as const;
      if (fragment?.offset)
        return type === data.length ? { ...piece, protocol: NO_NEXT_HEADER } : drop("malformed");
      const protocol = [PROTOCOL.ipv4, PROTOCOL.ipv6].find((each) => ETHERTYPES[each] === type);
      return protocol ? { ...piece, protocol } : drop("unsupported");
    },
  };
}

function sizeOf(flags: number): number {
  const words = [FLAG.checksum, FLAG.key, FLAG.sequence].filter((flag) => flags & flag).length;
  return WORD * (1 + words) + (flags & FLAG.fragment ? FRAGMENT_FIELD_BYTES : 0);
}
