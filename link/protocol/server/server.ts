/**
 * A `Server` is the first-hop router of Clients. It delegates their prefixes by DHCPv6, forwards the packets
 * that have no direct path, and passes on the Predirects and Redirects that find one. In those it vouches for
 * its Client's prefix, endpoints and keys, so that Clients need not trust each other's word.
 */

import type { Millis } from "../../core/timers.ts";
import type { OuterFields } from "../../encap/encapsulation.ts";
import { embeddedAddress, infraAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Prefix, samePrefix } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import type { Redirection } from "../../wire/nd/nd.ts";
import type { LinkLayerAddress, NdOptions } from "../../wire/nd/nd-options.ts";
import type { RoleOptions } from "../context.ts";
import type { Effect, LeaseQuestion } from "../effects.ts";
import type { NeighborRoute } from "../forwarding/forwarding-table.ts";
import type { LeaseAnswer } from "../model.ts";
import { GroupRouter } from "../multicast/group-router.ts";
import { moveIn } from "../neighbor/moves.ts";
import { MAX_PATHS, type Neighbor } from "../neighbor/neighbor.ts";
import { NeighborCache } from "../neighbor/neighbor-cache.ts";
import type { Origin } from "../neighbor/origin.ts";
import { claimedPrefix, redirectFor, remotePrefixOf } from "../neighbor/redirection.ts";
import { type LinkMessage, Role } from "../role.ts";
import { ServerBindings } from "./bindings.ts";
import { ServerDhcp } from "./dhcp.ts";
import { ServerEnrolments } from "./enrolments.ts";
import { Hubs } from "./hubs.ts";
import { ServerInquiries } from "./inquiries.ts";
import { ServerRelays } from "./relays.ts";
import { ServerStatics } from "./statics.ts";

/** Ours. Where there is no choice of path, a Server probes a Client only to learn the MTU, and can be slow about it. */
const CLIENT_PROBE_INTERVAL_MS = 14_000;
const ENDPOINTS_PER_LINK = 2;

export class Server extends Role {
  protected readonly groups: GroupRouter;
  readonly #id: number;
  readonly #relays: ServerRelays;
  readonly #neighbors: NeighborCache;
  readonly #bindings: ServerBindings;
  readonly #enrolments: ServerEnrolments;
  readonly #hubs: Hubs | undefined;
  readonly #dhcp: ServerDhcp;
  readonly #statics: ServerStatics;
  readonly #inquiries: ServerInquiries;

  constructor(options: RoleOptions & { readonly id: number }) {
    super(options, "server", options.id);
    const { context } = this;
    this.#id = options.id;
    this.#relays = new ServerRelays(context, options.id);
    this.#neighbors = new NeighborCache(context, "server");
    this.#bindings = new ServerBindings(context, this.#neighbors);
    context.forwarder.allowsForeignSource = (from, { destination }) =>
      this.#bindings.isFormerHolder(from.id, destination);
    this.groups = new GroupRouter(context, {
      // Every Relay, since each sender's Server has its own choice of one.
      audience: () => this.#relays.nodeIds,
      serves: ({ id, trusted }) => !trusted && context.table.isForwardedTo(id),
      passes: (from) => from.trusted || context.table.isForwardedTo(from.id),
    });
    this.#enrolments = new ServerEnrolments(context, this.#bindings, this.#neighbors);
    this.#statics = new ServerStatics(context, this.#bindings);
    this.#inquiries = new ServerInquiries(context, options.id);
    this.#hubs = context.settings.omni && new Hubs(context, options.id);
    this.#dhcp = new ServerDhcp(context, options.id, this.#bindings, this.#enrolments, this.#hubs);
  }

