/**
 * A `MulticastForwarder` is the part of multicast that all three roles share. Packets follow a tree. They go
 * up from a Client to its Server and that Server's Relay, unless the node above has pruned the group. They go
 * down only to neighbors that have joined it.
 *
 * A role reports its joins and leaves to the neighbors that are nearer to the senders. Nothing acknowledges them,
 * so it repeats each change, and refreshes the joins on a timer.
 */

import type { Timer } from "../../core/timers.ts";
import { PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import { type GroupUpdate, type Interest, MAX_GROUP_UPDATES } from "../../wire/aero/group-message.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import type { Action } from "../effects.ts";
import type { Neighbor, Path } from "../neighbor/neighbor.ts";
import { pathsFor } from "../neighbor/neighbor.ts";
import type { RoleContext } from "../role-context.ts";
import { GroupTable } from "./group-table.ts";

// Ours.
export const REFRESH_MS = 5_000;
/** After each change, so that one lost message costs no whole refresh interval. */
const REPEAT_DELAYS_MS = [0, 200, 1_000];
export const PRUNE_MS = 10_000;
export const MAX_GROUPS_PER_INFRA_NODE = 16_384;
/** The least time between two prunes or leaves that answer a neighbor's unwanted packets for one group. */
const ANSWER_GAP_MS = 1_000;

/** The outer hop limit of multicast. The inner one is usually 1, and is about the link, not the underlay. */
const HOP_LIMIT = 64;

export abstract class MulticastForwarder {
  protected readonly context: RoleContext;
  readonly #prunedBy: GroupTable<true>;
  readonly #answered: GroupTable<true>;
  #changed: Map<string, Address> | undefined;
  #refresh: Timer | undefined;

  constructor(context: RoleContext) {
    this.context = context;
    this.#prunedBy = new GroupTable(context, PRUNE_MS, () => MAX_GROUPS_PER_INFRA_NODE);
    this.#answered = new GroupTable(context, ANSWER_GAP_MS, () => MAX_GROUPS_PER_INFRA_NODE);
  }

  /** Forwards or delivers a neighbor's packet for a group. Its origin has been checked. */
  abstract receive(from: Neighbor, packet: IpPacket): void;

  /** The neighbors to which this role reports the groups that it wants. */
  protected abstract audience(): readonly NodeId[];
  /** Every group that may be wanted. */
  protected abstract groups(): Iterable<Address>;
  protected abstract interest(to: NodeId, group: Address): Interest | undefined;

  /** Reports every group again, for a neighbor that is new or has lost its state. */
  reportAll(): void {
    for (const group of this.groups()) this.report(group);
  }

  /** Applies a neighbor's group message. */
  hear(from: Neighbor, updates: readonly GroupUpdate[]): void {
    if (!this.context.settings.multicast) return void this.context.drop("unsupported");
    for (const item of updates) this.onUpdate(from, item);
  }

  /** Reports a group whose interest may have changed. The changes of one event go out together. */
  protected report(group: Address): void {
    if (!this.#changed) {
      const batch = new Map<string, Address>();
      this.#changed = batch;
      this.context.after(0, () => {
        this.#changed = undefined;
      });
      for (const delayMs of REPEAT_DELAYS_MS)
        this.context.after(delayMs, () => this.#sendUpdates([...batch.values()]));
    }
    this.#changed.set(group.toString(16), group);
    this.#refresh ??= this.context.after(REFRESH_MS, () => this.#refreshJoins());
  }

  protected onUpdate(from: Neighbor, { verb, group }: GroupUpdate): void {
    if (from.trusted && verb === "prune") this.#prunedBy.set(group, from.id, true);
    else if (from.trusted && verb === "graft") this.#prunedBy.delete(group, from.id);
    else this.context.drop("unexpected");
  }

  /** Sends a packet to the default neighbor. Returns false if there is none, or it has pruned the group. */
  protected sendUp(action: Action, packet: IpPacket): boolean {
    const above = this.context.table.defaultNeighbor;
    const path = above && !this.#prunedBy.get(packet.destination, above.id) && pathsFor(above, packet)[0];
    if (path) this.carry(action, path, packet);
    return Boolean(path);
  }

  /** Drops a packet that has nowhere to go. Returns whether its sender was asked to send no more. */
  protected decline(from: Neighbor, group: Address, verb: "prune" | "leave"): boolean {
    this.context.drop("no_listener");
    const isDue = !this.#answered.get(group, from.id) && this.#answered.set(group, from.id, true);
    if (isDue) this.tell(from.id, [{ group, verb }]);
    return isDue;
  }

  protected carry(action: Action, path: Path, packet: IpPacket): void {
    const outer = { hopLimit: HOP_LIMIT, trafficClass: packet.trafficClass };
    this.context.forwarder.sendOn(action, [path], packet, outer);
  }

  /** Sends the updates in as many group messages as they need. */
  protected tell(to: NodeId, updates: readonly GroupUpdate[]): void {
    const { linkLocalAddress, control } = this.context;
    const ends = { source: linkLocalAddress(), destination: PREFIX_SOLICITATION_ADDRESS };
    for (let i = 0; i < updates.length; i += MAX_GROUP_UPDATES)
      control.send(to, { kind: "groups", ...ends, updates: updates.slice(i, i + MAX_GROUP_UPDATES) });
  }

  #refreshJoins(): void {
    const groups = [...this.groups()];
    this.#refresh =
      groups.length > 0 ? this.context.after(REFRESH_MS, () => this.#refreshJoins()) : undefined;
    this.#sendUpdates(groups, ({ verb }) => verb === "join");
  }

  #sendUpdates(groups: readonly Address[], keep: (update: GroupUpdate) => boolean = () => true): void {
    for (const to of this.audience()) {
      const updates = groups.map((group): GroupUpdate => {
        const interest = this.interest(to, group);
        return interest ? { group, verb: "join", ...interest } : { group, verb: "leave" };
      });
      this.tell(to, updates.filter(keep));
    }
  }
}
