/**
 * What Client, Server and Relay have in common. A role does no I/O: each public method takes the
 * time and an event, and returns the effects. Call `wake` when `nextWake` says.
 */
import { isDeepStrictEqual } from "node:util";
import { MAX_LINK_MTU } from "../core/constants.ts";
import type { Datagram } from "../core/datagram.ts";
import { RateLimit } from "../core/rate-limit.ts";
import type { Millis, Timer } from "../core/timers.ts";
import { AeroEncapsulation } from "../encap/aero/aero.ts";
import type { OuterFields, Tunnel, TunnelOwner } from "../encap/encapsulation.ts";
import { OmniEncapsulation } from "../encap/omni/omni.ts";
import { PREFIX_SOLICITATION_ADDRESS } from "../wire/aero/aero-address.ts";
import type { ControlMessage } from "../wire/aero/control.ts";
import type { GroupMessage } from "../wire/aero/group-message.ts";
import type { NodeId, RoleName } from "../wire/aero/identity.ts";
import { isControl } from "../wire/aero/signature.ts";
import type { Address, Endpoint } from "../wire/ip/address.ts";
import { deservesError, type UnreachableCause } from "../wire/ip/icmp-error.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import { isMulticast, isRoutedGroup } from "../wire/ip/multicast-address.ts";
import { finishChecksum, segmentTcp } from "../wire/ip/offload.ts";
import { unsolicitedFrom } from "../wire/nd/nd.ts";
import type { Authenticator } from "./auth/authenticator.ts";
import { ControlChannel, type Received } from "./auth/channel.ts";
import { Context, type RoleConfig, type RoleOptions } from "./context.ts";
import type { Action, Effect } from "./effects.ts";
import { checkOrigin, routeTransit } from "./forwarding/forwarding.ts";
import type { MulticastForwarder, MulticastOutput } from "./multicast/forwarder.ts";
import { type Neighbor, type Path, pathsFor } from "./neighbor/neighbor.ts";
import type { Arrival, Origin } from "./neighbor/origin.ts";
import { PathMonitor } from "./paths/monitor.ts";
import type { NeighborPaths } from "./paths/neighbor-paths.ts";

const ERRORS_PER_SECOND = 200; // Ours; RFC 4443 §2.4 asks for a limit.

/** Ours. If the first word from a new address is lost, traffic would otherwise stand until the next probe. */
const ANNOUNCE_AGAIN_MS = [30, 150];

/** The sender's own is usually 1, and is about the link, not the underlay. */
const MULTICAST_HOP_LIMIT = 64;

/** The control messages that each role takes in its own way. */
export type LinkMessage = Exclude<ControlMessage, GroupMessage>;

export abstract class Role {
  protected readonly context: Context;
  protected readonly tunnel: Tunnel;
  protected readonly control: ControlChannel;
  protected readonly monitor: PathMonitor;
  protected abstract readonly groups: MulticastForwarder;
  readonly #errors = new RateLimit(ERRORS_PER_SECOND);
  #announcements: readonly Timer[] = [];

  constructor(options: RoleOptions, role: RoleName, name: string | number) {
    this.context = new Context(options, role, name);
    this.tunnel = this.context.settings.omni
      ? new OmniEncapsulation(this.context, this.#tunnelOwner())
      : new AeroEncapsulation(this.context);
    this.control = new ControlChannel(this.context, this.tunnel, () => this.linkLocalAddress());
    this.monitor = new PathMonitor(this.context, this.tunnel, this.control, {
      source: () => this.linkLocalAddress(),
      interval: (id) => this.probeInterval(id),
      onStateChange: (id) => this.onPathChange(id),
      onMoved: () => this.onMoved(),
      onUnplacedLink: (id) => this.onUnplacedLink(id),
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
      this.tunnel.negotiation?.review();
      this.monitor.reconfigure();
      this.onConfigure(previous);
      if (!isDeepStrictEqual(config.underlays, previous.underlays)) this.onMoved();
    });
  }

  receive(now: Millis, datagram: Datagram): Effect[] {
    return this.context.step(now, () => this.take(datagram));
  }

  /** The underlay returned an ICMP error for a datagram to this peer. `mtu` is 0 unless it gave one. */
  underlayError(now: Millis, peer: Endpoint, mtu: number): Effect[] {
    return this.context.step(now, () => this.monitor.suspect(peer, mtu));
  }

  /** Acts on changes to the keyring, which announces none. Call it every second. */
  review(now: Millis): Effect[] {
    return this.context.step(now, () => {
      this.tunnel.negotiation?.review();
      this.onReview();
    });
  }

  /** Looks for a larger MTU on the paths to a neighbor, ahead of their turn. */
  recheck(now: Millis, id: NodeId): Effect[] {
    return this.context.step(now, () => {
      for (const probe of this.monitor.paths(id)?.probes ?? []) probe.search();
    });
  }

  pathsTo(id: NodeId): Pick<NeighborPaths, "probes" | "state" | "clusterId"> | undefined {
    return this.monitor.paths(id);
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
  protected abstract onControl(origin: Origin, message: LinkMessage): void;
  /** A data packet whose origin has been checked. */
  protected abstract onData(from: Neighbor, packet: IpPacket, outer: OuterFields): void;
  protected abstract onPathChange(id: NodeId): void;
  protected abstract probeInterval(id: NodeId): number | undefined;
  protected abstract linkLocalAddress(): Address;

  protected onReview(): void {}

  protected onUnplacedLink(_id: NodeId): void {}

  /** Only a Client has a way to tell the packet's source. */
  protected onTooBig(_packet: IpPacket, _mtu: number, _soft: boolean): void {}

  /** Whether a neighbor may send this packet, though its source is not that neighbor's. */
  protected isPassedOn(_from: Neighbor, _packet: IpPacket): boolean {
    return false;
  }

  protected take(datagram: Datagram): void {
    for (const [packet, arrival] of this.tunnel.receive(datagram)) {
      this.context.inHand = packet;
      if (isControl(packet)) this.#receiveSigned(arrival, packet);
      else this.#receiveData(arrival, packet);
    }
  }

  /** How this role's multicast is sent. */
  protected carrier(): MulticastOutput {
    return {
      pathTo: (neighbor, packet) => pathsFor(neighbor, packet)[0],
      carry: (action, path, packet) =>
        this.#send(action, [path], packet, {
          hopLimit: MULTICAST_HOP_LIMIT,
          trafficClass: packet.trafficClass,
        }),
      tell: (to, updates) => {
        const ends = { source: this.linkLocalAddress(), destination: PREFIX_SOLICITATION_ADDRESS };
        this.control.send(to, { kind: "groups", ...ends, updates });
      },
    };
  }

