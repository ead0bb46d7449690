/**
 * A `GroupRouter` is a Server's or Relay's part in multicast. It records which neighbors have joined each
 * group, and copies each packet to them.
 */

import type { GroupUpdate, Interest } from "../../wire/aero/group-message.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, contains, familyOf } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { underlayGroup } from "../../wire/ip/multicast-address.ts";
import type { Neighbor, Path } from "../neighbor/neighbor.ts";
import { pathsFor } from "../neighbor/neighbor.ts";
import type { RoleContext } from "../role-context.ts";
import { MAX_GROUPS_PER_INFRA_NODE, MulticastForwarder, PRUNE_MS, REFRESH_MS } from "./forwarder.ts";
import { GroupTable } from "./group-table.ts";
import { MAX_GROUPS_PER_CLIENT } from "./listeners.ts";

// Ours.
const JOIN_MS = 4 * REFRESH_MS;
/** Peered clusters that form a ring would pass a join round for ever. This limit on its distance ends that. */
const MAX_DISTANCE = 4;
const GRAFT_DELAYS_MS = [0, 200];

/** A `Tree` gives a role's place in the link's multicast tree, which differs between a Server and a Relay. */
export interface Tree {
  /** The neighbors that it reports to. */
  audience(): readonly NodeId[];
  /** Whether this neighbor may join groups here. */
  serves(neighbor: Neighbor): boolean;
  /** Whether packets of this group may go from one neighbor to the other. */
  passes(from: Neighbor, to: Neighbor, group: Address): boolean;
}

export class GroupRouter extends MulticastForwarder {
  readonly #tree: Tree;
  readonly #joins: GroupTable<Interest>;
  /**
   * The neighbors that were sent a prune. It is kept for longer than they obey it, since they may have passed
   * it on.
   */
  readonly #pruned: GroupTable<true>;

  constructor(context: RoleContext, tree: Tree) {
    super(context);
    this.#tree = tree;
    const maxPerNeighbor = (id: NodeId): number => {
      const neighbor = context.table.neighbor(id);
      return neighbor?.trusted || neighbor?.clusterId ? MAX_GROUPS_PER_INFRA_NODE : MAX_GROUPS_PER_CLIENT;
    };
    this.#joins = new GroupTable(context, JOIN_MS, maxPerNeighbor, (group) => this.report(group));
    this.#pruned = new GroupTable(context, 3 * PRUNE_MS, maxPerNeighbor);
  }

  receive(from: Neighbor, packet: IpPacket): void {
    const { table } = this.context;
    const { source, destination: group } = packet;
    const route = table.match(source)?.route;
    const home = route?.kind === "neighbor" ? table.neighbor(route.neighbor)?.clusterId : undefined;
    // Peers may form a mesh, so of their copies only the one from the source's own direction is taken.
    if (from.clusterId && from.clusterId !== home) return void this.context.drop("loop");

    const paths = this.#pathsFor(from, packet);
    for (const path of paths) this.carry("forwarded", path, packet);
    const isBelow = this.#tree.serves(from) && !from.clusterId;
    if ((isBelow && this.sendUp("forwarded", packet)) || paths.length > 0) return;
    if (!isBelow) this.decline(from, group, "leave");
    else if (this.decline(from, group, "prune")) this.#pruned.set(group, from.id, true);
  }

  protected audience(): readonly NodeId[] {
    return this.#tree.audience();
  }

  protected groups(): Iterable<Address> {
    return this.#joins.groups();
  }

  protected interest(to: NodeId, group: Address): Interest | undefined {
    const from = this.context.table.neighbor(to);
    const distances = from
      ? this.#listeners(from, group).map(([{ clusterId }, { distance }]) => (clusterId ? distance + 1 : 0))
      : [];
    const distance = distances.reduce((least, each) => Math.min(least, each), MAX_DISTANCE + 1);
    return distance > MAX_DISTANCE ? undefined : { distance, onUnderlay: false };
  }

  protected override onUpdate(from: Neighbor, update: GroupUpdate): void {
    const { group } = update;
    if (update.verb === "prune" || update.verb === "graft" || !this.#tree.serves(from)) {
      super.onUpdate(from, update);
      if (update.verb === "graft" && from.trusted) this.#graft(group);
      return;
    }
    const known = this.#joins.get(group, from.id);
    if (update.verb !== "join") this.#joins.delete(group, from.id);
    else if (this.#joins.set(group, from.id, update) && !known) this.#graft(group);
    if (known?.distance !== this.#joins.get(group, from.id)?.distance) this.report(group);
  }

  #graft(group: Address): void {
    for (const [id] of this.#pruned.entries(group)) {
      this.#pruned.delete(group, id);
      for (const delayMs of GRAFT_DELAYS_MS)
        this.context.after(delayMs, () => this.tell(id, [{ group, verb: "graft" }]));
    }
  }

  #listeners(from: Neighbor, group: Address): [Neighbor, Interest][] {
    return this.#joins.entries(group).flatMap(([id, interest]): [Neighbor, Interest][] => {
      const to = this.context.table.neighbor(id);
      return to && id !== from.id && this.#tree.passes(from, to, group) ? [[to, interest]] : [];
    });
  }

  /**
   * Returns a path for each listener, but only one for a whole peer cluster, and one for all that share an
   * underlay group.
   */
  #pathsFor(from: Neighbor, packet: IpPacket): Path[] {
    const paths = new Map<string, Path>();
    for (const [to, { onUnderlay }] of this.#listeners(from, packet.destination)) {
      const path = pathsFor(to, packet)[0];
      if (!path) continue;
      const shared = onUnderlay && !to.clusterId ? this.#sharedPath(path, packet.destination) : undefined;
      const key = shared ? `${shared.underlay} ${shared.peer.address}` : (to.clusterId?.toString() ?? to.id);
      const rival = paths.get(key);
      if (shared) paths.set(key, { ...shared, mtu: Math.min(shared.mtu, rival?.mtu ?? shared.mtu) });
      else if (!rival?.proven) paths.set(key, path);
    }
    return [...paths.values()];
  }

  #sharedPath(path: Path, group: Address): Path | undefined {
    const { settings, environment } = this.context;
    const { multicast } = settings;
    if (!multicast?.underlayNetworks.some((network) => contains(network, path.peer.address)))
      return undefined;
    const address = underlayGroup(group, familyOf(path.peer.address));
    // The path to a listener on this machine has a far larger MTU than the interface that the group is on.
    const mtu = Math.min(path.mtu, environment.underlayMtu(path.underlay, address));
    return mtu > 0 ? { ...path, mtu, peer: { address, port: multicast.underlayPort } } : undefined;
  }
}
