/** The Route Information Option: RFC 4191 §2.3, as draft-templin-6man-rio-redirect-08 §4.1 extends it. */
import { addressBytes, type Prefix, prefixOf, readAddress } from "../ip/address.ts";
import { uint32 } from "../tlv.ts";

export interface RouteInformation {
  /** IPv4 is mapped. */
  readonly prefix: Prefix;
  readonly lifetimeSeconds: number;
  /** It asks about the route, and does not assert it. */
  readonly solicited?: boolean;
  /** Ours, as an attribute. The sender's Server writes it. */
  readonly generation?: number;
}

export const ROUTE_INFORMATION = 24;
const UNIT = 8;
const FLAG = { solicited: 0x80, preference: 0x18, ignored: 0x10 } as const;
/** The experimental type of RFC 4727 §5.1.3, one unit, and our code for a generation. */
const GENERATION = Buffer.of(253, 1, 1, 0);

/** `flags` are further bits for its fourth byte. */
export function buildRouteInformation(
  { prefix, lifetimeSeconds, solicited, generation }: RouteInformation,
  flags = 0,
): Buffer {
  const option = Buffer.concat([
    Buffer.of(ROUTE_INFORMATION, 0, prefix.length, flags | (solicited ? FLAG.solicited : 0)),
    uint32(lifetimeSeconds),
    addressBytes(prefix.address, 6).subarray(0, prefixBytes(prefix.length)),
    ...(generation === undefined ? [] : [GENERATION, uint32(generation)]),
  ]);
  option.writeUInt8(option.length / UNIT, 1);
  return option;
}

/** Nothing for any other option, or one that is to be ignored. */
export function parseRouteInformation(option: Buffer): RouteInformation | undefined {
  const [type, , length = 0, flags = 0] = option;
  const end = UNIT + prefixBytes(length);
  if (type !== ROUTE_INFORMATION || length > 128 || option.length < end) return undefined;
  if ((flags & FLAG.preference) === FLAG.ignored) return undefined;
  let generation: number | undefined;
  for (let at = end; option[at + 1]; at += UNIT * option.readUInt8(at + 1)) {
    if (option.subarray(at, at + GENERATION.length).equals(GENERATION))
      generation = option.readUInt32BE(at + 4);
  }
  return {
    prefix: prefixOf(readAddress(Buffer.concat([option.subarray(UNIT, end)], 16), 0), length),
    lifetimeSeconds: option.readUInt32BE(4),
    ...(flags & FLAG.solicited && { solicited: true }),
    ...(generation !== undefined && { generation }),
  };
}

function prefixBytes(length: number): number {
  return UNIT * Math.ceil(length / 64);
}
