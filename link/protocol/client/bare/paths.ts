/**
 * `BarePaths` lets direct data enter WireGuard with no header of the link's. WireGuard and the kernel then move TCP in
 * GSO and GRO batches, which they cannot do with TCP inside UDP.
 *
 * WireGuard picks a packet's peer by its destination, and accepts a packet only from the peer that has its source. So
 * each side gives the other's prefixes to that peer, as allowed IPs, and a source is sent bare only once the neighbor has
 * confirmed it (sources.ts). Until then it is wrapped, and wrapped packets are always accepted.
 *
 * A device gives a prefix to one peer only. So of a neighbor's paths on one underlay, one at a time is bare.
 */
import type { Via } from "../../../core/datagram.ts";
import type { Millis } from "../../../core/timers.ts";
import type { NodeId } from "../../../wire/aero/identity.ts";
import { type Addresses, type Prefix, prefixKey, sameEndpoint } from "../../../wire/ip/address.ts";
import { buildBareSources, parseBareSources } from "../../../wire/nd/bare-sources.ts";
import type { Advertisement, Solicitation } from "../../../wire/nd/nd.ts";
import type { Grant } from "../../forwarding/forwarding-table.ts";
import { isInfraNeighbor, type Neighbor } from "../../neighbor/neighbor.ts";
import type { Origin } from "../../neighbor/origin.ts";
import type { RoleContext } from "../../role-context.ts";
import type { BareMirror } from "./mirror.ts";
import { ASK_INTERVAL_MS, BareSources } from "./sources.ts";

/** Ours: a path that neither side has wanted for this long gives way to another on its underlay. */
const HOLD_MS = 2 * ASK_INTERVAL_MS;

interface BarePath extends Via {
  readonly sources: BareSources;
  /** Whether our own data takes it. */
  isUsed: boolean;
  wantedAt: Millis;
  /** The neighbor's last question, which is answered again when a prefix is withdrawn. */
  question?: Solicitation;
}

/** A correspondent is another Client that the table has a route or a grant for. */
interface Correspondent {
  readonly id: NodeId;
  /** Its prefixes, and whether it may send from each. */
  readonly routes: Map<string, { readonly prefix: Prefix; readonly accept: boolean }>;
  readonly grants: Map<string, Prefix>;
  /** By our underlay. */
  readonly paths: Map<number, BarePath>;
}

export class BarePaths {
  readonly #context: RoleContext;
  readonly #mirror: BareMirror;
  readonly #correspondents = new Map<NodeId, Correspondent>();
  /** By prefix. */
  readonly #holders = new Map<string, Correspondent>();

  constructor(context: RoleContext, mirror: BareMirror) {
    this.#context = context;
    this.#mirror = mirror;
  }

  /** Takes over what the table and the mirror held before a restart, and follows the table from then on. */
  adopt(): void {
    const { table } = this.#context;
    const { allowed, confirmed } = this.#mirror.contents();
    for (const { prefix } of table.routes()) this.#followRoute(prefix);
    for (const { source, neighbor } of table.grants())
      this.#correspondent(neighbor)?.grants.set(prefixKey(source), source);
    for (const { prefix, ...via } of allowed) {
      const holder = this.#holders.get(prefixKey(prefix));
      if (holder) this.#take(holder, via);
      if (!holder?.paths.has(via.underlay)) this.#mirror.allow(via.underlay, prefix, undefined);
    }
    for (const { prefix, ...via } of confirmed) {
      const to = this.#correspondents.get(table.neighborAt(via.peer)?.id ?? "");
      const path = to?.grants.has(prefixKey(prefix)) ? this.#take(to, via) : undefined;
      if (path) path.sources.add(prefix, true);
      else this.#mirror.setConfirmed(via, prefix, false);
    }
    table.onRoute = (prefix) => this.#followRoute(prefix);
    table.onGrant = (grant) => this.#followGrant(grant);
    this.review();
  }

  /** Follows the paths of one neighbor, or of all. */
  review(id?: NodeId): void {
    const some = id === undefined ? this.#correspondents.values() : [this.#correspondents.get(id)];
    for (const correspondent of some) if (correspondent) this.#review(correspondent);
  }

