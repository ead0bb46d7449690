/** A tunnel's way to one far address, with the soft state of RFC 2003 §5: its MTU, and whether it can be reached. */

import { RateLimit } from "../../core/rate-limit.ts";
import type { Clock } from "../../core/steps.ts";
import type { Millis } from "../../core/timers.ts";
import type { Conduit, ConduitOptions } from "../../encap/conduit.ts";
import { openConduit } from "../../encap/table.ts";
import { type Address, familyOf } from "../../wire/ip/address.ts";
import { buildTooBig, buildUnreachable, deservesError } from "../../wire/ip/icmp-error.ts";
import type { IcmpMessage } from "../../wire/ip/icmp-message.ts";
import { IPV6_MIN_MTU, type IpPacket } from "../../wire/ip/ip.ts";

const LEAST_PATH_MTU = { 4: 576, 6: IPV6_MIN_MTU } as const;
const MTU_MEMORY_MS = 600_000; // RFC 1191 §6.3
// Ours.
const UNREACHABLE_MS = 3_000;
const ERRORS_PER_SECOND = 20;
const PROBE = { gapMs: 30_000, patienceMs: 1_000, sizes: [1500, 1450, 1400, 1350, 1280, 1000, 576] } as const;

export class Leg {
  readonly conduit: Conduit;
  readonly #clock: Clock;
  readonly #firstHopMtu: number;
  readonly #leastMtu: number;
  readonly #deliver: (packet: Buffer) => void;
  readonly #errors = new RateLimit(ERRORS_PER_SECOND);
  #learned = { mtu: Infinity, at: -Infinity };
  #unreachableAt: Millis = -Infinity;
  #probedAt: Millis = -Infinity;

  /** `deliver` is for errors, toward the senders of inner packets. */
  constructor(options: ConduitOptions, firstHopMtu: number, deliver: (packet: Buffer) => void) {
    this.conduit = openConduit({ ...options, onPathMtu: (mtu) => this.#learn(Math.min(mtu, this.pathMtu)) });
    this.#clock = options.clock;
    this.#firstHopMtu = firstHopMtu;
    this.#leastMtu = LEAST_PATH_MTU[familyOf(options.remote)];
    this.#deliver = deliver;
  }

  get pathMtu(): number {
    const { mtu, at } = this.#learned;
    return Math.min(this.#firstHopMtu, this.#clock.now - at < MTU_MEMORY_MS ? mtu : Infinity);
  }

  /** An error has lately said so, but not of whose packet. Senders are then told as their packets come. */
  get isUnreachable(): boolean {
    return this.#clock.now - this.#unreachableAt < UNREACHABLE_MS;
  }

  send(packet: IpPacket): void {
    // It goes all the same, since only a packet can show that the way is open again.
    if (this.isUnreachable) this.#tell(packet, (source) => buildUnreachable(source, "address", packet));
    this.conduit.send(packet, this.pathMtu, true);
    if (this.#clock.now - this.#probedAt >= PROBE.gapMs) this.#probe();
  }

  heardFrom(): void {
    this.#unreachableAt = -Infinity;
  }

  /** RFC 2003 §4. Returns false if it is not about a packet of this leg. */
  hear(error: Exclude<IcmpMessage, { kind: "echo reply" }>): boolean {
    const quote = this.conduit.recognize(error.quoted);
    const inner = quote?.inner;
    if (!quote) return false;
    if (error.kind === "too big") {
      if (error.mtu < this.pathMtu) this.#learn(error.mtu);
      const mtu = Math.max(IPV6_MIN_MTU, this.pathMtu - this.conduit.overhead);
      if (inner) this.#tell(inner, (source) => buildTooBig(source, mtu, false, inner));
    } else if (inner) {
      this.#tell(inner, (source) => buildUnreachable(source, "address", inner));
    } else {
      this.#unreachableAt = this.#clock.now;
    }
    return true;
  }

  #learn(mtu: number): void {
    this.#learned = { mtu: Math.max(mtu, this.#leastMtu), at: this.#clock.now };
  }

  /** The tunnel may have no address of that family, so the error bears the packet's destination. */
  #tell(packet: IpPacket, build: (source: Address) => Buffer): void {
    if (deservesError(packet) && this.#errors.take(this.#clock.now)) this.#deliver(build(packet.destination));
  }

  /** A format that can ask its far end needs no ICMP. */
  #probe(): void {
    this.#probedAt = this.#clock.now;
    if (!this.conduit.probe) return;
    const smaller = PROBE.sizes.filter((size) => size < this.#firstHopMtu && size >= this.#leastMtu);
    const answered: number[] = [];
    this.conduit.probe([this.#firstHopMtu, ...smaller], (size) => answered.push(size));
    this.#clock.after(PROBE.patienceMs, () => {
      if (answered.length > 0) this.#learn(Math.max(...answered));
    });
  }
}
