/** MPLS in UDP: RFC 7510 §3, with the label stack of RFC 3032 §2.1. */

import { drop } from "../../drop.ts";
import { contains } from "../../ip/address.ts";
import { PROTOCOL, parseQuotedIp } from "../../ip/ip.ts";
import { uint32 } from "../../tlv.ts";
import { type Codec, type Piece, wholePiece } from "../codec.ts";
import type { MplsOptions } from "../config.ts";
import type { HeaderFormat } from "../format.ts";

export const MAX_LABELS = 8;
/** What tells one entry from another: its label, and whether it is the last. */
const ENTRY_MASK = 0xfffff100;
const ENTRY_BYTES = 4;
const BOTTOM = 0x100;
/** The pipe model of RFC 3443 §3.3: the inner packet's own is left alone. */
const TTL = 64;
const EXPLICIT_NULL: Readonly<Record<number, number>> = { [PROTOCOL.ipv4]: 0, [PROTOCOL.ipv6]: 2 };

export const MPLS_IN_UDP: HeaderFormat = {
  port: 6635,
  dtlsPort: 6636,
  codec: ({ mpls }) => mplsCodec(mpls),
  inboundCodec: ({ mpls }) => mplsCodec({ labels: mpls?.inboundLabels ?? mpls?.labels }),
};

function mplsCodec(mpls: MplsOptions = {}): Codec {
  const { labels, inboundLabels = labels ?? [] } = mpls;
  const routes = (mpls.routes ?? []).toSorted((a, b) => b.prefix.length - a.prefix.length);
  const known = new Set([...inboundLabels, ...Object.values(EXPLICIT_NULL)]);
  const stackFor = ({ data, protocol }: Piece): readonly number[] => {
    const packet = routes.length > 0 ? parseQuotedIp(data) : undefined;
    const route = packet?.kind === "ip" && routes.find(({ prefix }) => contains(prefix, packet.destination));
    return route ? route.labels : (labels ?? [EXPLICIT_NULL[protocol] ?? 0]);
  };
  return {
    headerBytes: ENTRY_BYTES * Math.max(labels?.length ?? 1, ...routes.map((route) => route.labels.length)),
    isFixed: routes.length === 0,
    mask: uint32(ENTRY_MASK),

    encode(piece) {
      const stack = stackFor(piece);
      const entries = stack.map(
        (label, place) => label * 0x1000 + (place === stack.length - 1 ? BOTTOM : 0) + TTL,
      );
      return Buffer.concat([...entries.map(uint32), piece.data]);
    },

    decode(bytes) {
      for (let at = 0; at < MAX_LABELS * ENTRY_BYTES && at + ENTRY_BYTES <= bytes.length; at += ENTRY_BYTES) {
        const entry = bytes.readUInt32BE(at);
        if (!known.has(entry >>> 12)) return drop("bad_key");
        if (entry & BOTTOM) return wholePiece(bytes.subarray(at + ENTRY_BYTES));
      }
      return drop("malformed");
    },
  };
}
