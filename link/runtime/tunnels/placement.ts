/** What a tunnel's plan comes to on this machine. */
import type { Netlink } from "../../datapath/netlink/index.ts";
import type { TunnelIdentity } from "../../protocol/tunnel/model.ts";
import { isOverlay } from "../../underlay/ip/interfaces.ts";
import type { UnderlayRoute } from "../../underlay/ip/underlay-routes.ts";
import { secretProblem } from "../../wire/encap/config.ts";
import type { FarEnd, TunnelPlan } from "../../wire/encap/tunnel-plan.ts";
import { type Address, familyOf, formatAddress } from "../../wire/ip/address.ts";

/** Why a tunnel does not run: in one word for programs, and for people. */
export interface Obstacle {
  readonly reason: string;
  readonly message: string;
}

export interface Placement {
  readonly identity: TunnelIdentity;
  readonly way: UnderlayRoute;
}

export function place(plan: TunnelPlan, netlink: Netlink): Placement | Obstacle {
  const { encapsulation, far, mtu, sealOption, healthCheck, addresses } = plan;
  const flaw = secretProblem(encapsulation);
  if (flaw) return { reason: "BadSecret", message: `The secret ${flaw}` };
  const remote = someAddressOf(far);
  const hop = netlink.lookupRoute(remote);
  const link = hop && !hop.local ? netlink.getLink(hop.ifindex) : undefined;
  const source = hop?.source;
  if (!link || source === undefined || isOverlay(link))
    return { reason: "NoRoute", message: `No route outside the link leads to ${formatAddress(remote)}` };

  const asker =
    healthCheck && addresses.find(({ address }) => familyOf(address) === familyOf(healthCheck.destination));
  if (healthCheck && !asker)
    return { reason: "NoAddress", message: "The health check needs an address of its family on this end" };
  return {
    identity: {
      ...{ encapsulation, far, mtu, sealOption, local: source, firstHopMtu: link.mtu },
      healthCheck: healthCheck && asker && { ...healthCheck, source: asker.address },
    },
    way: {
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
