import { isDeepStrictEqual } from "node:util";
import type { Link, Netlink } from "../../datapath/netlink/index.ts";
import type { UnderlayRoute } from "../../underlay/ip/underlay-routes.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { Macs } from "../mirror/forms.ts";

/** These modes of linux/if_bonding.h send each flow from the MAC address of the port that it leaves by. */
const BALANCING_BY_MAC: readonly number[] = [5, 6];
/** A VLAN in a VLAN on a bond is three. */
const MAX_LOWER_DEVICES = 4;

/** Subnets says to which neighbors this node can send with no tunnel, and with which MAC addresses. */
export class Subnets {
  readonly #netlink: Netlink;
  /** By ifindex, the MAC address of each device that was asked about, or why it does not suit. */
  readonly #devices = new Map<number, Buffer | string>();

  constructor(netlink: Netlink) {
    this.#netlink = netlink;
  }

  macsFor({ link, nextHop }: UnderlayRoute, peer: Address): Macs | string {
    if (!link?.ethernet) return "the underlay is not Ethernet";
    if (nextHop !== peer) return "the neighbor is on another subnet";
    const ours = this.#devices.get(link.index) ?? this.#inspect(link.index);
    this.#devices.set(link.index, ours);
    return typeof ours === "string" ? ours : { ours, theirs: this.#netlink.lookupNeighbor(link.index, peer) };
  }

  /** Looks at a device again. Returns whether `macsFor` now has other answers. */
  hasChanged(ifindex: number): boolean {
    const known = this.#devices.get(ifindex);
    if (known === undefined || isDeepStrictEqual(known, this.#inspect(ifindex))) return false;
    return this.#devices.delete(ifindex);
  }

  forget(): void {
    this.#devices.clear();
  }

  #inspect(ifindex: number): Buffer | string {
    const device = this.#netlink.getLink(ifindex);
    if (!device?.mac || device.noArp) return "the underlay's device resolves no MAC addresses";
    let link: Link | undefined = device;
    for (let depth = 0; link && depth < MAX_LOWER_DEVICES; depth++) {
      const problem = problemWith(link);
      if (problem) return `${link.name} ${problem}`;
      link = link.lower === undefined ? undefined : this.#netlink.getLink(link.lower);
    }
    return device.mac;
  }
}

/** These faults would hit only some flows, so that no probe can be relied on to show them. */
function problemWith({ kind, bondMode }: Link): string | undefined {
  // With br_netfilter, which Kubernetes nodes usually have, NAT would begin before the dispatcher saw the packet.
  if (kind === "bridge") return "is a bridge";
  if (bondMode !== undefined && BALANCING_BY_MAC.includes(bondMode))
    return "is a bond that sends from several MAC addresses";
  return undefined;
}
