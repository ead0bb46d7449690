/**
 * A `Relay` is the router between a link's Servers, and between the link and peer clusters. It learns by BGP
 * which Servers have each prefix, and forwards to the best (draft-templin-aerolink-55 §3.7). It has no default
 * route to another Relay, so it answers with an error for a prefix that nobody holds.
 */

import type { Millis } from "../../core/timers.ts";
import type { OuterFields } from "../../encap/encapsulation.ts";
import { embeddedAddress, infraAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Prefix, prefixKey } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { PrefixMap } from "../../wire/ip/prefix-map.ts";
import type { Redirection } from "../../wire/nd/nd.ts";
import type { RoleOptions } from "../context.ts";
import type { Effect, PathState } from "../effects.ts";
import { staticRoute } from "../forwarding/routes.ts";
import { EVERYWHERE, syncServiceRoutes, vacate } from "../forwarding/service-routes.ts";
import type { PeerOffer } from "../model.ts";
import { GroupRouter } from "../multicast/group-router.ts";
import { hash, type InfraNodeRef, InfraSet, listInfraNodes } from "../neighbor/infra-set.ts";
import { tellMove } from "../neighbor/moves.ts";
import { isInfraNeighbor, type Neighbor } from "../neighbor/neighbor.ts";
import type { Origin } from "../neighbor/origin.ts";
import { claimedPrefix } from "../neighbor/redirection.ts";
import { type LinkMessage, Role } from "../role.ts";
import { RelayPeers } from "./peers.ts";

/** Ours: how long routes from before a restart wait for BGP to confirm them. */
const STALE_ROUTE_MS = 30_000;
const PREFIXES_PER_STEP = 1_000;

/** An offer is one Server's BGP announcement of a prefix. */
interface Offer {
  readonly serverId: number;
  readonly generation: number;
}

interface Candidate {
  readonly neighbor: NodeId | undefined;
  readonly generation: number;
  readonly hops: number;
}

export class Relay extends Role {
  protected readonly groups: GroupRouter;
  readonly #id: number;
  readonly #servers: InfraSet;
  /** Bounded by the BGP daemon's limit on each session. */
  readonly #offers = new PrefixMap<Offer[]>();
  readonly #peers: RelayPeers;
  /** Bounded by the peers' route limits. */
  readonly #peerOffers = new PrefixMap<readonly PeerOffer[]>();
  #byId = new Map<number, InfraNodeRef>();
  /** Everything but the offers that route selection depends on. When it changes, every prefix is selected again. */
  #selectionInputs: string | undefined;
  /** Until it is set, probes go unanswered, so that Servers keep to a Relay that has the routes. */
  serving = false;

  constructor(options: RoleOptions & { readonly id: number }) {
    super(options, "relay", options.id);
    this.#id = options.id;
    this.#servers = new InfraSet(this.context, String(options.id));
    this.#peers = new RelayPeers(this.context);
    this.groups = new GroupRouter(this.context, {
      audience: () => this.#peers.nodeIds(),
      serves: isInfraNeighbor,
      passes: (from, to, group) => this.#passes(from, to, group),
    });
  }

