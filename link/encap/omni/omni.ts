/**
 * OMNI's encapsulation is the OMNI Adaptation Layer (OAL): an IPv6 header, often compressed, between UDP and the
 * inner packet (draft-templin-6man-omni-47 §6). datapath/bpf/encap/omni.h does the same in the kernel.
 */
import { isDeepStrictEqual } from "node:util";
import { type Datagram, viaKey } from "../../core/datagram.ts";
import { flowHash } from "../../core/flow-hash.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address, Endpoint } from "../../wire/ip/address.ts";
import { type IpPacket, NO_NEXT_HEADER, parseIp } from "../../wire/ip/ip.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import { ALL_NODES } from "../../wire/nd/router-discovery.ts";
import type { Adaptation } from "../../wire/omni/adaptation.ts";
import { MAX_HOP_LIMIT, ROUTING_BYTES } from "../../wire/omni/oal/carrier.ts";
import {
  ATOMIC_OVERHEAD,
  buildAtomic,
  buildOalPacket,
  nextHeaderOf,
  type OalHeader,
} from "../../wire/omni/oal/oal-packet.ts";
import { UNIT } from "../../wire/omni/options/option.ts";
import type { LinkContext, LinkNeighbor, LinkOwner } from "../context.ts";
import {
  type Arrival,
  CONTROL_FIELDS,
  type ControlOptions,
  type Decapsulated,
  type Encapsulation,
  type Negotiation,
  type NextHop,
  type NextHops,
  type OuterFields,
} from "../encapsulation.ts";
import { OalAddresses, omniOf } from "./addresses.ts";
import { OalDestination } from "./destination.ts";
import { ReassemblyLimits } from "./limits.ts";
import { Packer } from "./packer.ts";
import { SentFragments } from "./retransmission.ts";
import { Vectors } from "./vectors.ts";

/** Under a full header with an MFVI. */
export const MAX_OVERHEAD: number = ATOMIC_OVERHEAD + ROUTING_BYTES;
/** The outer one is any host's, and says nothing of the packet inside (§6.2). */
const OUTER_HOP_LIMIT = 64;
const FLOW_LABELS = 2 ** 20;

/** This is the draft's OAL source, which wraps, packs and fragments what is sent (§6.1 to §6.5). `OalDestination` receives. */
export class OmniEncapsulation implements Encapsulation, Negotiation {
  readonly negotiation: Negotiation = this;
  readonly #context: LinkContext;
  readonly #owner: LinkOwner;
  readonly #addresses: OalAddresses;
  readonly #vectors: Vectors;
  readonly #limits: ReassemblyLimits;
  readonly #sent: SentFragments;
  readonly #packer: Packer;
  readonly #destination: OalDestination;
  /** What our neighbors have been told, or have been asked for. */
  #published: object;

  constructor(context: LinkContext, owner: LinkOwner) {
    this.#context = context;
    this.#owner = owner;
    this.#addresses = new OalAddresses(context);
    this.#vectors = new Vectors(context);
    this.#limits = new ReassemblyLimits(context, owner);
    this.#sent = new SentFragments(context);
    this.#packer = new Packer(context);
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
    this.#sendData(hops, packet, outer);
    return true;
  }

  /** Always under a full header with no MFVI, which the receiver can read whatever it has forgotten. */
  sendControl(hop: NextHop, packet: Buffer, options: ControlOptions = {}): void {
    const { message, outer = CONTROL_FIELDS, size } = options;
    const to = this.#context.table.neighborAt(hop.peer);
    const maxBytes = size === undefined ? this.#roomOn([hop]) : Infinity;
    const { offer, acknowledged } = (message && "options" in message && message.options.adaptation) || {};
    // Fragments need an Identification of their own, and several probes may bear one SYN.
    const isWhole = packet.length + ATOMIC_OVERHEAD <= maxBytes;
    const initial = offer?.initial ?? (acknowledged && (acknowledged.next - 1) >>> 0);
    const { source, destination } = this.#addresses.ofMessage(parseIp(packet) as IpPacket);
    const header = {
      form: "full",
      source,
      destination: hop.oal?.source ?? destination,
      nextHeader: nextHeaderOf(packet),
      identification: (isWhole ? initial : undefined) ?? this.#nextIdentification(to),
    } as const;
    const passed = this.#passOn(header, outer);
    if (passed) this.#transmit([hop], to, passed, buildOalPacket(passed, packet, maxBytes));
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
    if (reports) this.#sent.repeat(id, reports);
    if (limits) this.#limits.learn(id, limits);
    if (selectors) this.#vectors.expire(id);
    if (selectors || reset) this.#owner.probe(id);
    if (ping && oal) this.#owner.tell(id, { acknowledged: { next: oal.identification, window: 0 } });
  }

