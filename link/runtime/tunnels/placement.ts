/** A placement is a tunnel's plan as it works out on this machine: its local address, its first hop and its route. */
import type { Netlink } from "../../datapath/netlink/index.ts";
import { secretProblem } from "../../encap/table.ts";
import type { TunnelIdentity } from "../../protocol/tunnel/model.ts";
import { isOverlay } from "../../underlay/ip/interfaces.ts";
import type { UnderlayRoute } from "../../underlay/ip/underlay-routes.ts";
import type { FarEnd, TunnelPlan } from "../../wire/encap/tunnel-plan.ts";
import { type Address, familyOf, formatAddress } from "../../wire/ip/address.ts";

/** Why a tunnel does not run, as the reason and the message of a condition. */
export interface Obstacle {
  readonly reason: string;
  readonly message: string;
}

export interface Placement {
  readonly identity: TunnelIdentity;
  readonly route: UnderlayRoute;
}

export function place(plan: TunnelPlan, netlink: Netlink): Placement | Obstacle {
  const { encapsulation, far, mtu, sealOption, healthCheck, addresses } = plan;
  const problem = secretProblem(encapsulation);
  if (problem) return { reason: "BadSecret", message: `The secret ${problem}` };
  const remote = someAddressOf(far);
  const hop = netlink.lookupRoute(remote);
  const link = hop && !hop.local ? netlink.getLink(hop.ifindex) : undefined;
  const source = hop?.source;
  if (!link || source === undefined || isOverlay(link))
    return { reason: "NoRoute", message: `No route outside the link leads to ${formatAddress(remote)}` };

  const echoSource =
    healthCheck && addresses.find(({ address }) => familyOf(address) === familyOf(healthCheck.destination));
  if (healthCheck && !echoSource)
    return { reason: "NoAddress", message: "The health check needs an address of its family on this end" };
  return {
    identity: {
      ...{ encapsulation, far, mtu, sealOption, local: source, firstHopMtu: link.mtu },
      healthCheck: healthCheck && echoSource && { ...healthCheck, source: echoSource.address },
    },
    route: {
      kind: "route",
      source,
      nextHop: hop?.gateway ?? remote,
      link,
      mtu: link.mtu,
      departure: { source },
    },
  };
}

function someAddressOf(far: FarEnd): Address {
  if (far.kind === "endpoint") return far.address;
  if (far.kind === "routers") return far.addresses[0] ?? 0n;
  // The first of a range is often the machine's own, or its router's.
  return far.locators.address + (1n << BigInt(128 - far.locators.length)) / 2n;
}
