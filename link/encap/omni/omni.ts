/**
 * OMNI's encapsulation is the OMNI Adaptation Layer (OAL): an IPv6 header, often compressed, between UDP and the
 * inner packet (draft-templin-6man-omni-47 §6). datapath/bpf/encap/omni.h does the same in the kernel.
 */
import { isDeepStrictEqual } from "node:util";
import type { Datagram } from "../../core/datagram.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address, Endpoint } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import type { Adaptation } from "../../wire/omni/adaptation.ts";
import { ATOMIC_OVERHEAD } from "../../wire/omni/oal/oal-packet.ts";
import { UNIT } from "../../wire/omni/options/option.ts";
import type { LinkContext, LinkNeighbor, LinkOwner } from "../context.ts";
import type {
  Arrival,
  ControlOptions,
  Decapsulated,
  Encapsulation,
  Negotiation,
  NextHop,
  NextHops,
  OuterFields,
} from "../encapsulation.ts";
import { OalAddresses, omniOf } from "./addresses.ts";
import { OalDestination } from "./destination.ts";
import { ReassemblyLimits } from "./limits.ts";
import { MAX_OVERHEAD, OalSource } from "./source.ts";
import { Vectors } from "./vectors.ts";

export class OmniEncapsulation implements Encapsulation, Negotiation {
  readonly negotiation: Negotiation = this;
  readonly #context: LinkContext;
  readonly #owner: LinkOwner;
  readonly #addresses: OalAddresses;
  readonly #vectors: Vectors;
  readonly #limits: ReassemblyLimits;
  readonly #source: OalSource;
  readonly #destination: OalDestination;
  /** What our neighbors have been told, or have been asked for. */
  #published: object;

  constructor(context: LinkContext, owner: LinkOwner) {
    this.#context = context;
    this.#owner = owner;
    this.#addresses = new OalAddresses(context);
    this.#vectors = new Vectors(context);
    this.#limits = new ReassemblyLimits(context, owner);
    this.#source = new OalSource(context, this.#addresses, this.#vectors, this.#limits);
    this.#destination = new OalDestination(context, owner, this.#vectors, this.#limits);
    this.#published = this.#offered();
  }

  overhead(peer: Endpoint): number {
    return outerBytes(peer) + MAX_OVERHEAD;
  }

  /** PadN can only fill whole options. */
  probeSize(peer: Endpoint, size: number): number {
    return size - ((size - outerBytes(peer) - ATOMIC_OVERHEAD) & (UNIT - 1));
  }

  send(hops: NextHops, packet: IpPacket, outer: OuterFields): boolean {
    this.#source.sendData(hops, packet, outer);
    return true;
  }

  sendControl(hop: NextHop, packet: Buffer, options: ControlOptions = {}): void {
    this.#source.sendControl(hop, packet, options);
  }

  receive(datagram: Datagram): Decapsulated[] {
    return this.#destination.receive(datagram);
  }

  ask(to: NodeId, source: Address, target: Address): Adaptation {
    const neighbor = this.#context.table.neighbor(to);
    return neighbor
      ? this.#vectors.ask(neighbor, this.#addresses.ofMessage({ source, destination: target }))
      : {};
  }

  answer(from: NodeId | undefined, asked: Adaptation, { oal }: Arrival): Adaptation {
    const neighbor = from === undefined ? undefined : this.#context.table.neighbor(from);
    const answer = oal ? this.#vectors.answer(neighbor, asked, oal) : {};
    return answer.acknowledged ? { ...answer, ...this.#profile() } : answer;
  }

  conclude(from: LinkNeighbor, answer: Adaptation): void {
    if (answer.limits) this.#limits.learn(from.id, answer.limits);
    if (this.#vectors.conclude(from, answer)) this.#owner.probe(from.id);
  }

  hear(id: NodeId, { reports, limits, selectors, reset, ping }: Adaptation, { oal }: Arrival): void {
    if (reports) this.#source.sent.repeat(id, reports);
    if (limits) this.#limits.learn(id, limits);
    if (selectors) this.#vectors.expire(id);
    if (selectors || reset) this.#owner.probe(id);
    if (ping && oal) this.#owner.tell(id, { acknowledged: { next: oal.identification, window: 0 } });
  }

  open(hop: NextHop): void {
    this.#source.sendBubble(hop);
  }

  review(): void {
    for (const part of [this.#vectors, this.#limits, this.#source.sent]) part.sweep();
    const offered = this.#offered();
    if (isDeepStrictEqual(offered, this.#published)) return;
    this.#published = offered;
    for (const { id, inbound } of this.#context.table.neighbors()) {
      this.#vectors.expire(id);
      if (inbound?.length) this.#owner.tell(id, this.#profile());
    }
  }

  /** What a neighbor that sends to us must know. */
  #profile(): Adaptation {
    return { limits: [this.#limits.own], selectors: omniOf(this.#context).selectors };
  }

  #offered(): object {
    return { ...this.#profile(), bulk: omniOf(this.#context).bulk };
  }
}
