/**
 * What Client, Server and Relay have in common. A role does no I/O: each public method takes the
 * time and an event, and returns the effects. Call `wake` when `nextWake` says.
 */
import { isDeepStrictEqual } from "node:util";
import { type Address, type Endpoint, unspecified } from "../wire/address.ts";
import type { ControlMessage } from "../wire/control.ts";
import { buildUnreachable, deservesError, type UnreachableCause } from "../wire/icmp-error.ts";
import type { IpPacket } from "../wire/ip.ts";
import { finishChecksum, segmentTcp } from "../wire/offload.ts";
import { isControl } from "../wire/seal.ts";
import type { Authenticator } from "./authenticator.ts";
import { Context, type RoleConfig, type RoleOptions } from "./context.ts";
import { ControlChannel, type Origin } from "./control-channel.ts";
import type { Action, Datagram, Effect } from "./effects.ts";
import { flowHash } from "./flow-choice.ts";
import { checkOrigin, routeTransit } from "./forwarding.ts";
import type { StationId, StationRole } from "./identity.ts";
import { choosePath, type Neighbor } from "./neighbor.ts";
import { PathMonitor } from "./path-monitor.ts";
import { RateLimit } from "./rate-limit.ts";
import type { Millis } from "./timers.ts";
import { AeroTunnel, type OuterFields, type Tunnel } from "./tunnel.ts";

const ERRORS_PER_SECOND = 200; // Ours; RFC 4443 §2.4 asks for a limit.

export abstract class Role {
  protected readonly context: Context;
  protected readonly tunnel: Tunnel;
  protected readonly control: ControlChannel;
  protected readonly monitor: PathMonitor;
  readonly #errors = new RateLimit(ERRORS_PER_SECOND);

  constructor(options: RoleOptions, role: StationRole, name: string | number) {
    this.context = new Context(options, role, name);
    this.tunnel = new AeroTunnel(this.context);
    this.control = new ControlChannel(this.context, this.tunnel);
    this.monitor = new PathMonitor(this.context, this.tunnel, this.control, {
      source: () => this.linkLocalAddress(),
      interval: (id) => this.probeInterval(id),
      onStateChange: (id) => this.onPathChange(id),
      onMoved: () => this.onMoved(),
    });
  }

  get authenticator(): Authenticator {
    return this.context.authenticator;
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
      this.monitor.reconfigure();
      this.onConfigure(previous);
      if (!isDeepStrictEqual(config.underlays, previous.underlays)) this.onMoved();
    });
  }

  receive(now: Millis, datagram: Datagram): Effect[] {
    return this.context.step(now, () => {
      const packet = this.tunnel.receive(datagram);
      if (!packet) return;
      if (!isControl(packet)) return void this.#receiveData(datagram, packet);
      const opened = this.control.open(datagram, packet);
      if (opened?.kind === "received") this.onControl(opened.origin, opened.message, opened.packet);
      const refuser = opened?.kind === "noted" && this.context.table.neighborAt(datagram.peer);
      if (refuser) this.monitor.announce(refuser.id);
    });
  }

  /** The underlay returned an ICMP error for a datagram to this peer. `mtu` is 0 unless it gave one. */
  underlayError(now: Millis, peer: Endpoint, mtu: number): Effect[] {
    return this.context.step(now, () => this.monitor.suspect(peer, mtu));
  }

  /** Acts on changes to the keyring, which announces none. Call it every second. */
  review(now: Millis): Effect[] {
    return this.context.step(now, () => this.onReview());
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
  protected abstract onControl(origin: Origin, message: ControlMessage, packet: IpPacket): void;
  /** A data packet whose origin has been checked. */
  protected abstract onData(from: Neighbor, packet: IpPacket, outer: OuterFields): void;
  protected abstract onPathChange(id: StationId): void;
  protected abstract probeInterval(id: StationId): number | undefined;
  protected abstract linkLocalAddress(): Address;

  protected onReview(): void {}

  /** Our underlays have changed, or a NAT's mapping for one has. */
  protected onMoved(): void {
    this.monitor.announce();
  }

  /** The other station of this node's door to the outside. */
  protected gateway(): { readonly id: StationId; readonly peer: Endpoint } | undefined {
    const { gateway } = this.context.config.outside ?? {};
    if (!gateway) return undefined;
    const { station: id, ...peer } = gateway;
    this.context.table.identify(peer, id);
    return { id, peer };
  }

  /** A Server's or Relay's next hop toward an address. If there is none, the drop has been counted. */
  protected nextHop(from: Neighbor, destination: Address): Neighbor | undefined {
    const verdict = routeTransit(this.context.table, this.context.now, from, destination);
    return verdict.kind === "drop" ? void this.context.emit(verdict) : verdict.neighbor;
  }

  protected carry(action: Action, to: Neighbor, packet: IpPacket, outer: OuterFields): void {
    const path = choosePath(to, packet.trafficClass >> 2, to.paths.length > 1 ? flowHash(packet) : 0);
    if (!path) return void this.context.drop("no_route");
    const { length } = packet.bytes;
    const fits = length <= this.context.settings.mtu;
    const pieces = fits ? [packet.bytes] : segmentTcp(packet, path.mtu - this.tunnel.overhead(path.peer));
    if (!pieces) return void this.context.drop("too_big");
    for (const piece of pieces) this.tunnel.send(path, piece, outer);
    this.context.emit({ kind: "carried", action, bytes: length });
  }

  /** Tells a neighbor why its packet was dropped, from the unspecified address (§3.14). */
  protected sendError(to: StationId, cause: UnreachableCause, packet: IpPacket): void {
    if (!deservesError(packet) || !this.#errors.take(this.context.now)) return;
    this.control.send(to, buildUnreachable(unspecified(packet.family), cause, packet));
  }

  #receiveData(datagram: Datagram, packet: IpPacket): void {
    const origin = checkOrigin(this.context.table, this.context.now, datagram.peer, packet);
    if (origin.kind === "drop") {
      this.context.emit(origin);
      // An honest neighbor may only be out of date. Told so, it registers the source again.
      const from = this.context.table.neighborAt(datagram.peer);
      if (from) this.sendError(from.id, "source", packet);
      return;
    }
    finishChecksum(packet);
    this.onData(origin.neighbor, packet, datagram);
  }
}
