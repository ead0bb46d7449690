/** Judges one packet by a pod's policies, for multicast, which never crosses the host's firewall. */
import { type Address, familyOf } from "../../link/wire/address.ts";
import { type IpPacket, PROTOCOL } from "../../link/wire/ip.ts";
import { transportOf } from "../../link/wire/transport.ts";
import type { AddressSet, Allowance, Isolation, Range } from "./model.ts";

/** A later fragment has no port. It passes if some port would, since it is of no use without the first. */
export function allows({ direction, grants }: Isolation, packet: IpPacket): boolean {
  const transport = transportOf(packet);
  if (!transport) return false;
  const { protocol, bytes } = transport;
  const peer = direction === "ingress" ? packet.source : packet.destination;
  const port =
    protocol === PROTOCOL.udp && bytes && bytes.length >= 4 ? BigInt(bytes.readUInt16BE(2)) : undefined;
  const matches = (it: Allowance): boolean =>
    (!it.peers || holds(it.peers, peer)) &&
    (!it.listeners || holds(it.listeners, packet.destination)) &&
    (it.protocol ?? protocol) === protocol &&
    (!it.ports || !bytes || (port !== undefined && within(it.ports, port)));
  return grants.some(({ allowances }) => allowances.some(matches));
}

function holds({ ranges }: AddressSet, address: Address): boolean {
  return within(ranges[familyOf(address)], address);
}

function within(ranges: readonly Range[], value: bigint): boolean {
  return ranges.some(([first, last]) => first <= value && value <= last);
}
