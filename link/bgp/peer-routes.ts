import type { PeerOffer } from "../protocol/model.ts";
import { covers, type Prefix, samePrefix } from "../wire/ip/address.ts";
import { PrefixMap } from "../wire/ip/prefix-map.ts";
import type { PeerRoute } from "./gobgp/paths.ts";

export interface RoutePolicy {
  /** Anything within these is accepted. */
  readonly ranges: readonly Prefix[];
  /** So are exactly these prefixes, of claims that are lent to the peer. */
  readonly lent: readonly Prefix[];
  readonly transit: boolean;
}

/** A Source is one session with a peer's Relay, with all the routes that it has announced. */
export interface Source {
  readonly clusterId: number;
  readonly relayId: number;
  readonly heard: PrefixMap<PeerRoute>;
  policy: RoutePolicy;
  accepted: number;
}

export interface PeerRoutesOptions {
  /** Whether an AS path leads through this cluster, or is too long. */
  isBadAsPath(asPath: readonly number[]): boolean;
  onChange(prefix: Prefix): void;
}

/**
 * PeerRoutes holds the routes that the Relays of other clusters announce, and filters them by each peer's policy.
 * It does no I/O.
 */
export class PeerRoutes {
  readonly #options: PeerRoutesOptions;
  readonly #accepted = new PrefixMap<Map<Source, PeerRoute>>();

  constructor(options: PeerRoutesOptions) {
    this.#options = options;
  }

  prefixes(): Prefix[] {
    return Array.from(this.#accepted, ([prefix]) => prefix);
  }

  offers(prefix: Prefix): PeerOffer[] {
    return Array.from(
      this.#accepted.get(prefix) ?? [],
      ([{ clusterId, relayId }, { generation, asPath }]) => ({
        clusterId,
        relayId,
        generation,
        hops: asPath.length,
      }),
    );
  }

  /** The route that traffic takes, if that is one which we offer to others. */
  transitRoute(prefix: Prefix): PeerRoute | undefined {
    const [[source, route] = []] = [...(this.#accepted.get(prefix) ?? [])].sort(
      ([a, x], [b, y]) =>
        y.generation - x.generation || x.asPath.length - y.asPath.length || a.clusterId - b.clusterId,
    );
    return source?.policy.transit ? route : undefined;
  }

  /** Returns false if the route is refused. */
  hear(source: Source, route: PeerRoute, withdrawn: boolean): boolean {
    if (withdrawn) source.heard.delete(route.prefix);
    else source.heard.set(route.prefix, route);
    const isAllowed = !withdrawn && this.#allows(source, route);
    this.#set(source, route.prefix, isAllowed ? route : undefined);
    return withdrawn || isAllowed;
  }

  /** A route often comes before the policy that allows it, so all the source's routes are judged again. */
  setPolicy(source: Source, policy: RoutePolicy): void {
    source.policy = policy;
    for (const route of [...source.heard.values()]) this.hear(source, route, false);
  }

  forget(source: Source): void {
    for (const route of [...source.heard.values()]) this.hear(source, route, true);
  }

  #allows({ policy: { ranges, lent } }: Source, { prefix, asPath }: PeerRoute): boolean {
    if (this.#options.isBadAsPath(asPath)) return false;
    return ranges.some((range) => covers(range, prefix)) || lent.some((it) => samePrefix(it, prefix));
  }

  #set(source: Source, prefix: Prefix, route: PeerRoute | undefined): void {
    const routes = this.#accepted.get(prefix) ?? new Map<Source, PeerRoute>();
    if (!route && !routes.has(source)) return;
    source.accepted += Number(route !== undefined) - Number(routes.has(source));
    if (route) routes.set(source, route);
    else routes.delete(source);
    if (routes.size > 0) this.#accepted.set(prefix, routes);
    else this.#accepted.delete(prefix);
    this.#options.onChange(prefix);
  }
}

export function newSource(clusterId: number, relayId: number, policy: RoutePolicy): Source {
  return { clusterId, relayId, policy, heard: new PrefixMap(), accepted: 0 };
}
