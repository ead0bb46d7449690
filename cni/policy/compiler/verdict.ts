/**
 * These functions apply a pod's policies in user space: to multicast, which never crosses nftables, and for
 * `aeroctl path`.
 */
import { type Address, familyOf } from "../../../link/wire/ip/address.ts";
import { type IpPacket, PROTOCOL } from "../../../link/wire/ip/ip.ts";
import { portsOf, transportOf } from "../../../link/wire/ip/transport.ts";
import type { AddressSet, Allowance, Isolation, Range } from "../model.ts";

/** A later fragment has no port. It passes if some port would, since it is of no use without the first. */
export function allows(isolation: Isolation, packet: IpPacket): boolean {
  const transport = transportOf(packet);
  if (!transport) return false;
  const { protocol, bytes } = transport;
  const port = protocol === PROTOCOL.udp ? portsOf(transport)?.destination : undefined;
  return allowancesBetween(isolation, packet).some(
    (it) =>
      (it.protocol ?? protocol) === protocol &&
      (!it.ports || !bytes || (port !== undefined && within(it.ports, BigInt(port)))),
  );
}

/** Those that hold for the two addresses, whatever protocol and ports they are for. */
export function allowancesBetween(
  { direction, grants }: Isolation,
  { source, destination }: Pick<IpPacket, "source" | "destination">,
): IteratorObject<Allowance> {
  const peer = direction === "ingress" ? source : destination;
  return grants
    .values()
    .flatMap(({ allowances }) => allowances)
    .filter(
      (it) => (!it.peers || holds(it.peers, peer)) && (!it.listeners || holds(it.listeners, destination)),
    );
}

function holds({ ranges }: AddressSet, address: Address): boolean {
  return within(ranges[familyOf(address)], address);
}

function within(ranges: readonly Range[], value: bigint): boolean {
  return ranges.some(([first, last]) => first <= value && value <= last);
}
