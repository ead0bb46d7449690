/** These functions convert an OMNI neighbor's vectors and rules to and from the values of the dispatcher's map. */
import type { StoredAdaptation } from "../../datapath/maps/kernel-maps.ts";
import type { Vector } from "../../encap/context.ts";
import type { Neighbor, PathRule } from "../../protocol/neighbor/neighbor.ts";
import { addressBytes } from "../../wire/ip/address.ts";
import { HEADER_BYTES } from "../../wire/omni/oal/carrier.ts";
import { fletcher, TRAILER_BYTES } from "../../wire/omni/oal/checksum.ts";

/** The most that the kernel adds to a packet after the UDP header. */
export const OAL_SHIM_BYTES: number = HEADER_BYTES.compressed + TRAILER_BYTES;

type StoredVector = StoredAdaptation["inbound"][number];

export function encodeAdaptation({
  outbound,
  inbound = [],
  rules = [],
}: Neighbor): Partial<StoredAdaptation> {
  return {
    outbound: outbound ? [encodeVector(outbound)] : [],
    inbound: inbound.map(encodeVector),
    rules: rules.map(encodeRule),
  };
}

/** The rules are left out: the answer to the first probe brings them again. */
export function decodeAdaptation(
  stored: StoredAdaptation | undefined,
): Pick<Neighbor, "outbound" | "inbound"> {
  const decode = (slots: readonly StoredVector[] = []): Vector[] =>
    slots.filter(({ index }) => index !== 0).map(({ seed: _, padding: __, ...vector }) => vector);
  return { outbound: decode(stored?.outbound)[0], inbound: decode(stored?.inbound) };
}

function encodeVector(vector: Vector): StoredVector {
  const seed = fletcher(addressBytes(vector.destination, 6), fletcher(addressBytes(vector.source, 6)));
  return { ...vector, seed, padding: 0 };
}

function encodeRule({
  family,
  protocol,
  dscp,
  sourcePort,
  destinationPort,
  mask,
  copies,
}: PathRule): StoredAdaptation["rules"][number] {
  const [firstSource, lastSource] = sourcePort ?? [0, 0xffff];
  const [firstDestination, lastDestination] = destinationPort ?? [0, 0xffff];
  const [firstProtocol, lastProtocol] = protocol ?? [0, 0xff];
  const [firstDscp, lastDscp] = dscp ?? [0, 0xff];
  return {
    ...{ firstSource, lastSource, firstDestination, lastDestination },
    ...{ firstProtocol, lastProtocol, firstDscp, lastDscp, mask, copies },
    family: family ?? 0,
    needsPorts: sourcePort !== undefined || destinationPort !== undefined,
  };
}
