/**
 * `ClientGroups` is a Client's part in multicast. It is the IGMP and MLD querier for its pods, joins their
 * groups at its Server, and gives each listening pod a copy of a packet.
 */

import type { Timer } from "../../core/timers.ts";
import type { Interest } from "../../wire/aero/group-message.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, familyOf, type Prefix } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { ALL_HOSTS, buildQuery, parseMembership } from "../../wire/ip/membership.ts";
import { isRoutedGroup } from "../../wire/ip/multicast-address.ts";
import type { Subscription } from "../effects.ts";
import type { Neighbor } from "../neighbor/neighbor.ts";
import type { RoleContext } from "../role-context.ts";
import { MulticastForwarder } from "./forwarder.ts";
import { Listeners } from "./listeners.ts";
import { UnderlayGroups } from "./underlay-groups.ts";

// Ours. Hosts report each change unasked, so queries only mend losses, and refill a restarted Client.
const QUERY = { intervalMs: 60_000, responseMs: 1_000 } as const;
const MEMBERSHIP_MS = 2 * QUERY.intervalMs + QUERY.responseMs; // RFC 3376 §8.4
/** How soon a change of Server is followed, while any group is wanted. */
const REVIEW_MS = 250;

export type Direction = "ingress" | "egress";

export class ClientGroups extends MulticastForwarder {
  readonly #listeners: Listeners;
  readonly #underlay: UnderlayGroups;
  /** Each pod's prefixes, by its veth. Read from the table when first needed after a change. */
  #pods: Map<number, Prefix[]> | undefined;
  #server: NodeId | undefined;
  #query: Timer | undefined;
  #review: Timer | undefined;

  constructor(context: RoleContext) {
    super(context);
    this.#underlay = new UnderlayGroups(context);
    this.#listeners = new Listeners(context, (group) => {
      this.report(group);
      this.#review ??= context.after(0, () => this.#followServer());
    });
  }

  configure(): void {
    if (this.context.settings.multicast) {
      this.#query ??= this.context.after(0, () => this.#queryPods());
      return;
    }
    this.#query?.cancel();
    this.#query = undefined;
    this.#listeners.forget(() => true);
  }

  /** A pod has been attached or detached. */
  podsChanged(): void {
    this.#pods = undefined;
    this.#listeners.forget(({ ifindex }) => !this.#podPrefixes().has(ifindex));
  }

  /** Asks a pod which groups it wants. */
  query(ifindex: number): void {
    const prefixes = this.context.settings.multicast && this.#podPrefixes().get(ifindex);
    for (const family of new Set(prefixes?.map(({ address }) => familyOf(address))))
      this.context.emit({
        kind: "to-pod",
        ifindex,
        group: ALL_HOSTS[family],
        packet: buildQuery(family, QUERY),
      });
  }

  /** Handles a pod's IGMP or MLD report, or a multicast packet whose source the kernel has checked. */
  fromPod(ifindex: number, packet: IpPacket): void {
    const { context } = this;
    const report = parseMembership(packet);
    // Every IPv6 pod reports its link-local groups, so with multicast off a report is no fault.
    if (!context.settings.multicast) return void (report ?? context.drop("unsupported"));
    if (report?.kind === "drop") return void context.emit(report);
    if (!this.#podPrefixes().has(ifindex)) return void context.drop("forged_source");
    if (report) {
      for (const record of report.records) this.#listeners.hear(ifindex, packet.source, record);
      return;
    }
    const route = context.table.match(packet.source)?.route;
    const sender = route?.kind === "local" && route.attachment.kind === "pod" && route.attachment.ifindex;
    if (sender !== ifindex || !isRoutedGroup(packet.destination)) return void context.drop("forged_source");
    if (!this.#admits(ifindex, "egress", packet)) return void context.drop("denied");
    const isHeardHere = this.#deliver(packet, ifindex);
    if (!this.sendUp("relayed", packet) && !isHeardHere) context.drop("no_listener");
  }

  receive(from: Neighbor, packet: IpPacket): void {
    const { table } = this.context;
    const group = packet.destination;
    if (from.id !== table.defaultNeighbor?.id || !this.#listeners.has(group)) {
      if (from.trusted) this.decline(from, group, "leave");
      else this.context.drop("unexpected");
    } else if (table.match(packet.source)?.route.kind !== "local") {
      this.#deliver(packet);
    }
  }

  /**
   * Whether a datagram that came by an underlay group is for us. Every Server sends to that group, but only
   * ours counts.
   */
  isFromServer(from: Neighbor | undefined): boolean {
    return from !== undefined && from.id === this.context.table.defaultNeighbor?.id;
  }

  subscribed(subscription: Subscription): void {
    this.#underlay.confirm(subscription);
    this.reportAll();
  }

  protected audience(): readonly NodeId[] {
    const server = this.context.table.defaultNeighbor;
    return server ? [server.id] : [];
  }

  protected groups(): Iterable<Address> {
    return this.#listeners.groups();
  }

  protected interest(_: NodeId, group: Address): Interest | undefined {
    return this.#listeners.has(group) ? { distance: 0, onUnderlay: this.#underlay.hears(group) } : undefined;
  }

  /** The link is one hop, as on a LAN, so the hop limit stays: most senders leave it at 1. */
  #deliver(packet: IpPacket, sender?: number): boolean {
    const pods = this.#listeners.of(packet.destination, packet.source);
    if (sender !== undefined) pods.delete(sender);
    for (const ifindex of pods) {
      if (this.#admits(ifindex, "ingress", packet)) {
        this.context.emit({ kind: "to-pod", ifindex, group: packet.destination, packet: packet.bytes });
        this.context.emit({ kind: "carried", action: "delivered", bytes: packet.bytes.length });
      } else {
        this.context.drop("denied");
      }
    }
    return pods.size > 0;
  }

  /** Multicast never crosses netfilter, so for a pod under a NetworkPolicy the agent is asked for the verdict. */
  #admits(ifindex: number, direction: Direction, packet: IpPacket): boolean {
    const { table, environment } = this.context;
    const isGuarded = this.#podPrefixes()
      .get(ifindex)
      ?.map((prefix) => table.route(prefix))
      .some((route) => route?.kind === "local" && route.viaStack?.includes("policy"));
    return !isGuarded || (environment.admits?.(ifindex, direction, packet) ?? false);
  }

  #podPrefixes(): Map<number, Prefix[]> {
    if (this.#pods) return this.#pods;
    const pods = new Map<number, Prefix[]>();
    for (const route of this.context.table.routes()) {
      if (route.kind !== "local" || route.attachment.kind !== "pod") continue;
      pods.set(route.attachment.ifindex, [...(pods.get(route.attachment.ifindex) ?? []), route.prefix]);
    }
    this.#pods = pods;
    return pods;
  }

  #queryPods(): void {
    const { context } = this;
    this.#listeners.forget(({ heardAt }) => context.now - heardAt > MEMBERSHIP_MS);
    for (const ifindex of this.#podPrefixes().keys()) this.query(ifindex);
    this.#query = context.after(QUERY.intervalMs, () => this.#queryPods());
  }

  #followServer(): void {
    const { context } = this;
    const groups = this.#listeners.groups();
    const server = context.table.defaultNeighbor?.id;
    if (this.#underlay.sync(groups) || server !== this.#server) this.reportAll();
    this.#server = server;
    this.#review = groups.length > 0 ? context.after(REVIEW_MS, () => this.#followServer()) : undefined;
  }
}
