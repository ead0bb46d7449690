/**
 * A `NeighborCache` owns the routes that a role learns from Predirects and Redirects, and expires them when
 * idle. They are the dynamic neighbor entries of draft-templin-aerolink-55 §3.8. Here data keeps an entry
 * alive, where the draft has NS and NA do it, so that flows go on while a neighbor's agent is down.
 */

import { ACCEPT_TIME_MS, FORWARD_TIME_MS } from "../../core/constants.ts";
import type { Timer } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Prefix, samePrefix } from "../../wire/ip/address.ts";
import { PrefixMap } from "../../wire/ip/prefix-map.ts";
import type { Grant, NeighborRoute } from "../forwarding/forwarding-table.ts";
import { vacate } from "../forwarding/service-routes.ts";
import type { NeighborLocation } from "../paths/monitor.ts";
import type { RoleContext } from "../role-context.ts";
import { isInfraNeighbor } from "./neighbor.ts";

/** Under ACCEPT_TIME less FORWARD_TIME, so that a sender always gives up before its receiver does. */
const SWEEP_INTERVAL_MS = 5_000;
const MAX_ENTRIES = 65_536;
const MAX_GRANTS = 65_536;

/**
 * A remote prefix is what a Predirect or Redirect says of its sender: the prefix, who holds it, and where. The
 * sender's Server vouches for it.
 */
export interface RemotePrefix extends NeighborLocation {
  readonly prefix: Prefix;
  readonly generation: number;
  /** The address in the prefix that traffic is using. */
  readonly subject: Address;
  readonly credential?: Buffer;
  readonly introduction?: Buffer;
}

/** "accept" lets the neighbor send from the prefix. "forward" lets us send the prefix's packets to it. */
type Right = "accept" | "forward";

export class NeighborCache {
  readonly #context: RoleContext;
  readonly #entries = new PrefixMap<Prefix>();
  readonly #role: "client" | "server";
  #timer: Timer | undefined;

  constructor(context: RoleContext, role: "client" | "server") {
    this.#context = context;
    this.#role = role;
  }

  /** Takes over what the table held before a restart. It lasts while it is used. */
  adopt(): void {
    for (const route of this.#context.table.routes()) {
      if (route.kind === "neighbor") this.#entries.set(route.prefix, route.prefix);
    }
    this.#scheduleSweep();
  }

