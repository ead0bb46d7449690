import type { AeroLink } from "../../api/kinds.ts";
import { FIRST_PORT, MAX_PORT, PORTS_PER_LINK } from "../../api/names.ts";

export interface PortPlan {
  /** The block to run on. After a clash, the one that the link already had, if any. */
  readonly port?: number;
  readonly clash?: string;
}

/** Ports on the nodes that are not free, and who has them. */
export interface PortClaim {
  readonly first: number;
  readonly count: number;
  readonly owner: string;
}

/** A block belongs to the link whose status has it, so no edit of another link can take it away. */
export function planPort(
  link: AeroLink,
  links: readonly AeroLink[],
  reserved: readonly PortClaim[],
): PortPlan {
  const others = links.filter((other) => other.metadata.name !== link.metadata.name);
  const held = [...reserved, ...others.flatMap((other) => block(other, other.status?.port))];
  const present = link.status?.port;
  const wanted = link.spec.port ?? present;
  if (wanted === undefined) {
    return firstFree([...held, ...others.flatMap((other) => block(other, other.spec.port))]);
  }
  const rival = wanted === present ? undefined : held.find((claim) => collides(wanted, claim));
  if (!rival) return { port: wanted };
  const clash = `Ports ${range(wanted, PORTS_PER_LINK)} clash with ${rival.owner}, which has ${range(rival.first, rival.count)}`;
  return {
    port: present,
    clash: present === undefined ? clash : `${clash}; this link stays on port ${present}`,
  };
}

function firstFree(taken: readonly PortClaim[]): PortPlan {
  for (let port = FIRST_PORT; port + PORTS_PER_LINK - 1 <= MAX_PORT; port += PORTS_PER_LINK) {
    if (!taken.some((claim) => collides(port, claim))) return { port };
  }
  return { clash: `No block of ${PORTS_PER_LINK} ports from ${FIRST_PORT} up is free` };
}

function block({ metadata }: AeroLink, first: number | undefined): PortClaim[] {
  return first === undefined ? [] : [{ first, count: PORTS_PER_LINK, owner: `AeroLink "${metadata.name}"` }];
}

function collides(port: number, { first, count }: PortClaim): boolean {
  return port < first + count && first < port + PORTS_PER_LINK;
}

function range(first: number, count: number): string {
  return count === 1 ? `${first}` : `${first}-${first + count - 1}`;
}
