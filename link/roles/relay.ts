/** An AERO Relay: knows from BGP which Servers hold each prefix, and joins them (draft-templin-aerolink-55 §3.7). */
import { type Address, type Prefix, prefixKey } from "../wire/address.ts";
import { embeddedAddress, memberAddress } from "../wire/aero-address.ts";
import type { ControlMessage } from "../wire/control.ts";
import type { IpPacket } from "../wire/ip.ts";
import { buildNd, type Redirection } from "../wire/nd.ts";
import { PrefixMap } from "../wire/prefix-map.ts";
import type { RoleOptions } from "./context.ts";
import type { Origin } from "./control-channel.ts";
import type { Effect } from "./effects.ts";
import type { StationId } from "./identity.ts";
import { hash, type Known, listMembers, MemberSet } from "./member-set.ts";
import { hasStanding, type Neighbor } from "./neighbor.ts";
import { claimedPrefix } from "./redirection.ts";
import { Role } from "./role.ts";
import { EVERYWHERE, syncServiceRoutes, vacate } from "./service-routes.ts";
import type { Millis } from "./timers.ts";
import type { OuterFields } from "./tunnel.ts";

/** Ours: how long routes from before a restart wait for BGP to confirm them. */
const STALE_ROUTE_MS = 30_000;

interface Offer {
  readonly serverId: number;
  readonly generation: number;
}

export class Relay extends Role {
  readonly #id: number;
  readonly #servers: MemberSet;
  /** Bounded by the BGP daemon's limit on each session. */
  readonly #offers = new PrefixMap<Offer[]>();
  #byId = new Map<number, Known>();
  /** Until it is set, probes go unanswered, so that Servers keep to a Relay that has the routes. */
  serving = false;

  constructor(options: RoleOptions & { readonly id: number }) {
    super(options, "relay", options.id);
    this.#id = options.id;
    this.#servers = new MemberSet(this.context, this.monitor, String(options.id));
  }

  /** A Server announced a prefix, or with no generation, withdrew it. */
  route(now: Millis, serverId: number, prefix: Prefix, generation: number | undefined): Effect[] {
    return this.context.step(now, () => {
      const offers = (this.#offers.get(prefix) ?? []).filter((offer) => offer.serverId !== serverId);
      if (generation !== undefined) offers.push({ serverId, generation });
      if (offers.length > 0) this.#offers.set(prefix, offers);
      else this.#offers.delete(prefix);
      this.#select(prefix, offers);
    });
  }

  protected adopt(): void {
    const { table } = this.context;
    const stale = table.routes().filter(({ kind, prefix }) => kind === "neighbor" && prefix.length > 0);
    if (stale.length === 0) return;
    this.context.after(STALE_ROUTE_MS, () => {
      for (const { prefix } of stale) if (!this.#offers.get(prefix)) vacate(this.context, prefix);
    });
  }

  protected onConfigure(): void {
    const { table, now, config } = this.context;
    const { identity, servers } = config.settings;
    const peer = config.outside?.gateway;
    syncServiceRoutes(this.context);
    const neighbor = this.gatewayId();
    if (neighbor)
      table.setRoute(now, {
        kind: "neighbor",
        prefix: EVERYWHERE,
        neighbor,
        generation: 0,
        forward: true,
        accept: true,
      });
    else table.deleteRoute(EVERYWHERE);
    if (neighbor && peer) this.monitor.fix(neighbor, [peer]);
    this.#servers.configure(listMembers(identity, "server", servers), servers.length);
    this.#servers.distrustOthers();
    this.#byId = new Map(this.#servers.all.map((server) => [server.id, server]));
    this.onPathChange();
  }

  protected onPathChange(): void {
    for (const [prefix, offers] of this.#offers) this.#select(prefix, offers);
  }

  protected probeInterval(id: StationId): number | undefined {
    return this.#servers.probes(id) ? this.context.settings.probeIntervalMs : undefined;
  }

  protected linkLocalAddress(): Address {
    return memberAddress(this.#id);
  }

  protected onData(from: Neighbor, packet: IpPacket, outer: OuterFields): void {
    const to = this.nextHop(from, packet.destination);
    if (to) this.carry("forwarded", to, packet, outer);
    else if (this.context.table.match(packet.destination)?.route.kind !== "neighbor")
      this.sendError(from.id, "address", packet);
  }

  protected onControl(origin: Origin, message: ControlMessage): void {
    const from = origin.neighbor;
    if (!from || !hasStanding(from)) {
      this.context.drop("unknown_neighbor");
    } else if (message.kind === "solicitation") {
      if (this.serving) this.monitor.answerProbe(origin, message);
    } else if (message.kind === "predirect" || message.kind === "redirect") {
      this.#passOn(from, message, origin);
    } else if (message.kind !== "advertisement" || !this.monitor.answer(origin, message)) {
      this.context.drop("unexpected");
    }
  }

  /** What a peer cluster says must be about its own prefixes, and is marked as that cluster's word. */
  #passOn(from: Neighbor, message: Redirection, outer: OuterFields): void {
    const { realm } = from;
    const prefix = claimedPrefix(message);
    if (realm !== undefined && !(prefix && this.context.table.realmCovers(realm, prefix)))
      return void this.context.drop("forged_source");
    const to = this.nextHop(from, embeddedAddress(message.destination));
    if (to)
      this.control.send(to.id, buildNd({ ...message, options: { ...message.options, realm } }), { outer });
  }

  /** The newest generation wins; then a Server that answers probes; then a hash, which spreads the load. */
  #select(prefix: Prefix, offers: readonly Offer[]): void {
    const { table, now } = this.context;
    const candidates = offers.flatMap(({ serverId, generation }) => {
      const neighbor = this.#byId.get(serverId)?.station;
      if (!neighbor) return [];
      const down = this.monitor.state(neighbor) === "down" ? 1 : 0;
      return [{ neighbor, generation, down, order: hash(`${prefixKey(prefix)}/${serverId}`) }];
    });
    const [best] = candidates.sort(
      (a, b) => b.generation - a.generation || a.down - b.down || a.order - b.order,
    );
    if (!best) return void vacate(this.context, prefix);
    const { neighbor, generation } = best;
    const current = table.route(prefix);
    if (current?.kind === "neighbor" && current.neighbor === neighbor && current.generation === generation)
      return;
    table.setRoute(now, { kind: "neighbor", prefix, neighbor, generation, forward: true, accept: false });
  }
}