  /** The neighbor has restarted, perhaps as another version. */
  recheck(id: NodeId): void {
    for (const { sources } of this.#correspondents.get(id)?.paths.values() ?? []) sources.recheck();
  }

  /** Whether the kernel sends such a packet bare, if it goes direct by this path. */
  sendsBare({ source, destination }: Addresses, via: Via): boolean {
    const { table } = this.#context;
    const [own, remote] = [table.match(source)?.route, table.match(destination)?.route];
    const path = remote && pathAt(this.#holders.get(prefixKey(remote.prefix)), via);
    return (
      !!own && !!path && path.sources.isConfirmed(own.prefix) && this.#mirror.isAllowed(via, remote.prefix)
    );
  }

  /** Returns whether the message is a question about bare sources, or the answer to one. */
  hear(origin: Origin, message: Solicitation | Advertisement): boolean {
    const { nonce, bareSources } = message.options;
    const from = this.#correspondents.get(origin.neighbor?.id ?? "");
    const own = message.kind === "advertisement" ? pathAt(from, origin)?.sources : undefined;
    const isAnswer = nonce !== undefined && own?.nonce.equals(nonce) === true;
    if (!bareSources && !isAnswer) return false;
    const listed = bareSources && parseBareSources(bareSources);
    if (bareSources && !listed) this.#context.drop("malformed");
    else if (isAnswer) own?.hear(listed);
    else if (message.kind === "solicitation") {
      const path = from && this.#take(from, origin);
      if (path) path.question = message;
      const prefixes = listed?.map(({ prefix }) => prefix) ?? [];
      this.#answer(origin.sender, path ?? origin, message, path && prefixes);
    }
    return true;
  }

  #answer(id: NodeId, via: Via, question: Solicitation, about: readonly Prefix[] | undefined): void {
    const { source: destination, target, options: asked } = question;
    const from = this.#correspondents.get(id);
    const isTaken = (prefix: Prefix): boolean =>
      pathAt(from, via) !== undefined &&
      from?.routes.get(prefixKey(prefix))?.accept === true &&
      this.#mirror.isAllowed(via, prefix);
    const bareSources =
      about && buildBareSources(about.map((prefix) => ({ prefix, isTaken: isTaken(prefix) })));
    const ends = { source: target, destination, target };
    const options = { nonce: asked.nonce, bareSources };
    this.#context.control.send(id, { kind: "advertisement", solicited: true, ...ends, options }, { via });
  }

  #followRoute(prefix: Prefix): void {
    const key = prefixKey(prefix);
    const found = this.#context.table.route(prefix);
    const route = found?.kind === "neighbor" ? found : undefined;
    const [before, holder] = [this.#holders.get(key), route && this.#correspondent(route.neighbor)];
    const wasAccepted = before?.routes.get(key)?.accept;
    if (before && before !== holder) {
      before.routes.delete(key);
      this.#holders.delete(key);
      for (const { underlay } of before.paths.values()) this.#mirror.allow(underlay, prefix, undefined);
    }
    if (holder) {
      holder.routes.set(key, { prefix, accept: route?.accept === true });
      this.#holders.set(key, holder);
      for (const { underlay, peer } of before === holder ? [] : holder.paths.values())
        this.#mirror.allow(underlay, prefix, peer);
    }
    if (!before || !wasAccepted || before.routes.get(key)?.accept) return;
    for (const path of before.paths.values())
      if (path.question) this.#answer(before.id, path, path.question, [prefix]);
  }

  #followGrant(grant: Grant): void {
    const { source, neighbor } = grant;
    const isGranted = this.#context.table.grant(grant) !== undefined;
    const to = this.#correspondent(neighbor);
    if (!to) return;
    if (isGranted) to.grants.set(prefixKey(source), source);
    else to.grants.delete(prefixKey(source));
    for (const { sources, isUsed } of to.paths.values()) {
      if (!isGranted) sources.delete(source);
      else if (isUsed) sources.add(source);
    }
    this.#review(to);
  }

  #review(correspondent: Correspondent): void {
    const { id, routes, grants, paths } = correspondent;
    const neighbor = this.#context.table.neighbor(id);
    for (const path of paths.values()) if (!this.#leadsTo(id, path)) this.#release(correspondent, path);
    const wanted = neighbor && grants.size > 0 ? this.#chosenPaths(neighbor) : [];
    const used = wanted.map((via) => this.#take(correspondent, via));
    for (const path of paths.values()) {
      const isUsed = used.includes(path);
      if (!isUsed) path.sources.clear();
      else if (!path.isUsed) for (const source of grants.values()) path.sources.add(source);
      path.isUsed = isUsed;
    }
    if (!neighbor && routes.size + grants.size === 0) this.#correspondents.delete(id);
  }

  #chosenPaths({ paths, choice, rules = [] }: Neighbor): Via[] {
    const usable = paths.filter((path) => path.proven && this.#mirror.carries(path));
    if (usable.length === 0) return [];
    const mask = [...choice, ...rules.map((rule) => rule.mask)].reduce((all, each) => all | each);
    return usable.filter((path) => (mask >> paths.indexOf(path)) & 1);
  }

  #leadsTo(id: NodeId, via: Via): boolean {
    return this.#context.table.neighborAt(via.peer)?.id === id && this.#mirror.carries(via);
  }

  /** Makes the path the bare one of its underlay, unless another still holds that place. */
  #take(correspondent: Correspondent, { underlay, peer }: Via): BarePath | undefined {
    const { id, routes, paths } = correspondent;
    const { now } = this.#context;
    const via = { underlay, peer };
    const holding = paths.get(underlay);
    if (holding && sameEndpoint(holding.peer, peer)) return Object.assign(holding, { wantedAt: now });
    if (!this.#leadsTo(id, via) || (holding && now - holding.wantedAt < HOLD_MS)) return undefined;
    if (holding) this.#release(correspondent, holding);
    const sources = new BareSources(this.#context, this.#mirror, id, via);
    const path = { ...via, sources, isUsed: false, wantedAt: now };
    paths.set(underlay, path);
    for (const { prefix } of routes.values()) this.#mirror.allow(underlay, prefix, peer);
    return path;
  }

  #release({ id, routes, paths }: Correspondent, path: BarePath): void {
    paths.delete(path.underlay);
    path.sources.clear();
    for (const { prefix } of routes.values()) this.#mirror.allow(path.underlay, prefix, undefined);
    if (path.question && this.#context.table.neighborAt(path.peer)?.id === id)
      this.#answer(id, path, path.question, undefined);
  }

  /** Nothing for a Server or Relay: it carries packets of any prefix, so all of its packets are wrapped. */
  #correspondent(id: NodeId): Correspondent | undefined {
    const neighbor = this.#context.table.neighbor(id);
    if (!this.#correspondents.has(id) && neighbor && !isInfraNeighbor(neighbor))
      this.#correspondents.set(id, { id, routes: new Map(), grants: new Map(), paths: new Map() });
    return this.#correspondents.get(id);
  }
}

function pathAt(correspondent: Correspondent | undefined, { underlay, peer }: Via): BarePath | undefined {
  const path = correspondent?.paths.get(underlay);
  return sameEndpoint(path?.peer, peer) ? path : undefined;
}