  /** Our underlays have changed, or a NAT's mapping for one has. */
  protected onMoved(): void {
    this.monitor.announce();
    for (const timer of this.#announcements) timer.cancel();
    this.#announcements = ANNOUNCE_AGAIN_MS.map((ms) =>
      this.context.after(ms, () => this.monitor.announce()),
    );
  }

  /** The other station of this node's door to the outside. */
  protected gateway(): { readonly id: NodeId; readonly peer: Endpoint } | undefined {
    const { gateway } = this.context.config.outside ?? {};
    if (!gateway) return undefined;
    const { nodeId: id, ...peer } = gateway;
    this.context.table.identify(peer, id);
    return { id, peer };
  }

  /** A Server's or Relay's next hop toward an address. If there is none, the drop has been counted. */
  protected nextHop(from: Neighbor, destination: Address): Neighbor | undefined {
    const verdict = routeTransit(this.context.table, this.context.now, from, destination);
    return verdict.kind === "drop" ? void this.context.emit(verdict) : verdict.neighbor;
  }

  protected carry(action: Action, to: Neighbor, packet: IpPacket, outer: OuterFields): void {
    const [path, ...copies] = pathsFor(to, packet);
    if (path) this.#send(action, [path, ...copies], packet, outer);
    else this.context.drop("no_route");
  }

  /** Tells a neighbor why its packet was dropped (§3.14). */
  protected sendError(to: NodeId, cause: UnreachableCause, packet: IpPacket): void {
    if (!deservesError(packet) || !this.#errors.take(this.context.now)) return;
    this.control.send(to, { kind: "unreachable", cause, quoted: packet });
  }

  #send(action: Action, paths: readonly [Path, ...Path[]], packet: IpPacket, outer: OuterFields): void {
    const [path] = paths;
    const { length } = packet.bytes;
    const fits = length <= this.context.settings.mtu;
    const segments = fits ? undefined : segmentTcp(packet, path.mtu - this.tunnel.overhead(path.peer));
    // A running pod keeps its MTU when the link's is lowered, and a host or a peer cluster may have a larger one.
    if (!segments && length > MAX_LINK_MTU) return void this.context.drop("too_big");
    for (const piece of segments ?? [packet.bytes]) this.tunnel.send(paths, piece, outer);
    this.context.emit({ kind: "carried", action, bytes: length });
  }

  #tunnelOwner(): TunnelOwner {
    return {
      tell: (to, adaptation) =>
        this.control.send(to, unsolicitedFrom(this.linkLocalAddress(), { adaptation })),
      probe: (to) => this.monitor.announce(to, "refused"),
      tooBig: (packet, mtu, soft) => {
        if (deservesError(packet) && this.#errors.take(this.context.now)) this.onTooBig(packet, mtu, soft);
      },
    };
  }

  #receiveSigned(arrival: Arrival, packet: IpPacket): void {
    const verdict = this.control.verify(arrival, packet);
    if (verdict?.kind === "received") this.#receiveControl(verdict);
    const refuser = verdict?.kind === "noted" && this.context.table.neighborAt(arrival.peer);
    if (refuser) this.monitor.announce(refuser.id, "refused");
  }

  #receiveControl({ origin, message }: Received): void {
    const news =
      message.kind === "advertisement" && !message.solicited ? message.options.adaptation : undefined;
    if (message.kind !== "groups" && !news) this.onControl(origin, message);
    else if (!origin.neighbor) this.context.drop("unknown_neighbor");
    else if (message.kind === "groups") this.groups.hear(origin.neighbor, message.updates);
    else if (news) this.monitor.hearNews(origin.neighbor, news, origin);
  }

  #receiveData(datagram: Arrival, packet: IpPacket): void {
    const { context } = this;
    const origin = checkOrigin(context.table, context.now, datagram.peer, packet);
    const from = origin.kind === "drop" ? context.table.neighborAt(datagram.peer) : origin.neighbor;
    if (!from || (origin.kind === "drop" && !this.isPassedOn(from, packet))) {
      context.drop(origin.kind === "drop" ? origin.reason : "unknown_neighbor");
      // An honest neighbor may only be out of date. Told so, it registers the source again.
      if (from) this.sendError(from.id, "source", packet);
      return;
    }
    finishChecksum(packet);
    if (!isMulticast(packet.destination)) this.onData(from, packet, datagram);
    else if (context.settings.multicast && isRoutedGroup(packet.destination))
      this.groups.receive(from, packet);
    else context.drop("unsupported");
  }
}
