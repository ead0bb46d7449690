/**
 * A configured tunnel joins a device to static neighbors that do not run AERO (draft-templin-aerolink-55 §3.27). It
 * is made of a role's parts: the encapsulations, the prober and the effects, and it runs on the same event loop. It
 * is not a role, since it has no link: no signed messages, no Neighbor Discovery and no forwarding table.
 */

import type { Datagram } from "../../core/datagram.ts";
import { Steps } from "../../core/steps.ts";
import type { Millis } from "../../core/timers.ts";
import type { EncapsulationEnvironment } from "../../encap/context.ts";
import { MAX_INNER_FRAGMENTED } from "../../encap/header/inner-fragments.ts";
import { isControl } from "../../wire/aero/signature.ts";
import { isatapAddress } from "../../wire/encap/vet.ts";
import { type Address, contains, type Family } from "../../wire/ip/address.ts";
import { parseIcmpMessage } from "../../wire/ip/icmp-message.ts";
import { IPV6_MIN_MTU, type IpPacket, inheritCongestion, parseIp } from "../../wire/ip/ip.ts";
import { isMulticast } from "../../wire/ip/multicast-address.ts";
import { finishChecksum } from "../../wire/ip/offload.ts";
import type { PacketEffect } from "../effects.ts";
import { EchoProbe, type HealthState } from "./echo-probe.ts";
import { type FarEnds, farEnds } from "./far-ends.ts";
import type { Ranges, TunnelContext, TunnelIdentity } from "./model.ts";
import { TunnelPath } from "./tunnel-path.ts";

/** Ours, for hosts. The path that has been idle longest is dropped, which loses only its soft state. */
const MAX_PATHS = 4096;

export class ConfiguredTunnel {
  readonly identity: TunnelIdentity;
  ranges: Ranges = { sources: [], destinations: [] };
  readonly #context: TunnelContext;
  readonly #paths = new Map<string, TunnelPath>();
  #far: FarEnds | undefined;
  #echo: EchoProbe | undefined;

  constructor(identity: TunnelIdentity, environment: EncapsulationEnvironment) {
    this.identity = identity;
    this.#context = new Steps(environment);
  }

  /** Nothing if it has no health check. */
  get health(): HealthState | undefined {
    return this.#echo?.health;
  }

  get advertised(): FarEnds["advertised"] {
    return this.#far?.advertised;
  }

  /** The path to the far end, if there is only one. */
  get onlyPath(): TunnelPath | undefined {
    const { far } = this.identity;
    return far.kind === "endpoint" ? this.#pathTo(far.address) : undefined;
  }

  /** The largest packet that the stack should give it. The stack then tells senders, or fragments what IPv4 lets it. */
  get mtu(): number {
    const { mtu, encapsulation } = this.identity;
    const path = this.onlyPath;
    if (encapsulation.fragmentation === "header") return mtu;
    const least = encapsulation.fragmentation === "inner" ? MAX_INNER_FRAGMENTED : IPV6_MIN_MTU;
    return Math.min(mtu, Math.max(least, path ? path.mtu - path.overhead : 0));
  }

  start(now: Millis): PacketEffect[] {
    return this.#context.step(now, () => {
      const { far, local, healthCheck } = this.identity;
      const context = this.#context;
      this.#far = farEnds(far, {
        context,
        local,
        ranges: () => this.ranges,
        pathTo: (remote) => this.#pathTo(remote),
      });
      this.#echo = healthCheck && new EchoProbe(context, healthCheck, this.onlyPath);
      this.#echo?.prober.start();
    });
  }

  admits(remote: Address): boolean {
    return this.#far?.admits(remote) === true;
  }

  /** A packet that the stack has routed to the tunnel. */
  send(now: Millis, bytes: Buffer): PacketEffect[] {
    const context = this.#context;
    return context.step(now, () => {
      const packet = parseIp(bytes);
      if (packet.kind === "drop") return void context.emit(packet);
      // The stack's own messages, such as MLD reports, are not counted as drops.
      if (isControl(packet) || isMulticast(packet.destination)) return;
      const remote = this.#far?.nextHop(packet.destination);
      if (remote === undefined) return void context.drop("no_route");
      if (packet.source === remote || packet.hopLimit === 0) return void context.drop("loop"); // RFC 2003 §3.1, §3.2
      if (this.health === "tripped") return void context.drop("circuit_open");
      this.#pathTo(remote).send(packet);
      context.emit({ kind: "carried", action: "forwarded", bytes: bytes.length });
    });
  }

  /** Takes a datagram from an address that it admits. */
  receive(now: Millis, datagram: Datagram): PacketEffect[] {
    return this.#context.step(now, () => {
      const path = this.#pathTo(datagram.peer.address);
      for (const [packet] of path.encapsulation.receive(datagram)) {
        path.heardFrom();
        this.#take(datagram, packet);
      }
    });
  }

  /** Any ICMP message that the machine has received. */
  hear(now: Millis, family: Family, bytes: Buffer): PacketEffect[] {
    return this.#context.step(now, () => {
      const message = parseIcmpMessage(family, bytes);
      if (message?.kind === "echo reply") this.#echo?.prober.answer(message.data.toString("hex"));
      else if (message) this.#paths.get(message.quoted.destination.toString(16))?.hear(message);
    });
  }

  wake(now: Millis): PacketEffect[] {
    return this.#context.step(now, () => this.#context.timers.run(now));
  }

  nextWake(): Millis | undefined {
    return this.#context.timers.next();
  }

  #take({ peer, trafficClass }: Datagram, packet: IpPacket): void {
    const remote = peer.address;
    const context = this.#context;
    const { source, destination, hopLimit, bytes } = packet;
    if (isControl(packet)) return void this.#far?.hearPacket?.(remote, packet);
    if (hopLimit === 0) return void context.drop("loop");
    if (!this.#far?.vouches(remote, source)) return void context.drop("forged_source");
    const isOwn =
      this.advertised && destination === isatapAddress(this.advertised.prefix, this.identity.local);
    if (!isOwn && !this.ranges.destinations.some((range) => contains(range, destination)))
      return void context.drop("no_route");
    finishChecksum(packet);
    inheritCongestion(packet, trafficClass);
    context.emit({ kind: "deliver", packet: bytes });
    context.emit({ kind: "carried", action: "forwarded", bytes: bytes.length });
  }

  #pathTo(remote: Address): TunnelPath {
    const key = remote.toString(16);
    const path =
      this.#paths.get(key) ??
      new TunnelPath(this.#context, this.identity, remote, (message) => this.#far?.hear?.(remote, message));
    this.#paths.delete(key);
    const [oldest] = this.#paths.size >= MAX_PATHS ? this.#paths.keys() : [];
    if (oldest !== undefined) this.#paths.delete(oldest);
    this.#paths.set(key, path);
    return path;
  }
}
