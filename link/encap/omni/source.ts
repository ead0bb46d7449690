/** The OAL source: draft-templin-6man-omni-47 §6.1 to §6.5. */

import { viaKey } from "../../core/datagram.ts";
import { flowHash } from "../../core/flow-hash.ts";
import type { Context } from "../../protocol/context.ts";
import type { Neighbor } from "../../protocol/neighbor/neighbor.ts";
import { type IpPacket, NO_NEXT_HEADER, parseIp } from "../../wire/ip/ip.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import { ALL_NODES } from "../../wire/nd/router-discovery.ts";
import { MAX_HOP_LIMIT, ROUTING_BYTES } from "../../wire/omni/oal/carrier.ts";
import {
  ATOMIC_OVERHEAD,
  buildAtomic,
  buildOalPacket,
  nextHeaderOf,
  type OalHeader,
} from "../../wire/omni/oal/oal-packet.ts";
import { CONTROL_FIELDS, type ControlOptions, type OuterFields, type Way } from "../encapsulation.ts";
import { type OalAddresses, omniOf } from "./addresses.ts";
import type { ReassemblyLimits } from "./limits.ts";
import { Packer } from "./packer.ts";
import { SentFragments } from "./retransmission.ts";
import type { Vectors } from "./vectors.ts";

/** Under a full header with an MFVI. */
export const MAX_OVERHEAD: number = ATOMIC_OVERHEAD + ROUTING_BYTES;
/** The outer one is any host's, and says nothing of the packet inside (§6.2). */
const OUTER_HOP_LIMIT = 64;
const FLOW_LABELS = 2 ** 20;

export interface SourceParts {
  readonly addresses: OalAddresses;
  readonly vectors: Vectors;
  readonly limits: ReassemblyLimits;
}

type Ways = readonly [Way, ...Way[]];

export class OalSource {
  readonly sent: SentFragments;
  readonly #context: Context;
  readonly #parts: SourceParts;
  readonly #packer: Packer;

  constructor(context: Context, parts: SourceParts) {
    this.#context = context;
    this.#parts = parts;
    this.sent = new SentFragments(context);
    this.#packer = new Packer(context);
  }

  sendData(ways: Ways, bytes: Buffer, outer: OuterFields): void {
    const context = this.#context;
    const packet = parseIp(bytes) as IpPacket;
    const to = context.table.neighborAt(ways[0].peer);
    if (to && !this.#parts.limits.admits(to.id, packet)) return void context.drop("too_big");
    const send = (payload: Buffer): void => this.#sendPayload(ways, payload, packet, outer);
    if (omniOf(context).packingDelayMs === 0) return void send(bytes);
    const key = [...ways.map(viaKey), outer.trafficClass, outer.oal?.hopLimit].join();
    this.#packer.add(key, bytes, this.#roomOn(ways) - MAX_OVERHEAD, send);
  }

  /** Always under a full header with no MFVI, which the receiver can read whatever it has forgotten. */
  sendControl(way: Way, sealed: Buffer, { message, outer = CONTROL_FIELDS, size }: ControlOptions): void {
    const to = this.#context.table.neighborAt(way.peer);
    const maxBytes = size === undefined ? this.#roomOn([way]) : Infinity;
    const { offer, acknowledged } = (message && "options" in message && message.options.adaptation) || {};
    // Fragments need an Identification of their own, and several probes may bear one SYN.
    const isWhole = sealed.length + ATOMIC_OVERHEAD <= maxBytes;
    const initial = offer?.initial ?? (acknowledged && (acknowledged.next - 1) >>> 0);
    const { source, destination } = this.#parts.addresses.ofMessage(parseIp(sealed) as IpPacket);
    const header = {
      form: "full",
      source,
      destination: way.oal?.source ?? destination,
      nextHeader: nextHeaderOf(sealed),
      identification: (isWhole ? initial : undefined) ?? this.#nextIdentification(to),
    } as const;
    const passed = this.#passOn(header, outer);
    if (passed) this.#transmit([way], to, passed, buildOalPacket(passed, sealed, maxBytes));
  }

  /** §6.12. */
  sendBubble(way: Way): void {
    const ends = this.#parts.addresses.ofMessage({ source: 0n, destination: ALL_NODES });
    const header = {
      form: "full",
      ...ends,
      nextHeader: NO_NEXT_HEADER,
      identification: this.#context.randomWord(),
    } as const;
    this.#transmit([way], undefined, header, [buildAtomic(header, Buffer.alloc(0))]);
  }

  /** `first` is the payload's first packet. */
  #sendPayload(ways: Ways, payload: Buffer, first: IpPacket, outer: OuterFields): void {
    const to = this.#context.table.neighborAt(ways[0].peer);
    const vector = to?.outbound;
    const crossesSegments = vector && to.clusterId !== undefined;
    const { source, destination } =
      vector && !crossesSegments ? vector : this.#parts.addresses.ofPacket(first);
    const header = this.#passOn(
      {
        // The kernel takes compressed headers, and would deliver both copies.
        form: vector && !crossesSegments && ways.length === 1 ? "compressed" : "full",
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
    const room = this.#roomOn(ways);
    if (!crossesSegments) return void this.#transmit(ways, to, header, buildOalPacket(header, payload, room));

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
    this.#transmit(ways, to, header, nested);
  }

  /** Adds what the header takes from the last hop's. Nothing, and a drop, if the hops are used up. */
  #passOn(header: OalHeader, { oal, trafficClass }: OuterFields): OalHeader | undefined {
    const hopLimit = oal ? oal.hopLimit - 1 : MAX_HOP_LIMIT;
    return hopLimit > 0 ? { ...header, hopLimit, trafficClass } : void this.#context.drop("loop");
  }

  #transmit(ways: Ways, to: Neighbor | undefined, header: OalHeader, carriers: readonly Buffer[]): void {
    const fields = { hopLimit: OUTER_HOP_LIMIT, trafficClass: header.trafficClass ?? 0 };
    const transmit = (carrier: Buffer): void => {
      for (const way of ways) this.#context.transmit(way, carrier, fields);
    };
    for (const carrier of carriers) transmit(carrier);
    if (to && carriers.length > 1) this.sent.keep(to.id, header.identification, carriers, transmit);
  }

  /** The largest UDP payload that all of them take. */
  #roomOn(ways: Ways): number {
    return Math.min(...ways.map(({ mtu = this.#context.minPathMtu, peer }) => mtu - outerBytes(peer)));
  }

  #nextIdentification(to: Neighbor | undefined): number {
    return to ? this.#parts.vectors.nextIdentification(to) : this.#context.randomWord();
  }
}
