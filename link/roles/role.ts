/**
 * What Client, Server and Relay have in common. A role does no I/O: each public method takes the
 * time and an event, and returns the effects. Call `wake` when `nextWake` says.
 */
import { type Address, type Endpoint, unspecified } from "../wire/address.ts";
import { type ControlMessage, parseControl } from "../wire/control.ts";
import { buildUnreachable, deservesError, type UnreachableCause } from "../wire/icmp-error.ts";
import type { IpPacket } from "../wire/ip.ts";
import { buildNd, type Solicitation } from "../wire/nd.ts";
import type { NdOptions } from "../wire/nd-options.ts";
import { finishChecksum, segmentTcp } from "../wire/offload.ts";
import { Context, type RoleConfig, type RoleOptions } from "./context.ts";
import type { Action, Datagram, Effect } from "./effects.ts";
import { checkOrigin, routeTransit } from "./forwarding.ts";
import type { Path } from "./forwarding-table.ts";
import { PathMonitor } from "./path-monitor.ts";
import { RateLimit } from "./rate-limit.ts";
import type { Millis } from "./timers.ts";
import { AeroTunnel, type OuterFields, type Tunnel } from "./tunnel.ts";

const ERRORS_PER_SECOND = 200; // Ours; RFC 4443 §2.4 asks for a limit.

export abstract class Role {
  protected readonly context: Context;
  protected readonly tunnel: Tunnel;
  protected readonly monitor: PathMonitor;
  readonly #errors = new RateLimit(ERRORS_PER_SECOND);

  constructor(options: RoleOptions) {
    this.context = new Context(options);
    this.tunnel = new AeroTunnel(this.context);
    this.monitor = new PathMonitor(this.context, this.tunnel, {
      source: () => this.linkLocalAddress(),
      interval: (peer) => this.probeInterval(peer),
      onStateChange: () => this.onPathChange(),
    });
  }

  /** The first call, and only once. */
  start(now: Millis): Effect[] {
    return this.context.step(now, () => {
      this.adopt();
      this.onConfigure(this.context.config);
    });
  }

  configure(now: Millis, config: RoleConfig): Effect[] {
    return this.context.step(now, () => {
      const previous = this.context.config;
      this.context.config = config;
      this.onConfigure(previous);
    });
  }

  receive(now: Millis, datagram: Datagram): Effect[] {
    return this.context.step(now, () => {
      const packet = this.tunnel.receive(datagram);
      if (!packet) return;
      const message = parseControl(packet);
      if (!message) this.#receiveData(datagram, packet);
      else if (message.kind === "drop") this.context.emit(message);
      else this.onControl(datagram, message, packet);
    });
  }

  /** The underlay returned an ICMP error for a datagram to this peer. `mtu` is 0 unless it gave one. */
  underlayError(now: Millis, peer: Endpoint, mtu: number): Effect[] {
    return this.context.step(now, () => this.monitor.suspect(peer, mtu));
  }

  wake(now: Millis): Effect[] {
    return this.context.step(now, () => this.context.timers.run(now));
  }

  nextWake(): Millis | undefined {
    return this.context.timers.next();
  }

  /** Takes charge of what the table held at the start. */
  protected abstract adopt(): void;
  protected abstract onConfigure(previous: RoleConfig): void;
  protected abstract onControl(datagram: Datagram, message: ControlMessage, packet: IpPacket): void;
  /** A data packet whose origin has been checked. */
  protected abstract onData(from: Path, packet: IpPacket, outer: OuterFields): void;
  protected abstract onPathChange(): void;
  protected abstract probeInterval(peer: Endpoint): number | undefined;
  protected abstract linkLocalAddress(): Address;

  /** The answer goes straight back, so that a direct path stays proven with no Server. */
  protected answerProbe(from: Endpoint, probe: Solicitation, options: NdOptions = {}): void {
    const { source: destination, target, options: asked } = probe;
    const answer = { source: target, destination, target, options: { nonce: asked.nonce, ...options } };
    this.tunnel.send(from, buildNd({ kind: "advertisement", solicited: true, ...answer }));
  }

  /** A Server's or Relay's next hop toward an address. If there is none, the drop has been counted. */
  protected nextHop(from: Path, destination: Address): Path | undefined {
    const verdict = routeTransit(this.context.table, this.context.now, from, destination);
    return verdict.kind === "drop" ? void this.context.emit(verdict) : verdict.path;
  }

  protected carry(action: Action, path: Path, packet: IpPacket, outer: OuterFields): void {
    const { length } = packet.bytes;
    const fits = length <= this.context.settings.mtu;
    const pieces = fits ? [packet.bytes] : segmentTcp(packet, path.mtu - this.tunnel.overhead(path.peer));
    if (!pieces) return void this.context.drop("too_big");
    for (const piece of pieces) this.tunnel.send(path.peer, piece, outer);
    this.context.emit({ kind: "carried", action, bytes: length });
  }

  /** Tells a neighbor why its packet was dropped, from the unspecified address (§3.14). */
  protected sendError(to: Endpoint, cause: UnreachableCause, packet: IpPacket): void {
    if (!deservesError(packet) || !this.#errors.take(this.context.now)) return;
    this.tunnel.send(to, buildUnreachable(unspecified(packet.family), cause, packet));
  }

  #receiveData(datagram: Datagram, packet: IpPacket): void {
    const origin = checkOrigin(this.context.table, this.context.now, datagram.peer, packet);
    if (origin.kind === "drop") {
      this.context.emit(origin);
      // An honest neighbor may only be out of date. Told so, it registers the source again.
      if (origin.reason === "forged_source") this.sendError(datagram.peer, "source", packet);
      return;
    }
    finishChecksum(packet);
    this.onData(origin.path, packet, datagram);
  }
}
