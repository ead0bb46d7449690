/** These functions list the ports that each link occupies on the nodes, and find clashes between them. */

import type { AeroLink } from "../../../api/kinds.ts";
import { linkPorts, PORTS_PER_LINK } from "../../../api/names.ts";
import { encapsulationOf } from "../../../kube/settings/encapsulation.ts";
import { needsWireGuard } from "../../../kube/settings/encryption.ts";
import { portOf } from "../../../link/encap/table.ts";
import { type ListenerKey, parseListenerKey } from "../../../link/wire/encap/config.ts";
import { wireGuardPorts } from "../../../link/wire/wireguard-addressing.ts";

/** A PortClaim is a range of ports on the nodes that is taken, and by whom. */
export interface PortClaim {
  readonly first: number;
  readonly count: number;
  readonly owner: string;
  /** Unset: both. */
  readonly protocol?: "tcp" | "udp";
}

export function blockClaim(link: string, first: number | undefined): PortClaim[] {
  return first === undefined ? [] : [{ first, count: PORTS_PER_LINK, owner: `AeroLink "${link}"` }];
}

/** Returns an underlay's WireGuard ports. There are none for ID 0, whose ports are in the link's block. */
export function underlayClaim(link: AeroLink, block: number | undefined, id: number): PortClaim[] {
  if (block === undefined || id === 0 || !needsWireGuard(link)) return [];
  const owner = `the WireGuard of AeroLink "${link.metadata.name}"`;
  return [{ ...wireGuardPorts(linkPorts(block), id), owner, protocol: "udp" }];
}

/** Returns the ports that the link's agents, Servers and Relays need in any case: its block, and WireGuard's. */
export function ownClaims(link: AeroLink, { port, underlays = [] } = link.status ?? {}): PortClaim[] {
  return [
    ...blockClaim(link.metadata.name, port),
    ...underlays.flatMap(({ id }) => underlayClaim(link, port, id)),
  ];
}

/** The UDP port of the link's `encapsulation`, if that has one. */
export function encapsulationClaim({ metadata, spec }: AeroLink): PortClaim[] {
  const encapsulation = encapsulationOf(spec.encapsulation);
  const first = encapsulation && portOf(encapsulation);
  const owner = `the encapsulation of AeroLink "${metadata.name}"`;
  return first === undefined ? [] : [{ first, count: 1, owner, protocol: "udp" }];
}

/** Returns the ports of the link's `encapsulation`, unless that was refused, and of its AeroTunnels. */
export function formatClaims(link: AeroLink): PortClaim[] {
  const { tunnelPorts = [], refusedPort } = link.status ?? {};
  const owner = `an AeroTunnel of AeroLink "${link.metadata.name}"`;
  const tunnels = (tunnelPorts as ListenerKey[]).map(parseListenerKey).filter(({ isUdp }) => isUdp);
  return [
    ...encapsulationClaim(link).filter(({ first }) => first !== refusedPort),
    ...tunnels.map(({ number }): PortClaim => ({ first: number, count: 1, owner, protocol: "udp" })),
  ];
}

/** The first of `held` that shares a port with one of `wanted`. */
export function findHolder(
  wanted: readonly Omit<PortClaim, "owner">[],
  held: readonly PortClaim[],
): PortClaim | undefined {
  return held.find((theirs) =>
    wanted.some(
      ({ first, count, protocol }) =>
        (!protocol || !theirs.protocol || protocol === theirs.protocol) &&
        first < theirs.first + theirs.count &&
        theirs.first < first + count,
    ),
  );
}

export function describeRange({ first, count }: Omit<PortClaim, "owner">): string {
  return count === 1 ? `${first}` : `${first}-${first + count - 1}`;
}

export function describeClaim(claim: PortClaim): string {
  return `${claim.owner}, which has ${describeRange(claim)}`;
}
