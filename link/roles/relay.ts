/** An AERO Relay: knows from BGP which Servers hold each prefix, and joins them (draft-templin-aerolink-55 §3.7). */
import { type Address, type Endpoint, type Prefix, prefixKey, sameEndpoint } from "../wire/address.ts";
import { embeddedAddress, memberAddress } from "../wire/aero-address.ts";
import type { ControlMessage } from "../wire/control.ts";
import type { IpPacket } from "../wire/ip.ts";
import { PrefixMap } from "../wire/prefix-map.ts";
import type { RoleOptions } from "./context.ts";
import type { Datagram, Effect } from "./effects.ts";
import type { Path } from "./forwarding-table.ts";
import { hash, MemberSet, type Neighbor } from "./member-set.ts";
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
  #byId = new Map<number, Neighbor>();
  /** Until it is set, probes go unanswered, so that Servers keep to a Relay that has the routes. */
  serving = false;

  constructor(options: RoleOptions & { readonly id: number }) {
    super(options);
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
    const { servers } = config.settings;
    const peer = config.outside?.gateway;
    syncServiceRoutes(this.context);
    if (peer)
      table.setRoute(now, {
        kind: "neighbor",
        prefix: EVERYWHERE,
        peer,
        generation: 0,
        forward: true,
        accept: true,
      });
    else table.deleteRoute(EVERYWHERE);
    this.#servers.configure(servers, servers.length);
    this.#byId = new Map(this.#servers.all.map((server) => [server.id, server]));
    this.onPathChange();
  }

  protected onPathChange(): void {
    for (const [prefix, offers] of this.#offers) this.#select(prefix, offers);
  }

  protected probeInterval(peer: Endpoint): number | undefined {
    return this.#servers.probes(peer) ? this.context.settings.probeIntervalMs : undefined;
  }

  protected linkLocalAddress(): Address {
    return memberAddress(this.#id);
  }

  protected onData(from: Path, packet: IpPacket, outer: OuterFields): void {
    const path = this.nextHop(from, packet.destination);
    if (path) this.carry("forwarded", path, packet, outer);
    else if (this.context.table.match(packet.destination)?.route.kind !== "neighbor")
      this.sendError(from.peer, "address", packet);
  }

  protected onControl(datagram: Datagram, message: ControlMessage, packet: IpPacket): void {
    const { peer } = datagram;
    const from = this.context.table.path(peer);
    if (!from?.trusted) {
      this.context.drop("unknown_neighbor");
    } else if (message.kind === "solicitation") {
      if (this.serving) this.answerProbe(peer, message);
    } else if (message.kind === "predirect" || message.kind === "redirect") {
      const path = this.nextHop(from, embeddedAddress(message.destination));
      if (path) this.tunnel.send(path.peer, packet.bytes, datagram);
    } else if (message.kind !== "advertisement" || !this.monitor.answer(peer, message)) {
      this.context.drop("unexpected");
    }
  }

  /** The newest generation wins; then a Server that answers probes; then a hash, which spreads the load. */
  #select(prefix: Prefix, offers: readonly Offer[]): void {
    const { table, now } = this.context;
    const candidates = offers.flatMap(({ serverId, generation }) => {
      const peer = this.#byId.get(serverId)?.peer;
      if (!peer) return [];
      const down = this.monitor.state(peer) === "down" ? 1 : 0;
      return [{ peer, generation, down, order: hash(`${prefixKey(prefix)}/${serverId}`) }];
    });
    const [best] = candidates.sort(
      (a, b) => b.generation - a.generation || a.down - b.down || a.order - b.order,
    );
    if (!best) return void vacate(this.context, prefix);
    const { peer, generation } = best;
    const current = table.route(prefix);
    if (current?.kind === "neighbor" && sameEndpoint(current.peer, peer) && current.generation === generation)
      return;
    table.setRoute(now, { kind: "neighbor", prefix, peer, generation, forward: true, accept: false });
  }
}
