/**
 * This file plans every port that a link takes on the nodes. A port in use stays with the link whose status has
 * it, so no edit of another link can take it away.
 */

import type { UnderlayIds } from "../../../api/fields/underlay.ts";
import type { AeroLink } from "../../../api/kinds.ts";
import { FIRST_PORT, MAX_PORT, PORTS_PER_LINK } from "../../../api/names.ts";
import { assignUnderlayIds } from "../status/underlays.ts";
import {
  blockClaim,
  describeClaim,
  describeRange,
  encapsulationClaim,
  findHolder,
  formatClaims,
  ownClaims,
  type PortClaim,
  underlayClaim,
} from "./port-claims.ts";

export interface BlockPlan {
  /** The block to run on. After a clash, the one that the link already had, if any. */
  readonly port?: number;
  readonly clash?: string;
}

export interface PortPlan extends BlockPlan {
  readonly underlays?: UnderlayIds;
  /** The port of the link's `encapsulation`, if the agents must not take it. */
  readonly refusedPort?: number;
}

export function planPorts(
  link: AeroLink,
  links: readonly AeroLink[],
  reserved: readonly PortClaim[],
): PortPlan {
  const { port, clash } = planBlock(link, links, reserved);
  const others = othersOf(link, links);
  const theirs = [...reserved, ...others.flatMap((other) => ownClaims(other))];

  // An underlay's WireGuard ports follow from its ID, so it gets an ID whose ports are free.
  const taken = [...theirs, ...links.flatMap(formatClaims)];
  const underlays = assignUnderlayIds(link, (id) => {
    const wanted = underlayClaim(link, port, id);
    return !findHolder(wanted, taken) && wanted.every(({ first, count }) => first + count - 1 <= MAX_PORT);
  });
  const stranded = link.spec.underlays?.find(({ name }) => !underlays?.some((it) => it.name === name));

  // Links on different nodes may share an encapsulation's port, so only the nodes can tell if two of them clash.
  const [format] = encapsulationClaim(link);
  const rival = format && findHolder([format], [...theirs, ...ownClaims(link, { port, underlays })]);
  const clashes = [
    clash,
    stranded &&
      `Underlay "${stranded.name}" is not used, since no WireGuard ports are free for it; choose another spec.port`,
    rival &&
      `The encapsulation is not used, since its UDP port ${format.first} clashes with ${describeClaim(rival)}`,
  ].filter(Boolean);
  return { port, underlays, refusedPort: rival && format.first, clash: clashes.join(". ") || undefined };
}

export function planBlock(
  link: AeroLink,
  links: readonly AeroLink[],
  reserved: readonly PortClaim[],
): BlockPlan {
  const others = othersOf(link, links);
  const held = [...reserved, ...others.flatMap((other) => [...ownClaims(other), ...formatClaims(other)])];
  const present = link.status?.port;
  const wanted = link.spec.port ?? present;
  if (wanted === undefined) {
    const asked = others.flatMap((other) => blockClaim(other.metadata.name, other.spec.port));
    return firstFree([...held, ...asked, ...formatClaims(link)]);
  }
  const block = { first: wanted, count: PORTS_PER_LINK };
  // The chart's values can move a reserved port into a block that is in use.
  const rival = findHolder([block], wanted === present ? reserved : held);
  if (!rival) return { port: wanted };
  const clash = `Ports ${describeRange(block)} clash with ${describeClaim(rival)}`;
  return {
    port: present,
    clash: present === undefined ? clash : `${clash}; this link stays on port ${present}`,
  };
}

function firstFree(taken: readonly PortClaim[]): BlockPlan {
  for (let port = FIRST_PORT; port + PORTS_PER_LINK - 1 <= MAX_PORT; port += PORTS_PER_LINK) {
    if (!findHolder([{ first: port, count: PORTS_PER_LINK }], taken)) return { port };
  }
  return { clash: `No block of ${PORTS_PER_LINK} ports from ${FIRST_PORT} up is free` };
}

function othersOf(link: AeroLink, links: readonly AeroLink[]): AeroLink[] {
  return links.filter((other) => other.metadata.name !== link.metadata.name);
}
