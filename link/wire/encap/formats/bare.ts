/** IP in IP (RFC 2003) and IP in UDP (draft-xu-intarea-ip-in-udp-05), which have no header of their own. */
import { PROTOCOL } from "../../ip/ip.ts";
import { type Codec, wholePiece } from "../codec.ts";
import type { HeaderFormat } from "../format.ts";

const BARE: Codec = { headerBytes: 0, isFixed: true, encode: ({ data }) => data, decode: wholePiece };

export const IP_IN_IP: HeaderFormat = {
  ipProtocols: () => [PROTOCOL.ipv4, PROTOCOL.ipv6],
  codec: () => BARE,
};

/** Its port is experimental (RFC 4727 §6). */
export const IP_IN_UDP: HeaderFormat = { port: 1022, codec: () => BARE };
