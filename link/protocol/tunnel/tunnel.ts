/** One end of a configured tunnel. Like a role, it does no I/O: each method takes an event, and returns the effects. */

import { Steps } from "../../core/steps.ts";
import type { Millis } from "../../core/timers.ts";
import type { ConduitEnvironment } from "../../encap/conduit.ts";
import { LARGEST_CUT } from "../../encap/header/inner-fragments.ts";
import { isControl } from "../../wire/aero/signature.ts";
import type { Drop } from "../../wire/drop.ts";
import type { Frame } from "../../wire/encap/frame.ts";
import { isatapAddress } from "../../wire/encap/vet.ts";
import { type Address, contains, type Family } from "../../wire/ip/address.ts";
import { parseIcmpMessage } from "../../wire/ip/icmp-message.ts";
import { IPV6_MIN_MTU, type IpPacket, inheritCongestion, parseIp } from "../../wire/ip/ip.ts";
import { isMulticast } from "../../wire/ip/multicast-address.ts";
import { finishChecksum } from "../../wire/ip/offload.ts";
import { Health, type HealthState } from "./echo-probe.ts";
import { type FarEnds, farEnds } from "./far-ends.ts";
import type { Ranges, TunnelEffect, TunnelIdentity } from "./model.ts";
import { Leg } from "./tunnel-path.ts";

/** Ours, for hosts. The one that has been silent longest gives way, and loses only its soft state. */
const MAX_LEGS = 4096;

type Effects = (TunnelEffect | Drop)[];

export class ConfiguredTunnel {
  readonly identity: TunnelIdentity;
  ranges: Ranges = { sources: [], destinations: [] };
  readonly #steps: Steps<TunnelEffect>;
  readonly #environment: ConduitEnvironment;
  readonly #legs = new Map<string, Leg>();
  #far: FarEnds | undefined;
  #health: Health | undefined;

  constructor(identity: TunnelIdentity, environment: ConduitEnvironment) {
    this.identity = identity;
    this.#environment = environment;
    this.#steps = new Steps(environment);
  }

  /** Nothing if it has no health check. */
  get health(): HealthState | undefined {
    return this.#health?.state;
  }

  get advertised(): FarEnds["advertised"] {
    return this.#far?.advertised;
  }

  /** The way to an endpoint. Hosts and routers have one each. */
  get onlyLeg(): Leg | undefined {
    const { far } = this.identity;
    return far.kind === "endpoint" ? this.#leg(far.address) : undefined;
  }

  /** The largest packet that the stack should give it. The stack then tells senders, or cuts what IPv4 lets it. */
  get mtu(): number {
    const { mtu, encapsulation } = this.identity;
    const leg = this.onlyLeg;
    if (encapsulation.fragmentation === "header") return mtu;
    const least = encapsulation.fragmentation === "inner" ? LARGEST_CUT : IPV6_MIN_MTU;
    return Math.min(mtu, Math.max(least, leg ? leg.pathMtu - leg.conduit.overhead : 0));
  }

  start(now: Millis): Effects {
    return this.#steps.step(now, () => {
      const { far, local, healthCheck } = this.identity;
      const [clock, environment] = [this.#steps, this.#environment];
      this.#far = farEnds(far, {
        clock,
        environment,
        local,
        ranges: () => this.ranges,
        leg: (remote) => this.#leg(remote),
      });
      this.#health =
        healthCheck &&
        new Health(clock, healthCheck, {
          randomBytes: (count) => environment.randomBytes(count),
          send: (echo) => this.onlyLeg?.send(parseIp(echo) as IpPacket),
          onSilence: () => this.onlyLeg?.conduit.reset(),
        });
    });
  }

  admits(remote: Address): boolean {
    return this.#far?.admits(remote) === true;
  }

  /** A packet that the stack has routed to the tunnel. */
  send(now: Millis, bytes: Buffer): Effects {
    const steps = this.#steps;
    return steps.step(now, () => {
      const packet = parseIp(bytes);
      if (packet.kind === "drop") return void steps.emit(packet);
      // The stack's own chatter, such as MLD reports, is no loss.
      if (isControl(packet) || isMulticast(packet.destination)) return;
      const remote = this.#far?.nextHop(packet.destination);
      if (remote === undefined) return void steps.drop("no_route");
      if (packet.source === remote || packet.hopLimit === 0) return void steps.drop("loop"); // RFC 2003 §3.1, §3.2
      if (this.health === "tripped") return void steps.drop("circuit_open");
      this.#leg(remote).send(packet);
      steps.emit({ kind: "carried", bytes: bytes.length });
    });
  }

  /** From an address that it admits. */
  receive(now: Millis, frame: Frame): Effects {
    return this.#steps.step(now, () => {
      const leg = this.#leg(frame.source);
      for (const packet of leg.conduit.receive(frame)) {
        leg.heardFrom();
        this.#take(frame, packet);
      }
    });
  }

  /** Any ICMP message that the machine has received. */
  hear(now: Millis, family: Family, bytes: Buffer): Effects {
    return this.#steps.step(now, () => {
      const message = parseIcmpMessage(family, bytes);
      if (message?.kind === "echo reply") this.#health?.hear(message.data);
      else if (message) this.#legs.get(message.quoted.destination.toString(16))?.hear(message);
    });
  }

  wake(now: Millis): Effects {
    return this.#steps.step(now, () => this.#steps.timers.run(now));
  }

  nextWake(): Millis | undefined {
    return this.#steps.timers.next();
  }

  #take({ source: remote, trafficClass }: Frame, packet: IpPacket): void {
    const steps = this.#steps;
    const { source, destination, hopLimit, bytes } = packet;
    if (isControl(packet)) return void this.#far?.hearPacket?.(remote, packet);
    if (hopLimit === 0) return void steps.drop("loop");
    if (!this.#far?.vouches(remote, source)) return void steps.drop("forged_source");
    const isOwn =
      this.advertised && destination === isatapAddress(this.advertised.prefix, this.identity.local);
    if (!isOwn && !this.ranges.destinations.some((range) => contains(range, destination)))
      return void steps.drop("no_route");
    finishChecksum(packet);
    inheritCongestion(packet, trafficClass);
    steps.emit({ kind: "deliver", packet: bytes });
    steps.emit({ kind: "carried", bytes: bytes.length });
  }

  #leg(remote: Address): Leg {
    const key = remote.toString(16);
    const leg = this.#legs.get(key) ?? this.#newLeg(remote);
    this.#legs.delete(key);
    const [oldest] = this.#legs.size >= MAX_LEGS ? this.#legs.keys() : [];
    if (oldest !== undefined) this.#legs.delete(oldest);
    this.#legs.set(key, leg);
    return leg;
  }

  #newLeg(remote: Address): Leg {
    const steps = this.#steps;
    const { encapsulation, local, sealOption, firstHopMtu } = this.identity;
    const options = {
      ...{ clock: steps, environment: this.#environment, encapsulation, local, remote, sealOption },
      transmit: (packet: Buffer) => steps.emit({ kind: "send", remote, packet }),
      onDiscovery: (message: Buffer) => this.#far?.hear?.(remote, message),
    };
    return new Leg(options, firstHopMtu, (packet) => steps.emit({ kind: "deliver", packet }));
  }
}
