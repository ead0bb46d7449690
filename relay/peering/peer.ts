import { isDeepStrictEqual } from "node:util";
import type { AeroPeer } from "../../api/kinds.ts";
import { linkPorts } from "../../api/names.ts";
import type { InfraConfig } from "../../infra/program.ts";
import { newSource, type RoutePolicy, type Source } from "../../link/bgp/peer-routes.ts";
import { judgeClock } from "../../link/protocol/auth/clock.ts";
import type { RelayRuntime } from "../../link/runtime/infra/relay.ts";
import type { Address } from "../../link/wire/ip/address.ts";
import { messageOf } from "../../process/errors.ts";
import type { Logger } from "../../process/log.ts";
import type { Report } from "../reporter.ts";
import { Dialer, type Target, targetsOf } from "./connection/dialer.ts";
import { Refusal } from "./connection/messages.ts";
import type { Audience, RouteExchange } from "./route-exchange.ts";
import { isOwnRefusal, type PeerConnection, Session } from "./session.ts";

/** How long a peer that went over a limit is left alone. */
const SUSPENSION_MS = 30_000;
const LIMITS = ["RouteLimitExceeded", "TooManyDocuments"];
/** As many as a description can list. */
const MAX_SESSIONS = 128;

export interface PeerOptions {
  readonly exchange: RouteExchange;
  readonly runtime: RelayRuntime;
  readonly log: Logger;
  config(): InfraConfig;
  dial(peer: AeroPeer, target: Target): Promise<number>;
  /** Counts something of the peer's that was refused. */
  count(reason: string): void;
  onChange(): void;
}

/**
 * A Peer is one peered cluster, as one of our Relays sees it. It keeps a session with each of that cluster's
 * Relays, enforces the cluster's limits, and sums up their state for the AeroPeer's status.
 */
export class Peer {
  readonly #options: PeerOptions;
  readonly #dialer: Dialer;
  readonly #sessions = new Map<Session, Source>();
  /** Where we reached each Relay. An entry outlasts its session, so that the kernel keeps the path. */
  readonly #dialled = new Map<number, Address>();
  #suspension: { readonly until: number; readonly cause: Refusal } | undefined;
  #policy: RoutePolicy = { ranges: [], lent: [], transit: false };
  resource: AeroPeer;

  constructor(resource: AeroPeer, options: PeerOptions) {
    this.resource = resource;
    this.#options = options;
    this.#dialer = new Dialer((target) => options.dial(this.resource, target));
  }