  /** The lease database's answer to an `ask` effect. */
  answer(now: Millis, question: LeaseQuestion, answer: LeaseAnswer): Effect[] {
    return this.context.step(now, () => {
      if (!this.#statics.answer(question, answer)) this.#dhcp.answer(question, answer);
      if (question.requester.nodeId) this.#enrolments.review(question.requester.nodeId);
    });
  }

  /** The lease has left the database. */
  revoke(now: Millis, holderId: string, prefix: Prefix): Effect[] {
    return this.context.step(now, () => {
      this.#bindings.revoke(holderId, prefix);
      // A route from before a restart has no binding until its Client rebinds, and now none will.
      const route = this.#clientRoute(prefix.address);
      if (route && samePrefix(route.prefix, prefix)) this.#neighbors.forget(prefix.address, route.neighbor);
    });
  }

  protected adopt(): void {
    this.#neighbors.adopt();
    for (const prefix of this.#relays.adopt()) this.#neighbors.disown(prefix);
  }

  protected onConfigure(): void {
    this.#relays.configure();
    this.onPathChange();
  }

  protected onPathChange(id?: NodeId): void {
    if (id !== undefined && this.#relays.has(id) && this.context.monitor.state(id) === "up")
      this.groups.reportAll();
    this.#hubs?.review();
    this.#relays.choose();
  }

  protected override onReview(): void {
    this.#enrolments.reviewAll();
    this.#hubs?.review();
    if (this.#relays.review()) this.onPathChange();
  }

  protected probeInterval(id: NodeId): number | undefined {
    const { settings, table } = this.context;
    if (this.#relays.probes(id) || this.#hubs?.probes(id) || this.#inquiries.probes(id))
      return settings.probeIntervalMs;
    if (!table.isForwardedTo(id)) return undefined;
    return this.context.monitor.paths(id)?.hasChoice ? settings.probeIntervalMs : CLIENT_PROBE_INTERVAL_MS;
  }

  protected linkLocalAddress(): Address {
    return infraAddress(this.#id);
  }

  protected onData(from: Neighbor, packet: IpPacket, outer: OuterFields): void {
    const to = this.context.forwarder.nextHop(from, packet.destination);
    if (to) this.context.forwarder.send("forwarded", to, packet, outer);
  }

  protected onControl(origin: Origin, message: LinkMessage): void {
    this.#enrolments.review(origin.sender);
    if (message.kind === "dhcp") return void this.#dhcp.receive(origin, message);
    // Anyone's probe is answered, unlike in §3.18: a Client tries a Server before it trusts it with leases.
    if (message.kind === "solicitation") {
      if (this.#inquiries.receive(origin, message)) return;
      this.context.monitor.answerProbe(origin, message, {
        session: this.#enrolments.sessionOf(origin.sender),
      });
      return void this.#statics.hear(origin);
    }

    const from = origin.neighbor;
    if (!from) {
      this.context.drop("unknown_neighbor");
    } else if (message.kind === "advertisement") {
      const move = from.trusted ? moveIn(message) : undefined;
      if (move) this.#bindings.yieldTo(move);
      else if (this.context.monitor.answer(origin, message)) this.#inquiries.hearFrom(from.id);
      else this.context.drop("unexpected");
    } else if (message.kind !== "unreachable") {
      const vouched = from.trusted ? message : this.#vouchFor(from, message);
      if (vouched) this.#passOn(from, vouched, origin);
    } else if (from.trusted) {
      const to = this.context.forwarder.nextHop(from, message.quoted.source);
      if (to) this.context.control.send(to.id, message, { outer: origin });
    } else {
      this.context.drop("unexpected");
    }
  }

  /** Checks a Client's Predirect or Redirect, and fills in where the Client is (§3.17.5, §3.17.7). */
  #vouchFor(from: Neighbor, message: Redirection): Redirection | undefined {
    const prefix = claimedPrefix(message);
    const route = prefix && this.#clientRoute(prefix.address);
    const { links: claimed = [], nonce, timestamp, redirected } = message.options;
    if (!prefix || claimed.length === 0 || claimed.length > MAX_PATHS)
      return void this.context.drop("malformed");
    if (!route || !samePrefix(route.prefix, prefix) || route.neighbor !== from.id) {
      return void this.context.drop("forged_source");
    }
    const { authenticator, environment } = this.context;
    const links = this.#whereIs(from.id, claimed);
    if (links.length === 0 || this.#isBehindGateway(from.id)) return void this.context.drop("unexpected");
    const vouched = {
      links,
      generation: route.generation,
      routes: this.#vouchForRoutes(from.id, message.options.routes),
      nodeId: from.id,
      credential: authenticator.credentialOf(from.id),
      introduction: environment.introduction?.(from.id),
    };
    return { ...message, options: { nonce, timestamp, redirected, ...vouched } };
  }

  /** All or none, since the receiver tells the sender that it takes them all. */
  #vouchForRoutes(client: NodeId, listed: NdOptions["routes"]): NdOptions["routes"] {
    const vouched = listed?.flatMap(({ prefix }) => {
      const route = this.#clientRoute(prefix.address);
      const isItsOwn = route?.neighbor === client && samePrefix(route.prefix, prefix);
      return isItsOwn ? { prefix, lifetimeSeconds: 0, generation: route.generation } : [];
    });
    return vouched?.length === listed?.length ? vouched : undefined;
  }

  /**
   * Returns the endpoints at which we have seen a Client, or which its enrolment gives. Those that it claims
   * are not used, since they could aim neighbors' probes at anyone.
   */
  #whereIs(id: NodeId, claimed: readonly LinkLayerAddress[]): LinkLayerAddress[] {
    const { keyring, config } = this.context;
    const heard = claimed.flatMap((link) => {
      const endpoints = this.context.monitor.paths(id)?.endpointsOf(link.linkId) ?? [];
      return endpoints.slice(0, ENDPOINTS_PER_LINK).map((endpoint) => {
        const { address = 0n } = this.context.localEndpoint({ underlay: link.linkId, peer: endpoint }) ?? {};
        return { ...link, endpoint, server: { id: this.#id, address } };
      });
    });
    const [main] = claimed;
    if (!main || heard.length === 0 || config.hidesNats) return heard;
    const translated = (keyring.find(id)?.terms?.publicAddresses ?? [])
      .filter((address) => !heard.some(({ endpoint }) => endpoint.address === address))
      .map((address) => ({ ...main, endpoint: { address, port: main.endpoint.port } }));
    return [...heard, ...translated].slice(0, ENDPOINTS_PER_LINK * MAX_PATHS);
  }

  #isBehindGateway(id: NodeId): boolean {
    return this.context.keyring.find(id)?.terms?.viaGateway === true;
  }

  #passOn(from: Neighbor, message: Redirection, outer: OuterFields): void {
    const destination = embeddedAddress(message.destination);
    const answersItself =
      this.context.settings.routeOptimization === "server" && message.kind === "predirect";
    const target = answersItself ? this.#clientRoute(destination) : undefined;
    if (target) return void this.#redirectToSelf(from, message, target);
    const to = this.context.forwarder.nextHop(from, destination);
    if (to && !this.#isBehindGateway(to.id)) this.context.control.send(to.id, message, { outer });
  }

  /** Server-oriented redirection (§3.17.9): the sender is to skip its own Server and the Relay, but not us. */
  #redirectToSelf(from: Neighbor, predirect: Redirection, { prefix, generation }: NeighborRoute): void {
    const { context } = this;
    const remote = remotePrefixOf(context, predirect);
    // A Client of another cluster does not know us, and would not take us for a Server.
    if (remote?.clusterId !== 0) return void context.drop("unexpected");
    const isOwnClient = this.#clientRoute(remote.subject)?.neighbor === remote.nodeId;
    if (!isOwnClient && !this.#neighbors.learn(remote, "accept")) return;
    const options = { generation, nodeId: context.keyring.self };
    this.context.control.send(from.id, redirectFor(context, predirect, prefix, options));
  }

  #clientRoute(address: Address): NeighborRoute | undefined {
    const route = this.context.table.match(address)?.route;
    return route?.kind === "neighbor" && route.forward && !this.#relays.has(route.neighbor)
      ? route
      : undefined;
  }
}