  /** A Server announced a prefix, or with no generation, withdrew it. */
  route(now: Millis, serverId: number, prefix: Prefix, generation: number | undefined): Effect[] {
    return this.context.step(now, () => {
      const offers = (this.#offers.get(prefix) ?? []).filter((offer) => offer.serverId !== serverId);
      if (generation !== undefined) offers.push({ serverId, generation });
      if (offers.length > 0) this.#offers.set(prefix, offers);
      else this.#offers.delete(prefix);
      this.#select(prefix);
      this.#tellOutdated(prefix);
    });
  }

  /** Replaces all that the peers' Relays offer for a prefix. */
  peerRoute(now: Millis, prefix: Prefix, offers: readonly PeerOffer[]): Effect[] {
    return this.context.step(now, () => {
      if (offers.length > 0) this.#peerOffers.set(prefix, offers);
      else this.#peerOffers.delete(prefix);
      this.#select(prefix);
      this.#tellOutdated(prefix);
    });
  }

  /** The newest generation that a Server of this link announces for exactly this prefix. */
  ownGeneration(prefix: Prefix): number | undefined {
    const offers = this.#offers.get(prefix);
    return offers && Math.max(...offers.map(({ generation }) => generation));
  }

  peerState(clusterId: number, relayId: number): { state: PathState; clockOffsetMs?: number } {
    const id = this.#peers.nodeIdOf(clusterId, relayId);
    if (id === undefined) return { state: "probing" };
    return {
      state: this.context.monitor.state(id) ?? "probing",
      clockOffsetMs: this.authenticator.clockOffsetMs(id),
    };
  }

  protected adopt(): void {
    const { table } = this.context;
    const stale = table.routes().filter(({ kind, prefix }) => kind === "neighbor" && prefix.length > 0);
    if (stale.length === 0) return;
    this.context.after(STALE_ROUTE_MS, () => this.#reselect(stale.values().map(({ prefix }) => prefix)));
  }

  protected onConfigure(): void {
    const { table, now, config } = this.context;
    const { identity, servers } = config.settings;
    syncServiceRoutes(this.context);
    const gateway = this.context.gateway();
    if (gateway) table.setRoute(now, staticRoute(EVERYWHERE, gateway.id, { accept: true }));
    else table.deleteRoute(EVERYWHERE);
    if (gateway) this.context.monitor.fix(gateway.id, gateway.endpoints);
    this.#servers.configure(listInfraNodes(identity, "server", servers), servers.length);
    this.#servers.distrustOthers();
    this.#byId = new Map(this.#servers.all.map((server) => [server.id, server]));
    this.#peers.configure(config.peers ?? []);
    this.onPathChange();
  }

  protected onPathChange(id?: NodeId): void {
    if (id !== undefined && this.context.monitor.state(id) === "up") this.groups.reportAll();
    const nodeIds = [...this.#servers.all.map(({ nodeId }) => nodeId), ...this.#peers.nodeIds()];
    const clusters = this.context.config.peers?.map(({ clusterId, identity }) => [clusterId, identity]);
    const selectionInputs = JSON.stringify([
      clusters,
      nodeIds.map((it) => [it, this.context.monitor.isSilent(it)]),
    ]);
    if (selectionInputs === this.#selectionInputs) return;
    this.#selectionInputs = selectionInputs;
    this.#reselect(this.#offered(), () => selectionInputs === this.#selectionInputs);
  }

  *#offered(): Generator<Prefix> {
    for (const offers of [this.#offers, this.#peerOffers]) for (const [prefix] of offers) yield prefix;
  }

  /** Selects routes in batches, since a Relay that left its probes unanswered meanwhile would be taken for dead. */
  #reselect(prefixes: Iterator<Prefix>, isWanted = (): boolean => true): void {
    for (let count = 0; count < PREFIXES_PER_STEP; count++) {
      const { done, value } = prefixes.next();
      if (done) return;
      this.#select(value);
    }
    this.context.after(1, () => isWanted() && this.#reselect(prefixes, isWanted));
  }

  protected probeInterval(id: NodeId): number | undefined {
    return this.#servers.probes(id) || this.#peers.probes(id)
      ? this.context.settings.probeIntervalMs
      : undefined;
  }

  protected linkLocalAddress(): Address {
    return infraAddress(this.#id);
  }

  protected onData(from: Neighbor, packet: IpPacket, outer: OuterFields): void {
    const to = this.context.forwarder.nextHop(from, packet.destination);
    if (to) this.context.forwarder.send("forwarded", to, packet, outer);
    else if (this.context.table.match(packet.destination)?.route.kind !== "neighbor")
      this.context.forwarder.sendError(from.id, "address", packet);
  }

  protected onControl(origin: Origin, message: LinkMessage): void {
    const from = origin.neighbor;
    if (!from || !isInfraNeighbor(from)) {
      this.context.drop("unknown_neighbor");
    } else if (message.kind === "solicitation") {
      if (this.serving) this.context.monitor.answerProbe(origin, message);
    } else if (message.kind === "predirect" || message.kind === "redirect") {
      this.#passOn(from, message, origin);
    } else if (message.kind === "unreachable" && from.clusterId !== undefined) {
      const isItsOwn = this.context.table.inCluster(from.clusterId, message.quoted.destination);
      const to = isItsOwn
        ? this.context.forwarder.nextHop(from, message.quoted.source)
        : void this.context.drop("forged_source");
      if (to) this.context.control.send(to.id, message, { outer: origin });
    } else if (message.kind !== "advertisement" || !this.context.monitor.answer(origin, message)) {
      this.context.drop("unexpected");
    }
  }

  /**
   * Forwards a Predirect or Redirect. One from a peer cluster must be about that cluster's prefixes, and is
   * marked with its ID.
   */
  #passOn(from: Neighbor, message: Redirection, outer: OuterFields): void {
    const { clusterId } = from;
    const prefix = claimedPrefix(message);
    if (clusterId !== undefined && !(prefix && this.context.table.clusterCovers(clusterId, prefix)))
      return void this.context.drop("forged_source");
    // Only an exchange within the link has route information: a peer's Relay may not know to check it.
    const to = this.context.forwarder.nextHop(from, embeddedAddress(message.destination));
    const routes =
      clusterId === undefined && to?.clusterId === undefined ? message.options.routes : undefined;
    if (to)
      this.context.control.send(
        to.id,
        { ...message, options: { ...message.options, clusterId, routes } },
        { outer },
      );
  }

  /** The newest generation wins; then a neighbor that answers probes; then the nearest; then a hash, for the load. */
  #select(prefix: Prefix): void {
    const { table, now } = this.context;
    const candidates = this.#candidates(prefix).flatMap(({ neighbor, ...rest }) => {
      if (!neighbor) return [];
      const down = this.context.monitor.isSilent(neighbor) ? 1 : 0;
      return [{ ...rest, neighbor, down, order: hash(`${prefixKey(prefix)}/${neighbor}`) }];
    });
    const [best] = candidates.sort(
      (a, b) => b.generation - a.generation || a.down - b.down || a.hops - b.hops || a.order - b.order,
    );
    if (!best) return void vacate(this.context, prefix);
    const { neighbor, generation } = best;
    const current = table.route(prefix);
    if (current?.kind === "neighbor" && current.neighbor === neighbor && current.generation === generation)
      return;
    table.setRoute(now, { kind: "neighbor", prefix, neighbor, generation, forward: true, accept: false });
  }

  /** Announces a move to each Server that still offers the prefix for an earlier holder. */
  #tellOutdated(prefix: Prefix): void {
    const generation = Math.max(...this.#candidates(prefix).map((candidate) => candidate.generation));
    for (const offer of this.#offers.get(prefix) ?? []) {
      const server = offer.generation < generation ? this.#byId.get(offer.serverId) : undefined;
      if (server) tellMove(this.context, server.nodeId, { prefix, generation });
    }
  }

  #passes(from: Neighbor, to: Neighbor, group: Address): boolean {
    const clusters = [from.clusterId, to.clusterId].filter((clusterId) => clusterId !== undefined);
    if (!isInfraNeighbor(from) || !clusters.every((clusterId) => this.#peers.sharesGroup(clusterId, group)))
      return false;
    return (
      clusters.length < 2 || (from.clusterId !== to.clusterId && from.transit === true && to.transit === true)
    );
  }

  #candidates(prefix: Prefix): Candidate[] {
    const own = (this.#offers.get(prefix) ?? []).map(({ serverId, generation }) => ({
      neighbor: this.#byId.get(serverId)?.nodeId,
      generation,
      hops: 0,
    }));
    const foreign = (this.#peerOffers.get(prefix) ?? []).map(({ clusterId, relayId, ...rest }) => ({
      neighbor: this.#peers.nodeIdOf(clusterId, relayId),
      ...rest,
    }));
    return [...own, ...foreign];
  }
}
