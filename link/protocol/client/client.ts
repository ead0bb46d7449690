/**
 * A Client is one machine's end of a link. It leases prefixes for the machine's pods, sends their packets directly to
 * a neighbor or through a Server, and delivers what arrives: the proxy Client of draft-templin-aerolink-55 §3.20.
 */

import type { Datagram, Via } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import type { OuterFields } from "../../encap/encapsulation.ts";
import { aeroAddress, PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { DhcpMessage } from "../../wire/dhcp/dhcpv6.ts";
import {
  type Address,
  type Addresses,
  covers,
  type Endpoint,
  type Family,
  familyOf,
  firstHost,
  overlaps,
  type Prefix,
  prefixKey,
} from "../../wire/ip/address.ts";
import { buildTooBig, buildUnreachable, type Unreachable } from "../../wire/ip/icmp-error.ts";
import { type IpPacket, inheritCongestion, parseIp, parseQuotedIp } from "../../wire/ip/ip.ts";
import type { Advertisement } from "../../wire/nd/nd.ts";
import type { RoleConfig, RoleOptions } from "../context.ts";
import type { Effect, PathState, Subscription } from "../effects.ts";
import { leavesLink, routeOutbound } from "../forwarding/forwarding.ts";
import type { Attachment, StackReason } from "../forwarding/forwarding-table.ts";
import { EVERYWHERE, servedPrefixes, syncServiceRoutes, vacate } from "../forwarding/service-routes.ts";
import type { Delegation, Holder, Want } from "../model.ts";
import { ClientGroups } from "../multicast/client-groups.ts";
import { type InfraNodeRef, InfraSet, listInfraNodes } from "../neighbor/infra-set.ts";
import { moveIn } from "../neighbor/moves.ts";
import { choosePath, type Neighbor } from "../neighbor/neighbor.ts";
import { NeighborCache } from "../neighbor/neighbor-cache.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { NdProbe } from "../paths/nd-probe.ts";
import { type LinkMessage, Role } from "../role.ts";
import type { BareMirror } from "./bare/mirror.ts";
import { BarePaths } from "./bare/paths.ts";
import { Exchanges } from "./exchanges.ts";
import { Inquiries } from "./inquiries.ts";
import { ClientLeases } from "./leases.ts";
import { ClientLinks } from "./links.ts";
import { ClientMoves } from "./moves.ts";
import { ClientRedirection } from "./redirection.ts";
import { ClientRoutes } from "./routes.ts";
import { StaticNeighbors } from "./static-neighbors.ts";
import { ClientTrust } from "./trust.ts";

/** A holder with its prefixes and the interface that they are routed to. */
export interface Held {
  readonly holder: Holder;
  readonly delegations: readonly Delegation[];
  /** Unset for a holder in reserve, whose prefixes lead nowhere yet. */
  readonly attachment?: Attachment;
}

export interface ClientOptions extends RoleOptions {
  /** The name under which it is enrolled. */
  readonly name: string;
  /** All that it held before a restart. Any other local route in the table is removed. */
  readonly held: readonly Held[];
  /** Without one, direct data inside WireGuard stays wrapped. */
  readonly bare?: BareMirror;
}

export class Client extends Role {
  protected readonly groups: ClientGroups;
  readonly #servers: InfraSet;
  readonly #exchanges: Exchanges;
  readonly #leases: ClientLeases;
  readonly #links: ClientLinks;
  readonly #neighbors: NeighborCache;
  readonly #redirection: ClientRedirection;
  readonly #inquiries: Inquiries;
  readonly #routes: ClientRoutes;
  readonly #moves: ClientMoves;
  readonly #statics: StaticNeighbors;
  readonly #trust: ClientTrust;
  readonly #bare: BarePaths | undefined;
  readonly #sessions = new WeakMap<InfraNodeRef, number>();
  readonly #downServers = new WeakSet<InfraNodeRef>();
  readonly #held: readonly Held[];
  readonly #hostPrefixes = new Map<string, Prefix>();
  #hasMetServer = false;

  constructor(options: ClientOptions) {
    super(options, "client", options.name);
    const { context } = this;
    this.#held = options.held;
    this.#servers = new InfraSet(context, options.name);
    this.#exchanges = new Exchanges(context, options.name);
    this.#leases = new ClientLeases(context, this.#servers, this.#exchanges, (ended) => this.#detach(ended));
    this.#links = new ClientLinks(this.#servers, this.#leases, this.#exchanges);
    this.#neighbors = new NeighborCache(context, "client");
    this.#routes = new ClientRoutes(context, this.#neighbors, this.#leases);
    this.#redirection = new ClientRedirection(context, this.#neighbors, this.#routes);
    this.#inquiries = new Inquiries(context, this.#servers, this.#redirection);
    this.groups = new ClientGroups(context);
    this.#moves = new ClientMoves(context, this.#leases);
    this.#statics = new StaticNeighbors(context);
    this.#trust = new ClientTrust(context, this.#neighbors);
    this.#bare = options.bare && new BarePaths(context, options.bare);
    context.monitor.onMoved = () => this.#onMoved();
    context.monitor.onUnplacedLink = (id) => this.#onUnplacedLink(id);
    context.forwarder.onTooBig = (packet, mtu, soft) => this.#onTooBig(packet, mtu, soft);
  }

  /** Ends in an `answer` effect, now or later. */
  request(now: Millis, holder: Holder, wants: readonly Want[], timeoutMs: number): Effect[] {
    return this.context.step(now, () => this.#leases.request(holder, wants, timeoutMs));
  }

  /** Starts to carry a holder's traffic. */
  attach(now: Millis, holderId: string, attachment: Attachment): Effect[] {
    return this.context.step(now, () => {
      this.#attach(holderId, attachment);
      // A pod that has stood by may have joined groups unheard.
      if (attachment.kind === "pod" && this.#leases.hasClaim(holderId)) this.groups.query(attachment.ifindex);
    });
  }

  /** Adds or takes away one reason for a pod's packets to cross the host's stack. */
  viaStack(now: Millis, holderId: string, reason: StackReason, on: boolean): Effect[] {
    const { table } = this.context;
    return this.context.step(now, () => {
      for (const prefix of this.#leases.prefixes(holderId)) {
        const route = table.route(prefix);
        if (route?.kind !== "local" || (route.viaStack?.includes(reason) ?? false) === on) continue;
        const others = route.viaStack?.filter((other) => other !== reason) ?? [];
        table.setRoute(now, { ...route, viaStack: on ? [...others, reason] : others });
      }
    });
  }

  release(now: Millis, holderId: string): Effect[] {
    return this.context.step(now, () => this.#leases.release(holderId));
  }

  /** A packet from a pod or the host that the kernel left to the slow path. */
  send(now: Millis, bytes: Buffer): Effect[] {
    return this.context.step(now, () => {
      const packet = parseIp(bytes);
      if (packet.kind === "drop") return void this.context.emit(packet);
      this.context.currentPacket = packet;
      const verdict = routeOutbound(this.context.table, now, packet);
      if (verdict.kind === "drop") return void this.context.emit(verdict);
      this.context.forwarder.send(verdict.kind, verdict.neighbor, packet, packet);
      if (verdict.kind === "relayed" && verdict.resolve) this.#redirection.resolve(packet);
    });
  }

  /** A pod's multicast packet, or its report of the groups that it wants. */
  sendToGroup(now: Millis, ifindex: number, bytes: Buffer): Effect[] {
    return this.context.step(now, () => {
      const packet = parseIp(bytes);
      if (packet.kind === "drop") return void this.context.emit(packet);
      this.context.currentPacket = packet;
      this.groups.fromPod(ifindex, packet);
    });
  }

  /** The answer to a `subscribe` effect. */
  subscribed(now: Millis, subscription: Subscription): Effect[] {
    return this.context.step(now, () => this.groups.subscribed(subscription));
  }

  /** A datagram for a group of the underlay, which every Server there may be sending to. */
  receiveShared(now: Millis, datagram: Datagram): Effect[] {
    const isOurs = this.groups.isFromServer(this.context.table.neighborAt(datagram.peer));
    return isOurs ? this.receive(now, datagram) : [];
  }

  /** The start of a packet that the kernel sent through the Server for want of a neighbor entry. */
  resolve(now: Millis, quote: Buffer): Effect[] {
    return this.context.step(now, () => {
      const packet = parseQuotedIp(quote);
      if (packet.kind === "ip") this.#redirection.resolve(packet);
    });
  }

  /** Whether such a packet enters WireGuard bare, if it goes direct by this path. */
  sendsBare(packet: Addresses, via: Via): boolean {
    return this.#bare?.sendsBare(packet, via) === true;
  }

  holderIds(): string[] {
    return this.#leases.holderIds();
  }

  /** Whether any Release is still unanswered. */
  get isReleasing(): boolean {
    return this.#leases.isReleasing;
  }

  get reachesStaticNeighbor(): boolean {
    return this.#statics.isAnyUp;
  }

  /** The Servers that are being probed, best first. */
  servers(): (InfraNodeRef & { readonly peer: Endpoint; readonly state: PathState })[] {
    return this.#servers.all.flatMap((server) => {
      const neighbor = this.#servers.probes(server.nodeId) && this.context.table.neighbor(server.nodeId);
      const peer = neighbor && choosePath(neighbor)?.peer;
      const paths = this.context.monitor.paths(server.nodeId);
      // A node must not turn unready because its Servers are slow.
      const isRelied = paths?.isLapsed && this.#servers.chosen[0] === server;
      return peer ? [{ ...server, peer, state: isRelied ? "up" : (paths?.state ?? "probing") }] : [];
    });
  }

  protected adopt(): void {
    const { table } = this.context;
    const ours = new Set(
      this.#held.flatMap(({ delegations }) => delegations.map(({ prefix }) => prefixKey(prefix))),
    );
    const routes = table.routes();
    this.#detach(
      routes
        .filter(({ kind, prefix }) => kind === "local" && !ours.has(prefixKey(prefix)))
        .map(({ prefix }) => prefix),
    );
    this.#neighbors.adopt();
    for (const { holder, delegations, attachment } of this.#held) {
      this.#leases.restore(holder, delegations);
      // If the table has lost a running pod, nothing says that no policy guards it.
      if (attachment) this.#attach(holder.id, attachment, attachment.kind === "pod" ? ["policy"] : []);
    }
    for (const route of routes) {
      if (route.kind === "neighbor" && route.forward)
        this.context.monitor.watch(route.neighbor, aeroAddress(route.prefix.address));
    }
    this.#bare?.adopt();
  }

  protected onConfigure(previous: RoleConfig): void {
    const { table, now, config } = this.context;
    const { settings, underlays, outside } = config;
    // A peering has ended, or a range is gone: its direct paths must not live on.
    const served = servedPrefixes(settings);
    this.#neighbors.forgetAll((prefix) => !served.some((range) => covers(range, prefix)));
    syncServiceRoutes(this.context);
    const gateway = this.context.gateway();
    if (outside) table.setRoute(now, { kind: "outside", prefix: EVERYWHERE, gateway: gateway?.id });
    else table.deleteRoute(EVERYWHERE);
    if (gateway) this.context.monitor.fix(gateway.id, gateway.endpoints);
    this.#statics.configure(config.statics);
    this.groups.configure();
    this.#servers.configure(
      listInfraNodes(settings.identity, "server", settings.servers),
      settings.serversPerClient,
    );
    this.#servers.distrustOthers();
    if (settings.routeOptimization !== previous.settings.routeOptimization)
      this.#neighbors.revokeGrants(() => true);
    this.#leases.reconcile();
    this.#bare?.review();
    this.#links.remove(
      previous.underlays.map(({ id }) => id).filter((id) => !underlays.some((it) => it.id === id)),
    );
  }

  protected onPathChange(id: NodeId): void {
    this.#routes.ask(id);
    this.#bare?.review(id);
    const server = this.#servers.find(id);
    if (!server) return void this.#redirection.pursue(id);
    this.#servers.choose();
    const state = this.context.monitor.state(id);
    if (state === "down") this.#downServers.add(server);
    // It could not tell us of the leases that have ended meanwhile, and its bindings may have expired.
    else if (state === "up" && this.#downServers.delete(server)) this.#leases.rebind(server);
    this.#leases.reconcile();
    if (state === "up") this.#inquiries.askAboutServers();
    if (this.#hasMetServer || this.#servers.chosen.length === 0) return;
    this.#hasMetServer = true;
    // The table has kept the neighbors from before a restart, but not their keys.
    if (this.context.keyring.mode !== "none") this.#redirection.refresh();
  }

  protected override onSilence(id: NodeId, path: NdProbe): void {
    this.#inquiries.ask(id, path);
  }

  protected override mayLapse(): boolean {
    return this.#inquiries.hasServerAnswered;
  }

  protected override onReview(): void {
    if (this.#servers.review()) this.#leases.reconcile();
    this.#trust.review(this.#servers.chosen.length > 0);
    this.#bare?.review();
  }

  /** Neighbors learn our new endpoint from a signed probe. With no signatures, they must hear of it from a Server. */
  #onMoved(): void {
    if (this.context.keyring.mode === "none") this.#neighbors.revokeGrants(() => true);
    else this.#redirection.refresh();
    this.#redirection.refreshSoon();
  }

  #onUnplacedLink(id: NodeId): void {
    if (!this.#servers.find(id) && !this.#redirection.isPursued(id)) this.#redirection.pursue(id);
  }

  #onTooBig(packet: IpPacket, mtu: number, soft: boolean): void {
    if (this.context.table.match(packet.source)?.route.kind !== "local") return;
    const sender = this.#hostAddress(packet.family) ?? packet.destination;
    this.context.emit({ kind: "deliver", packet: buildTooBig(sender, mtu, soft, packet) });
  }

  protected probeInterval(id: NodeId): number | undefined {
    const { table, settings } = this.context;
    // The default Server carries data until its successor has bound every lease.
    const isInUse = table.isForwardedTo(id) || table.defaultNeighbor?.id === id;
    return isInUse || this.#servers.probes(id) ? settings.probeIntervalMs : undefined;
  }

  protected linkLocalAddress(): Address {
    const prefix = this.#leases.anyPrefix() ?? this.#statics.own[0];
    return prefix ? aeroAddress(prefix.address) : PREFIX_SOLICITATION_ADDRESS;
  }

  protected onData(from: Neighbor, packet: IpPacket, outer: OuterFields): void {
    const { table } = this.context;
    if (
      table.match(packet.destination)?.route.kind !== "local" &&
      !leavesLink(table, from.id, packet.destination)
    ) {
      const server = this.#moves.passOn(from, packet.destination);
      if (server) return void this.context.forwarder.send("relayed", server, packet, outer);
      this.context.drop("no_route");
      if (!from.trusted) this.context.forwarder.sendError(from.id, "address", packet);
      return;
    }
    inheritCongestion(packet, outer.trafficClass);
    this.context.emit({ kind: "deliver", packet: packet.bytes });
    this.context.emit({ kind: "carried", action: "delivered", bytes: packet.bytes.length });
  }

  protected onControl(origin: Origin, message: LinkMessage): void {
    const { context } = this;
    if (!origin.neighbor) return void context.drop("unknown_neighbor");
    const { id } = origin.neighbor;
    const server = this.#servers.find(id);
    const isNeighborMessage = message.kind === "solicitation" || message.kind === "advertisement";
    if (isNeighborMessage && this.#bare?.hear(origin, message)) return;
    if (message.kind === "solicitation") {
      const news = { ...this.#routes.assert(message), ...context.formats.report(origin) };
      context.monitor.answerProbe(origin, message, news);
      context.formats.hearProbe(origin, message.options);
    } else if (message.kind === "advertisement") {
      this.#onAdvertisement(origin, server, message);
    } else if (message.kind === "unreachable") {
      this.#onError(id, server, message);
    } else if (server && message.kind !== "dhcp") {
      this.#redirection.receive(message);
      // A Client that has restarted sends a Predirect that quotes no packet.
      const { redirected, nodeId } = message.options;
      if (message.kind === "predirect" && !redirected && nodeId) this.#bare?.recheck(nodeId);
    } else if (server && message.kind === "dhcp" && message.type === "reply") {
      this.#onReply(server, message);
    } else {
      context.drop("unexpected");
    }
  }

  #onAdvertisement(origin: Origin, server: InfraNodeRef | undefined, message: Advertisement): void {
    // What that Hub delegated is registered again, and so comes to another.
    if (server && message.options.failedHub !== undefined) return void this.#leases.rebind(server);
    const move = moveIn(message);
    if (move && server) return void this.#moves.hear(server, move);
    if (move && origin.neighbor) return void this.#neighbors.forget(move.address, origin.neighbor.id);
    if (this.#routes.hear(origin, message) || (server && this.#inquiries.hear(message))) return;
    // First, so that no data goes back to a Server that has forgotten its bindings.
    if (server && this.context.monitor.probeAnsweredBy(origin, message))
      this.#noteSession(server, message.options.session);
    const path = this.context.monitor.answer(origin, message);
    if (!path) return void this.context.drop("unexpected");
    if (server && message.options.observed?.known === false) this.#links.register(server, path);
  }

  #onReply(server: InfraNodeRef, reply: DhcpMessage): void {
    if (this.#exchanges.expects(reply)) {
      this.#noteSession(server, reply.aero.session);
      this.#exchanges.receive(server, reply);
    } else {
      this.context.drop("unexpected");
      this.#leases.disclaim(reply);
    }
  }

  /** A new session means that the Server has restarted and forgotten us. */
  #noteSession(server: InfraNodeRef, session: number | undefined): void {
    const known = this.#sessions.get(server);
    if (session === undefined || session === known) return;
    this.#sessions.set(server, session);
    if (known === undefined) return;
    this.#neighbors.revokeGrants(({ neighbor }) => neighbor === server.nodeId);
    this.#leases.rebind(server);
  }

  /** A neighbor's error corrects what we believe of it. Only a Relay's is news for the sender. */
  #onError(from: NodeId, server: InfraNodeRef | undefined, { cause, quoted }: Unreachable): void {
    const { table } = this.context;
    const source = table.match(quoted.source)?.route;
    if (source?.kind !== "local") return void this.context.drop("no_route");
    if (cause === "source") {
      table.deleteGrant({ source: source.prefix, neighbor: from });
      if (server && !this.#moves.isLeaving(source.prefix)) this.#leases.rebind(server, quoted.source);
    } else if (server) {
      const sender = this.#hostAddress(quoted.family) ?? quoted.destination;
      this.context.emit({ kind: "deliver", packet: buildUnreachable(sender, cause, quoted) });
    } else {
      this.#neighbors.forget(quoted.destination, from);
    }
  }

  #hostAddress(family: Family): Address | undefined {
    const prefix = [...this.#hostPrefixes.values(), ...this.#statics.own].find(
      ({ address }) => familyOf(address) === family,
    );
    return prefix && firstHost(prefix);
  }

  #attach(holderId: string, attachment: Attachment, ifUnknown: readonly StackReason[] = []): void {
    const { table, now } = this.context;
    for (const prefix of this.#leases.prefixes(holderId)) {
      this.#neighbors.forgetAll((stale) => overlaps(stale, prefix));
      const known = table.route(prefix);
      const viaStack = known?.kind === "local" ? known.viaStack : ifUnknown;
      table.setRoute(now, { kind: "local", prefix, attachment, ...(viaStack?.length && { viaStack }) });
      if (attachment.kind === "host") this.#hostPrefixes.set(prefixKey(prefix), prefix);
    }
    this.groups.podsChanged();
  }

  #detach(prefixes: readonly Prefix[]): void {
    const { table } = this.context;
    for (const prefix of prefixes) {
      if (table.route(prefix)?.kind === "local") vacate(this.context, prefix);
      this.#hostPrefixes.delete(prefixKey(prefix));
      this.#neighbors.revokeGrants(({ source }) => overlaps(source, prefix));
    }
    this.groups.podsChanged();
  }
}