  get sessions(): Session[] {
    return [...this.#sessions.keys()];
  }

  get audience(): Audience {
    return this.resource.spec.transit ? "transit" : "plain";
  }

  dialledAt(relayId: number): Address | undefined {
    return this.#dialled.get(relayId);
  }

  /** Whether the sessions that there are can go on under that version of the AeroPeer. */
  suits({ metadata, spec, status }: AeroPeer): boolean {
    const { resource } = this;
    return isDeepStrictEqual(
      [metadata.uid, spec.publicKeys, spec.transit, status?.realm],
      [resource.metadata.uid, resource.spec.publicKeys, resource.spec.transit, resource.status?.realm],
    );
  }

  configure(resource: AeroPeer, policy: RoutePolicy): void {
    if (resource.spec.routeLimit > this.resource.spec.routeLimit) this.#suspension = undefined;
    this.resource = resource;
    if (!isDeepStrictEqual(policy, this.#policy))
      for (const source of this.#sessions.values()) this.#options.exchange.routes.setPolicy(source, policy);
    this.#policy = policy;
    for (const source of [...this.#sessions.values()]) this.#enforceLimit(source);
    const listed = new Set(resource.status?.remote?.relays.map(({ id }) => id));
    for (const id of this.#dialled.keys())
      if (!listed.has(id) && !this.#sessionWith(id)) this.#dialled.delete(id);
    if (!this.#suspended())
      this.#dialer.run(targetsOf(resource), (id) => this.#sessionWith(id) !== undefined);
  }

  /** Throws a `Refusal` unless the connection becomes a session. */
  accept(connection: PeerConnection, sendHello: () => void): void {
    const { exchange, log, count, onChange } = this.#options;
    const suspension = this.#suspended();
    if (suspension) throw suspension;
    const { relay, description } = connection.hello;
    if (connection.dialled !== undefined) this.#dialled.set(relay, connection.dialled);
    this.#resolveCollision(connection);
    sendHello();

    const source = newSource(this.resource.status?.realm ?? 0, relay, this.#policy);
    const session = new Session(connection, {
      onChange,
      onRoute: (route, withdrawn) => {
        if (!this.#sessions.has(session)) return;
        if (!exchange.routes.hear(source, route, withdrawn)) count("RouteRefused");
        this.#enforceLimit(source);
        onChange();
      },
    });
    this.#sessions.set(session, source);
    log.info({ relay, cluster: description.name }, "session with a peer's Relay opened");
    session.run(exchange.speaker(this.audience)).catch((error: unknown) => this.#onEnd(session, error));
  }

  stop(cause = new Refusal("Unreachable", "The Relay has ended the session")): void {
    for (const session of this.sessions) this.#end(session, cause);
  }

  report(): Report {
    const { runtime } = this.#options;
    const sources = [...this.#sessions.values()];
    const paths = [...this.#sessions]
      .filter(([{ established }]) => established)
      .map(([, { clusterId, relayId }]) => runtime.view.peerState(clusterId, relayId));
    const counts = {
      sessions: paths.filter(({ state }) => state === "up").length,
      routes: Math.max(0, ...sources.map(({ accepted }) => accepted)),
      refusedRoutes: Math.max(0, ...sources.map(({ heard, accepted }) => heard.size - accepted)),
    };
    if (counts.sessions > 0) return { ...counts, reason: "Connected", message: "" };
    const clock = paths.map((path) => judgeClock(path.clockOffsetMs, "the peer's Relay")).find(Boolean);
    if (clock) return { ...counts, reason: "ClockOff", message: `No probe is answered: ${clock}` };
    if (paths.some(({ state }) => state === "down")) {
      const port = linkPorts(this.resource.status?.remote?.port ?? 0).relay;
      return {
        ...counts,
        reason: "NoDataPath",
        message: `The peer's Relays answer on TCP, but not on UDP port ${port}`,
      };
    }
    const failure = sources.length > 0 ? undefined : (this.#suspended() ?? this.#dialer.failure);
    const { reason = "Connecting", message = "Waiting for a session with a Relay of the peer" } =
      failure ?? {};
    return { ...counts, reason, message };
  }

  #sessionWith(relayId: number): Session | undefined {
    return this.#sessions.keys().find((session) => session.relayId === relayId);
  }

  /** Both sides dial. Of two connections, both keep the one that the lower identity made. */
  #resolveCollision({ hello, dialled }: PeerConnection): void {
    const rival = this.#sessionWith(hello.relay);
    if (!rival && this.#sessions.size >= MAX_SESSIONS)
      throw new Refusal("Busy", "There are too many sessions");
    if (!rival) return;
    const isOursPreferred = this.#options.config().settings.identity < hello.description.identity;
    const isPreferred = (at: Address | undefined): boolean => (at !== undefined) === isOursPreferred;
    const duplicate = new Refusal("Duplicate", "These two Relays have a session already");
    if (!isPreferred(dialled) || isPreferred(rival.dialled)) throw duplicate;
    this.#end(rival, duplicate);
  }

  /** Refused routes count too, since the daemon holds them all. */
  #enforceLimit({ heard }: Source): void {
    const { routeLimit } = this.resource.spec;
    if (heard.size > routeLimit)
      this.#suspend(
        new Refusal("RouteLimitExceeded", `More routes were announced than the routeLimit of ${routeLimit}`),
      );
  }

  #suspend(cause: Refusal): void {
    this.#options.count(cause.reason);
    this.#suspension = { until: performance.now() + SUSPENSION_MS, cause };
    this.stop(cause);
  }

  #suspended(): Refusal | undefined {
    return this.#suspension && performance.now() < this.#suspension.until
      ? this.#suspension.cause
      : undefined;
  }

  #onEnd(session: Session, error: unknown): void {
    if (!this.#sessions.has(session)) return;
    const isOurs = isOwnRefusal(error);
    if (isOurs && LIMITS.includes(error.reason)) return void this.#suspend(error);
    if (isOurs) this.#options.count(error.reason);
    this.#end(session, isOurs ? error : new Refusal("Unreachable", messageOf(error).slice(0, 256)));
  }

  #end(session: Session, cause: Refusal): void {
    const { exchange, config, log, onChange } = this.#options;
    const source = this.#sessions.get(session);
    if (!source) return;
    this.#sessions.delete(session);
    session.end(config().self.id, cause);
    exchange.routes.forget(source);
    log.info({ relay: session.relayId, cause: cause.message }, "session with a peer's Relay ended");
    onChange();
  }
}