  /**
   * Records a remote prefix, and gives or renews a right. Returns false, and counts a drop, if a newer holder
   * is known or there is no room.
   */
  learn(remote: RemotePrefix, right: Right | undefined): boolean {
    const context = this.#context;
    const { nodeId: id, clusterId, credential, introduction } = remote;
    const known = context.table.neighbor(id);
    const isInfra = known !== undefined && isInfraNeighbor(known);
    // Another cluster cannot speak for a node of ours, or of a third cluster.
    if (
      id === context.keyring.self ||
      (isInfra ? 0 : (this.#context.monitor.paths(id)?.clusterId ?? clusterId)) !== clusterId
    ) {
      context.drop("forged_source");
      return false;
    }
    if (!this.#enter(remote, right)) return false;
    if (isInfra) return true;
    if (credential) context.authenticator.vouch(id, credential);
    if (introduction) context.emit({ kind: "introduced", id, introduction });
    this.#context.monitor.locate(remote);
    return true;
  }

  #enter({ prefix, nodeId: neighbor, generation, subject }: RemotePrefix, right: Right | undefined): boolean {
    const { table, now } = this.#context;
    const known = table.match(subject)?.route;
    // A Server's route to a set of Relays says no more than a service route does.
    const isToRelay =
      this.#role === "server" && known?.kind === "neighbor" && table.neighbor(known.neighbor)?.trusted;
    const rival = known?.kind === "service" || known?.kind === "outside" || isToRelay ? undefined : known;
    if (
      rival &&
      (rival.kind === "local" || !this.#entries.get(rival.prefix) || rival.generation > generation)
    ) {
      this.#context.drop("unexpected");
      return false;
    }
    if (!rival && this.#entries.size >= MAX_ENTRIES) {
      this.#context.drop("limit");
      return false;
    }

    const same = rival && samePrefix(rival.prefix, prefix) && rival.neighbor === neighbor ? rival : undefined;
    const route: NeighborRoute = {
      kind: "neighbor",
      prefix,
      neighbor,
      forward: false,
      accept: false,
      ...same,
      generation,
    };
    const renewed = right === "accept" ? "acceptedAt" : "forwardedAt";
    const { forwardedAt = now, acceptedAt = now } = (same && table.routeUse(prefix, now)) ?? {};
    table.setRoute(
      now,
      { ...route, ...(right && { [right]: true }) },
      { forwardedAt, acceptedAt, ...(right && { [renewed]: now }) },
    );
    if (rival && !samePrefix(rival.prefix, prefix)) this.#delete(rival.prefix);
    this.#entries.set(prefix, prefix);
    this.#scheduleSweep();
    return true;
  }

  /** Takes over another owner's route, as one that only accepts. */
  keepAccepting(prefix: Prefix): void {
    const { table, now } = this.#context;
    const route = table.route(prefix);
    if (route?.kind !== "neighbor") return;
    table.setRoute(now, { ...route, forward: false });
    this.#entries.set(prefix, prefix);
    this.#scheduleSweep();
  }

  grant(grant: Grant): void {
    const { table, now } = this.#context;
    if (table.grantCount < MAX_GRANTS || table.grant(grant)) table.setGrant(now, grant);
    else this.#context.drop("limit");
  }

  revokeGrants(matches: (grant: Grant) => boolean): void {
    const { table } = this.#context;
    for (const grant of table.grants().filter(matches)) table.deleteGrant(grant);
  }

  /** Forgets who holds an address, if that neighbor was thought to. */
  forget(address: Address, neighbor: NodeId): void {
    const route = this.#context.table.match(address)?.route;
    if (route?.kind === "neighbor" && route.neighbor === neighbor) this.#delete(route.prefix);
  }

  /** Forgets all that was learned of a neighbor. */
  expel(id: NodeId): void {
    this.forgetAll((prefix) => {
      const route = this.#context.table.route(prefix);
      return route?.kind === "neighbor" && route.neighbor === id;
    });
    this.revokeGrants(({ neighbor }) => neighbor === id);
  }

  forgetAll(matches: (prefix: Prefix) => boolean): void {
    for (const prefix of [...this.#entries.values()].filter(matches)) this.#delete(prefix);
  }

  /** Leaves the table's entry for this prefix to another owner. */
  disown(prefix: Prefix): void {
    this.#entries.delete(prefix);
  }

  #delete(prefix: Prefix): void {
    if (!this.#entries.delete(prefix)) return;
    if (this.#role === "client") vacate(this.#context, prefix);
    else this.#context.table.deleteRoute(prefix);
  }

  #scheduleSweep(): void {
    if (this.#timer || this.#entries.size + this.#context.table.grantCount === 0) return;
    this.#timer = this.#context.after(SWEEP_INTERVAL_MS, () => {
      const { table, now } = this.#context;
      for (const prefix of this.#entries.values()) this.#expire(prefix);
      this.revokeGrants((grant) => !table.grantUsedSince(grant, now - FORWARD_TIME_MS));
      this.#timer = undefined;
      this.#scheduleSweep();
    });
  }

  #expire(prefix: Prefix): void {
    const { table, now } = this.#context;
    const route = table.route(prefix);
    const use = table.routeUse(prefix, now - FORWARD_TIME_MS);
    if (route?.kind !== "neighbor" || !use) {
      this.#entries.delete(prefix);
      return;
    }
    const { forwardedAt, acceptedAt } = use;
    const accept = route.accept && now - acceptedAt < ACCEPT_TIME_MS;
    // At a Server, only packets from a prefix show that its holder is still there.
    const forward = route.forward && (this.#role === "server" ? accept : now - forwardedAt < FORWARD_TIME_MS);
    if (!accept && !forward) this.#delete(prefix);
    else if (accept !== route.accept || forward !== route.forward) {
      table.setRoute(now, { ...route, accept, forward }, { forwardedAt, acceptedAt });
    }
  }
}