  /** Sends a bubble (§6.12). */
  open(hop: NextHop): void {
    const ends = this.#addresses.ofMessage({ source: 0n, destination: ALL_NODES });
    const header = {
      form: "full",
      ...ends,
      nextHeader: NO_NEXT_HEADER,
      identification: this.#context.randomWord(),
    } as const;
    this.#transmit([hop], undefined, header, [buildAtomic(header, Buffer.alloc(0))]);
  }

  review(): void {
    for (const part of [this.#vectors, this.#limits, this.#sent]) part.sweep();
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

  #sendData(hops: NextHops, packet: IpPacket, outer: OuterFields): void {
    const context = this.#context;
    const { bytes } = packet;
    const to = context.table.neighborAt(hops[0].peer);
    if (to && !this.#limits.admits(to.id, packet)) return void context.drop("too_big");
    const send = (payload: Buffer): void => this.#sendPayload(hops, payload, packet, outer);
    if (omniOf(context).packingDelayMs === 0) return void send(bytes);
    const key = [...hops.map(viaKey), outer.trafficClass, outer.oal?.hopLimit].join();
    this.#packer.add(key, bytes, this.#roomOn(hops) - MAX_OVERHEAD, send);
  }

  /** `first` is the payload's first packet. */
  #sendPayload(hops: NextHops, payload: Buffer, first: IpPacket, outer: OuterFields): void {
    const to = this.#context.table.neighborAt(hops[0].peer);
    const vector = to?.outbound;
    const crossesSegments = vector && to.clusterId !== undefined;
    const { source, destination } = vector && !crossesSegments ? vector : this.#addresses.ofPacket(first);
    const header = this.#passOn(
      {
        // The kernel takes compressed headers, and would deliver both copies.
        form: vector && !crossesSegments && hops.length === 1 ? "compressed" : "full",
        source,
        destination,
        index: crossesSegments ? undefined : vector?.index,
        nextHeader: nextHeaderOf(payload),
        identification: this.#nextIdentification(to),
        flowLabel: flowHash(first) % FLOW_LABELS,
      },
      outer,
    );
    if (!header) return;
    const room = this.#roomOn(hops);
    if (!crossesSegments) return void this.#transmit(hops, to, header, buildOalPacket(header, payload, room));

    // Between two clusters' Relays, each fragment rides in an OAL packet from one Relay to the other (§6.5).
    const { protocolNumber: nextHeader } = omniOf(this.#context);
    const tunnel = {
      ...header,
      source: vector.source,
      destination: vector.destination,
      index: vector.index,
      nextHeader,
    };
    const nested = buildOalPacket(header, payload, room - MAX_OVERHEAD).map((fragment) =>
      buildAtomic(
        { ...tunnel, hopLimit: MAX_HOP_LIMIT, identification: this.#nextIdentification(to) },
        fragment,
      ),
    );
    this.#transmit(hops, to, header, nested);
  }

  /** Adds what the header takes from the last hop's. Nothing, and a drop, if the hops are used up. */
  #passOn(header: OalHeader, { oal, trafficClass }: OuterFields): OalHeader | undefined {
    const hopLimit = oal ? oal.hopLimit - 1 : MAX_HOP_LIMIT;
    return hopLimit > 0 ? { ...header, hopLimit, trafficClass } : void this.#context.drop("loop");
  }

  #transmit(
    hops: NextHops,
    to: LinkNeighbor | undefined,
    header: OalHeader,
    carriers: readonly Buffer[],
  ): void {
    const fields = { hopLimit: OUTER_HOP_LIMIT, trafficClass: header.trafficClass ?? 0 };
    const transmit = (carrier: Buffer): void => {
      for (const hop of hops) this.#context.transmit(hop, carrier, fields);
    };
    for (const carrier of carriers) transmit(carrier);
    if (to && carriers.length > 1) this.#sent.keep(to.id, header.identification, carriers, transmit);
  }

  /** The largest UDP payload that all of them take. */
  #roomOn(hops: NextHops): number {
    return Math.min(...hops.map(({ mtu = this.#context.minPathMtu, peer }) => mtu - outerBytes(peer)));
  }

  #nextIdentification(to: LinkNeighbor | undefined): number {
    return to ? this.#vectors.nextIdentification(to) : this.#context.randomWord();
  }
}
