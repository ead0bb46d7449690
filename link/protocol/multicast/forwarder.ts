/**
 * A `MulticastForwarder` is the part of multicast that all three roles share. Packets follow a tree. They go
 * up from a Client to its Server and that Server's Relay, unless the node above has pruned the group. They go
 * down only to neighbors that have joined it.
 */

import { type GroupUpdate, type Interest, MAX_GROUP_UPDATES } from "../../wire/aero/group-message.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import type { Context } from "../context.ts";
import type { Action } from "../effects.ts";
import type { Neighbor, Path } from "../neighbor/neighbor.ts";
import { GroupTable } from "./group-table.ts";
import { Reporter } from "./reporter.ts";

// Ours.
export const PRUNE_MS = 10_000;
export const MAX_ENTRIES = 65_536;
export const MAX_GROUPS_PER_INFRA_NODE = 16_384;
/** The least time between two prunes or leaves that answer a neighbor's unwanted packets for one group. */
const ANSWER_GAP_MS = 1_000;

/** The forwarder sends through its role, by these functions. */
export interface MulticastOutput {
  /** Sends one group message, with at most `MAX_GROUP_UPDATES` updates. */
  tell(to: NodeId, updates: readonly GroupUpdate[]): void;
  carry(action: Action, path: Path, packet: IpPacket): void;
  /** The path that the packet's flow takes to the neighbor. */
  pathTo(neighbor: Neighbor, packet: IpPacket): Path | undefined;
}

export abstract class MulticastForwarder {
  protected readonly context: Context;
  protected readonly output: MulticastOutput;
  protected readonly reporter: Reporter;
  readonly #prunedBy: GroupTable<true>;
  readonly #answered: GroupTable<true>;

  constructor(context: Context, output: MulticastOutput) {
    this.context = context;
    this.output = output;
    this.reporter = new Reporter(
      context,
      {
        audience: () => this.audience(),
        groups: () => this.groups(),
        interest: (to, group) => this.interest(to, group),
      },
      (to, updates) => this.tell(to, updates),
    );
    const limits = { maxEntries: MAX_ENTRIES, maxPerNeighbor: () => MAX_GROUPS_PER_INFRA_NODE };
    this.#prunedBy = new GroupTable(context, { lifetimeMs: PRUNE_MS, ...limits });
    this.#answered = new GroupTable(context, { lifetimeMs: ANSWER_GAP_MS, ...limits });
  }

  /** Forwards or delivers a neighbor's packet for a group. Its origin has been checked. */
  abstract receive(from: Neighbor, packet: IpPacket): void;

  /** The neighbors to which this role reports the groups that it wants. */
  protected abstract audience(): readonly NodeId[];
  protected abstract groups(): Iterable<Address>;
  protected abstract interest(to: NodeId, group: Address): Interest | undefined;

  /** Reports every group again, because a neighbor has come up and may have lost them. */
  greet(): void {
    this.reporter.repeat();
  }

  /** Applies a neighbor's group message. */
  hear(from: Neighbor, updates: readonly GroupUpdate[]): void {
    if (!this.context.settings.multicast) return void this.context.drop("unsupported");
    for (const item of updates) this.onUpdate(from, item);
  }

  protected onUpdate(from: Neighbor, { verb, group }: GroupUpdate): void {
    if (from.trusted && verb === "prune") this.#prunedBy.set(group, from.id, true);
    else if (from.trusted && verb === "graft") this.#prunedBy.delete(group, from.id);
    else this.context.drop("unexpected");
  }

  /** Sends a packet to the default neighbor. Returns false if there is none, or it has pruned the group. */
  protected sendUp(action: Action, packet: IpPacket): boolean {
    const above = this.context.table.defaultNeighbor;
    const path =
      above && !this.#prunedBy.get(packet.destination, above.id) && this.output.pathTo(above, packet);
    if (path) this.output.carry(action, path, packet);
    return Boolean(path);
  }

  /** Drops a packet that has nowhere to go. Returns whether its sender was asked to send no more. */
  protected decline(from: Neighbor, group: Address, verb: "prune" | "leave"): boolean {
    this.context.drop("no_listener");
    const isDue = !this.#answered.get(group, from.id) && this.#answered.set(group, from.id, true);
    if (isDue) this.tell(from.id, [{ group, verb }]);
    return isDue;
  }

  protected tell(to: NodeId, updates: readonly GroupUpdate[]): void {
    for (let i = 0; i < updates.length; i += MAX_GROUP_UPDATES)
      this.output.tell(to, updates.slice(i, i + MAX_GROUP_UPDATES));
  }
}
