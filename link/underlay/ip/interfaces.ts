import { ROUTER_MAC } from "../../datapath/devices/ethernet.ts";
import type { InterfaceAddress, Link, Netlink } from "../../datapath/netlink/index.ts";
import { type Address, contains, FAMILIES, type Family, familyOf } from "../../wire/ip/address.ts";
import { type LinkPreference, ONLY_LINK } from "../../wire/nd/link-preference.ts";
import type { UnderlaySpec } from "../../wire/underlay-spec.ts";

/** This node's interface to one of a link's underlay networks, as it is now. */
export interface LocalInterface {
  /** Its link ID. */
  readonly id: number;
  readonly preferences: readonly LinkPreference[];
  /** At most one of each family, best first. */
  readonly addresses: readonly Address[];
  readonly up: boolean;
  /** All datagrams leave by this device. Unset: by whichever the node's routes choose. */
  readonly ifindex?: number;
  /** Its device encrypts. So no route is consulted, and nothing is accepted that came by another device. */
  readonly encrypted?: boolean;
  /** Set if the kernel cannot hold its addresses. It then lists those of this node's roles, which no route shows. */
  readonly onNode?: readonly Address[];
  /** Used in place of the device's MTU. */
  readonly mtu?: number;
}

export interface UnderlayStatus {
  readonly name: string;
  readonly addresses: string[];
  readonly state: "up" | "down" | "absent";
}

/** A link's TAP device or a pod's veth. A tunnel that left by one would run inside itself. */
export function isOverlay(link: Link): boolean {
  return link.mac?.equals(ROUTER_MAC) === true;
}

/** An interface finder matches a link's underlays to this node's interfaces, and prefers the addresses in use. */
export class InterfaceFinder {
  readonly #netlink: Netlink;
  /** For each family, the device on which the node's address was last seen. */
  readonly #homes = new Map<Family, number>();
  #inUse: readonly Address[] = [];

  constructor(netlink: Netlink) {
    this.#netlink = netlink;
  }

  /** With no specs there is one underlay: the interface that holds the node's addresses. */
  find(specs: readonly UnderlaySpec[], nodeAddresses: readonly Address[]): LocalInterface[] {
    // Others know the node by its addresses, and one that is in use is not given up for a newcomer.
    const rank = ({ address }: InterfaceAddress): number =>
      nodeAddresses.includes(address) ? 0 : this.#inUse.includes(address) ? 1 : 2;
    const present = this.#netlink.listUsableAddresses().toSorted((a, b) => rank(a) - rank(b));
    const families = [...new Set([...nodeAddresses.map(familyOf), ...FAMILIES])];
    const taken = new Set<number>();
    const underlays =
      specs.length === 0
        ? [this.#findDefault(nodeAddresses, present)]
        : specs.map((spec) => this.#findNamed(spec, present, families, taken));
    this.#inUse = underlays.flatMap(({ addresses }) => addresses);
    return underlays;
  }

  /** Where the node's address has gone, its interface's next one stands in, long before the API server knows. */
  #findDefault(nodeAddresses: readonly Address[], present: readonly InterfaceAddress[]): LocalInterface {
    const families = [...new Set(nodeAddresses.map(familyOf))];
    for (const family of families) {
      const held = present.find(
        ({ address }) => familyOf(address) === family && nodeAddresses.includes(address),
      );
      if (held) this.#homes.set(family, held.ifindex);
    }
    const found = families.flatMap((family) => {
      const home = this.#homes.get(family) ?? this.#homes.values().next().value;
      return present.find(({ address, ifindex }) => ifindex === home && familyOf(address) === family) ?? [];
    });
    return {
      id: ONLY_LINK.linkId,
      preferences: ONLY_LINK.preferences,
      addresses: found.map(({ address }) => address),
      up: found.some(({ ifindex }) => this.#netlink.getLink(ifindex)?.running),
    };
  }

  /** An interface serves the first underlay that matches it. */
  #findNamed(
    { id, preferences, interface: name, cidr }: UnderlaySpec,
    present: readonly InterfaceAddress[],
    families: readonly Family[],
    taken: Set<number>,
  ): LocalInterface {
    const inRange = present.filter(({ address }) => !cidr || contains(cidr, address));
    const link = (name === undefined ? inRange.map(({ ifindex }) => ifindex) : [name])
      .values()
      .map((nameOrIndex) => this.#netlink.getLink(nameOrIndex))
      .find((it) => it && !isOverlay(it) && !taken.has(it.index));
    const isOnLink = ({ ifindex }: InterfaceAddress): boolean => ifindex === link?.index;
    if (!link || (cidr && !inRange.some(isOnLink))) return { id, preferences, addresses: [], up: false };
    taken.add(link.index);
    const addresses = families.flatMap((family) => {
      // A range says nothing of the other family.
      const candidates = cidr && familyOf(cidr.address) === family ? inRange : present;
      return candidates.find((it) => isOnLink(it) && familyOf(it.address) === family)?.address ?? [];
    });
    return { id, preferences, addresses, up: link.running, ifindex: link.index };
  }
}
