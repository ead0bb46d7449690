/** An AERO Server: delegates prefixes, vouches for its Clients, and carries what has no direct path. */
import { type Address, type Endpoint, type Prefix, sameEndpoint, samePrefix } from "../wire/address.ts";
import { aeroAddress, embeddedAddress, memberAddress } from "../wire/aero-address.ts";
import type { ControlMessage } from "../wire/control.ts";
import type { IpPacket } from "../wire/ip.ts";
import { ONLY_LINK } from "../wire/link-preference.ts";
import { buildNd, type Redirection } from "../wire/nd.ts";
import type { RoleOptions } from "./context.ts";
import type { Datagram, Effect, LeaseQuestion } from "./effects.ts";
import type { NeighborRoute, Path } from "./forwarding-table.ts";
import { MemberSet } from "./member-set.ts";
import type { LeaseAnswer } from "./model.ts";
import { NeighborCache } from "./neighbor-cache.ts";
import { claimedPrefix, redirectFor, sightingOf } from "./redirection.ts";
import { Role } from "./role.ts";
import { ServerBindings } from "./server-bindings.ts";
import { ServerDhcp, type ServerIdentity } from "./server-dhcp.ts";
import type { Millis } from "./timers.ts";
import type { OuterFields } from "./tunnel.ts";

/** Ours. A Server probes its Clients only to learn each path's MTU, so it can be slow about it. */
const CLIENT_PROBE_INTERVAL_MS = 10_000;
/** One in use, and one proven for when that fails. */
const RELAYS_PER_SERVER = 2;

export class Server extends Role {
  readonly #identity: ServerIdentity;
  readonly #relays: MemberSet;
  readonly #neighbors: NeighborCache;
  readonly #bindings: ServerBindings;
  readonly #dhcp: ServerDhcp;

  constructor(options: RoleOptions & { readonly id: number }) {
    super(options);
    const { context } = this;
    this.#identity = { id: options.id, session: context.randomWord() };
    this.#relays = new MemberSet(context, this.monitor, String(options.id));
    this.#neighbors = new NeighborCache(context, "server");
    this.#bindings = new ServerBindings(context, this.#neighbors);
    this.#dhcp = new ServerDhcp(context, this.tunnel, this.#bindings, this.#identity);
  }

  /** The lease database's answer to an `ask` effect. */
  answer(now: Millis, question: LeaseQuestion, answer: LeaseAnswer): Effect[] {
    return this.context.step(now, () => {
      const prefix = answer.kind === "granted" ? answer.delegations[0]?.prefix : undefined;
      this.#dhcp.answer(question, answer);
      if (prefix) this.monitor.watch(question.requester.from, aeroAddress(prefix.address));
    });
  }

  /** The lease has left the database. */
  revoke(now: Millis, holderId: string, prefix: Prefix): Effect[] {
    return this.context.step(now, () => {
      this.#bindings.remove(holderId, prefix);
      // A route from before a restart has no binding until its Client rebinds, and now none will.
      const route = this.#clientRoute(prefix.address);
      if (route && samePrefix(route.prefix, prefix)) this.#neighbors.forget(prefix.address, route.peer);
    });
  }

  protected adopt(): void {
    this.#neighbors.adopt();
  }

  protected onConfigure(): void {
    this.#relays.configure(this.context.settings.relays, RELAYS_PER_SERVER);
    this.onPathChange();
  }

  protected onPathChange(): void {
    this.#relays.choose();
    const [relay] = this.#relays.chosen;
    if (relay) this.context.table.setDefault(relay.peer);
  }

  protected probeInterval(peer: Endpoint): number | undefined {
    if (this.#relays.probes(peer)) return this.context.settings.probeIntervalMs;
    return this.context.table.isForwardedTo(peer) ? CLIENT_PROBE_INTERVAL_MS : undefined;
  }

  protected linkLocalAddress(): Address {
    return memberAddress(this.#identity.id);
  }

  protected onData(from: Path, packet: IpPacket, outer: OuterFields): void {
    const path = this.nextHop(from, packet.destination);
    if (path) this.carry("forwarded", path, packet, outer);
  }

  protected onControl(datagram: Datagram, message: ControlMessage, packet: IpPacket): void {
    const { peer } = datagram;
    if (message.kind === "dhcp") return void this.#dhcp.receive(peer, message);
    // Anyone's probe is answered, unlike in §3.18: a Client tries a Server before it trusts it with leases.
    if (message.kind === "solicitation")
      return void this.answerProbe(peer, message, { session: this.#identity.session });

    const from = this.context.table.path(peer);
    if (!from) {
      this.context.drop("unknown_neighbor");
    } else if (message.kind === "advertisement") {
      if (!this.monitor.answer(peer, message)) this.context.drop("unexpected");
    } else if (message.kind !== "unreachable") {
      const vouched = from.trusted ? message : this.#vouchFor(from, message);
      if (vouched) this.#passOn(from, vouched, datagram);
    } else if (from.trusted) {
      this.onData(from, packet, datagram);
    } else {
      this.context.drop("unexpected");
    }
  }

  /** Checks a Client's Predirect or Redirect, and fills in where the Client is (§3.17.5, §3.17.7). */
  #vouchFor(from: Path, message: Redirection): Redirection | undefined {
    const prefix = claimedPrefix(message);
    const route = prefix && this.#clientRoute(prefix.address);
    const links = message.options.links ?? [];
    if (!prefix || links.length !== 1 || links[0]?.linkId !== ONLY_LINK.linkId)
      return void this.context.drop("malformed");
    if (!route || !samePrefix(route.prefix, prefix) || !sameEndpoint(route.peer, from.peer)) {
      return void this.context.drop("forged_source");
    }
    const filled = links.map((link) => ({ ...link, endpoint: from.peer }));
    return { ...message, options: { ...message.options, links: filled, generation: route.generation } };
  }

  #passOn(from: Path, message: Redirection, outer: OuterFields): void {
    const destination = embeddedAddress(message.destination);
    const answersItself =
      this.context.settings.routeOptimization === "server" && message.kind === "predirect";
    const target = answersItself ? this.#clientRoute(destination) : undefined;
    if (target) return void this.#redirectToSelf(from, message, target);
    const path = this.nextHop(from, destination);
    if (path) this.tunnel.send(path.peer, buildNd(message), outer);
  }

  /** Server-oriented redirection (§3.17.9): the sender is to skip its own Server and the Relay, but not us. */
  #redirectToSelf(from: Path, predirect: Redirection, { prefix, generation }: NeighborRoute): void {
    const { context } = this;
    const sighting = sightingOf(context, predirect);
    const endpoint = sighting && context.localEndpoint(sighting.peer.address);
    if (!sighting || !endpoint) return void context.drop("unexpected");
    const isOwnClient = sameEndpoint(this.#clientRoute(sighting.subject)?.peer, sighting.peer);
    if (!isOwnClient && !this.#neighbors.learn(sighting, "accept")) return;
    this.tunnel.send(from.peer, buildNd(redirectFor(context, predirect, { prefix, endpoint, generation })));
  }

  #clientRoute(address: Address): NeighborRoute | undefined {
    const route = this.context.table.match(address)?.route;
    return route?.kind === "neighbor" && route.forward ? route : undefined;
  }
}
