/**
 * `ServerRelays` picks the Relays that a Server sends to. One is its default neighbor. If the link splits its
 * routes among sets of Relays, each service prefix also gets a route to a Relay of its set.
 */

import type { NodeId } from "../../wire/aero/identity.ts";
import { type Prefix, samePrefix } from "../../wire/ip/address.ts";
import { staticRoute } from "../forwarding/routes.ts";
import { InfraSet, listInfraNodes } from "../neighbor/infra-set.ts";
import type { RoleContext } from "../role-context.ts";

/** One in use, and one proven for when that fails. */
const RELAYS_PER_SERVER = 2;

interface Shard {
  readonly infraSet: InfraSet;
  readonly prefixes: readonly Prefix[];
}

export class ServerRelays {
  readonly #context: RoleContext;
  readonly #newSet: () => InfraSet;
  readonly #all: InfraSet;
  #shards = new Map<number, Shard>();
  /** The service prefixes that we have routed to a Relay. */
  #routed: readonly Prefix[] = [];

  constructor(context: RoleContext, serverId: number) {
    this.#context = context;
    this.#newSet = () => new InfraSet(context, String(serverId));
    this.#all = this.#newSet();
  }

  get nodeIds(): NodeId[] {
    return this.#all.all.map(({ nodeId }) => nodeId);
  }

  has(id: NodeId): boolean {
    return this.#all.find(id) !== undefined;
  }

  probes(id: NodeId): boolean {
    return this.#sets().some((infraSet) => infraSet.probes(id));
  }

  /** Takes over the routes to Relays that the table held before a restart, and returns their prefixes. */
  adopt(): readonly Prefix[] {
    this.#routed = this.#context.table
      .routes()
      .flatMap(({ prefix }) => (this.#relayFor(prefix) ? prefix : []));
    return this.#routed;
  }

  configure(): void {
    const { identity, relays, relaySets = [] } = this.#context.settings;
    const listed = listInfraNodes(identity, "relay", relays);
    const former = this.#shards;
    this.#shards = new Map(
      relaySets.map(({ set, prefixes }) => [
        set,
        { infraSet: former.get(set)?.infraSet ?? this.#newSet(), prefixes },
      ]),
    );
    // Delete stale routes first: they are recognized by their Relay's trust, which one that leaves is about
    // to lose.
    const isHeld = (prefix: Prefix): boolean =>
      relaySets.some(
        (it) =>
          it.prefixes.some((each) => samePrefix(each, prefix)) &&
          listed.some(({ id, nodeId }) => it.relays.includes(id) && nodeId === this.#relayFor(prefix)),
      );
    for (const prefix of this.#routed)
      if (this.#relayFor(prefix) && !isHeld(prefix)) this.#context.table.deleteRoute(prefix);
    this.#routed = relaySets.flatMap(({ prefixes }) => prefixes);
    for (const { set, relays: ids } of relaySets)
      this.#shards.get(set)?.infraSet.configure(
        listed.filter(({ id }) => ids.includes(id)),
        RELAYS_PER_SERVER,
      );
    // Last, since a set takes trust from a Relay that has gone to another.
    this.#all.configure(listed, RELAYS_PER_SERVER);
    this.#all.distrustOthers();
  }

  choose(): void {
    for (const infraSet of this.#sets()) infraSet.choose();
    const [relay] = this.#all.chosen;
    if (relay) this.#context.table.setDefault(relay.nodeId);
    this.#route();
  }

  /** Returns whether one that has flapped may have proven stable. */
  review(): boolean {
    // A Client may have had a whole service prefix, whose route went with its lease.
    this.#route();
    return this.#sets().filter((infraSet) => infraSet.review()).length > 0;
  }

  #route(): void {
    const { table, now } = this.#context;
    for (const prefix of this.#routed) {
      const sets = [...this.#shards.values()].filter(({ prefixes }) =>
        prefixes.some((it) => samePrefix(it, prefix)),
      );
      const present = this.#relayFor(prefix);
      const [first] = sets.flatMap(({ infraSet }) => infraSet.chosen);
      const neighbor = first?.nodeId ?? present ?? sets[0]?.infraSet.all[0]?.nodeId;
      if (!neighbor || neighbor === present || (table.route(prefix) && !present)) continue;
      table.setRoute(now, staticRoute(prefix, neighbor, { accept: false }));
    }
  }

  #relayFor(prefix: Prefix): NodeId | undefined {
    const { table } = this.#context;
    const route = table.route(prefix);
    return route?.kind === "neighbor" && table.neighbor(route.neighbor)?.trusted ? route.neighbor : undefined;
  }

  #sets(): InfraSet[] {
    return [this.#all, ...this.#shards.values().map(({ infraSet }) => infraSet)];
  }
}
