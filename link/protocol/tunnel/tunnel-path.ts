/**
 * The path from a configured tunnel to one static neighbor. Beside the neighbor's address and the encapsulation, it
 * holds the soft state of RFC 2003 §5, which ICMP errors feed: the path's MTU, and whether it is unreachable.
 */

import { RateLimit } from "../../core/rate-limit.ts";
import type { Millis } from "../../core/timers.ts";
import type { Encapsulation, NextHop } from "../../encap/encapsulation.ts";
import { openFormat } from "../../encap/table.ts";
import { type Address, type Endpoint, familyOf } from "../../wire/ip/address.ts";
import { buildTooBig, buildUnreachable, deservesError } from "../../wire/ip/icmp-error.ts";
import type { IcmpMessage } from "../../wire/ip/icmp-message.ts";
import { IPV6_MIN_MTU, type IpPacket } from "../../wire/ip/ip.ts";
import type { TunnelContext, TunnelIdentity } from "./model.ts";
import { SizeProbe } from "./size-probe.ts";

const LEAST_PATH_MTU = { 4: 576, 6: IPV6_MIN_MTU } as const;
const MTU_MEMORY_MS = 600_000; // RFC 1191 §6.3
// Ours.
const UNREACHABLE_MS = 3_000;
const ERRORS_PER_SECOND = 20;

export class TunnelPath implements NextHop {
  /** A tunnel has one underlay: the route to its far end. */
  readonly underlay = 0;
  readonly peer: Endpoint;
  readonly encapsulation: Encapsulation;
  readonly #context: TunnelContext;
  readonly #firstHopMtu: number;
  readonly #leastMtu: number;
  readonly #sizeProbe: SizeProbe | undefined;
  readonly #errors = new RateLimit(ERRORS_PER_SECOND);
  #learned = { mtu: Infinity, at: -Infinity };
  #unreachableAt: Millis = -Infinity;

  constructor(
    context: TunnelContext,
    identity: TunnelIdentity,
    remote: Address,
    onDiscovery: (message: Buffer) => void,
  ) {
    const { encapsulation: config, local, sealOption, firstHopMtu } = identity;
    const leastMtu = LEAST_PATH_MTU[familyOf(remote)];
    this.peer = { address: remote, port: 0 };
    this.#context = context;
    this.#firstHopMtu = firstHopMtu;
    this.#leastMtu = leastMtu;
    this.encapsulation = openFormat({
      ...{ context, config, local, via: this, sealOption, fragmentsOuter: true, onDiscovery },
      onPathMtu: (mtu) => this.#learn(Math.min(mtu, this.mtu)),
      onProbeAnswer: (token) => this.#sizeProbe?.prober.answer(token),
    });
    const { signaling } = this.encapsulation;
    this.#sizeProbe =
      signaling && new SizeProbe(context, signaling, leastMtu, firstHopMtu, (mtu) => this.#learn(mtu));
  }

  get overhead(): number {
    return this.encapsulation.overhead(this.peer);
  }

  /** The largest outer packet. */
  get mtu(): number {
    const { mtu, at } = this.#learned;
    return Math.min(this.#firstHopMtu, this.#context.now - at < MTU_MEMORY_MS ? mtu : Infinity);
  }

  /** Set for a while after an error that quoted too little to name a sender. Senders are then told as their packets come. */
  get isUnreachable(): boolean {
    return this.#context.now - this.#unreachableAt < UNREACHABLE_MS;
  }

  send(packet: IpPacket): void {
    // The packet is sent all the same, since only a packet can show that the path works again.
    if (this.isUnreachable) this.#tell(packet, (source) => buildUnreachable(source, "address", packet));
    this.encapsulation.send([this], packet, packet);
    this.#sizeProbe?.prober.start();
  }

  heardFrom(): void {
    this.#unreachableAt = -Infinity;
  }

  /** Takes an ICMP error, if it is about a packet of this path (RFC 2003 §4). */
  hear(error: Exclude<IcmpMessage, { kind: "echo reply" }>): void {
    const quote = this.encapsulation.recognize?.(error.quoted);
    const inner = quote?.inner;
    if (!quote) return;
    if (error.kind === "too big") {
      if (error.mtu < this.mtu) this.#learn(error.mtu);
      const mtu = Math.max(IPV6_MIN_MTU, this.mtu - this.overhead);
      if (inner) this.#tell(inner, (source) => buildTooBig(source, mtu, false, inner));
    } else if (inner) {
      this.#tell(inner, (source) => buildUnreachable(source, "address", inner));
    } else {
      this.#unreachableAt = this.#context.now;
    }
  }

  #learn(mtu: number): void {
    this.#learned = { mtu: Math.max(mtu, this.#leastMtu), at: this.#context.now };
  }

  /** The tunnel may have no address of that family, so the error bears the packet's destination. */
  #tell(packet: IpPacket, build: (source: Address) => Buffer): void {
    if (deservesError(packet) && this.#errors.take(this.#context.now))
      this.#context.emit({ kind: "deliver", packet: build(packet.destination) });
  }
}
