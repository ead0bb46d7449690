/**
 * AERO's own encapsulation puts the inner packet straight into UDP, and adds a fragment header only when the packet
 * does not fit the path: draft-templin-aerolink-55 §3.10 to §3.13.
 */

import { MAX_LINK_MTU } from "../../core/constants.ts";
import type { Datagram } from "../../core/datagram.ts";
import { buildFragments, type Fragment, parseAeroPayload } from "../../wire/aero/aero-header.ts";
import type { Endpoint } from "../../wire/ip/address.ts";
import { type IpPacket, parseIp } from "../../wire/ip/ip.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import type { LinkContext } from "../context.ts";
import {
  CONTROL_FIELDS,
  type ControlOptions,
  type Decapsulated,
  type Encapsulation,
  type NextHop,
  type NextHops,
  type OuterFields,
} from "../encapsulation.ts";
import { Reassembly } from "../reassembly.ts";

export class AeroEncapsulation implements Encapsulation {
  readonly #context: LinkContext;
  readonly #reassembly: Reassembly<Fragment>;
  #identification: number;

  constructor(context: LinkContext) {
    this.#context = context;
    this.#reassembly = new Reassembly(context, { maxBytes: () => MAX_LINK_MTU });
    this.#identification = context.randomWord();
  }

  overhead(peer: Endpoint): number {
    return outerBytes(peer);
  }

  send(hops: NextHops, packet: IpPacket, outer: OuterFields): boolean {
    for (const hop of hops) this.#send(hop, packet.bytes, outer);
    return true;
  }

  sendControl(hop: NextHop, packet: Buffer, { outer = CONTROL_FIELDS, size }: ControlOptions = {}): void {
    if (size === undefined) return void this.#send(hop, packet, outer);
    const padded = Buffer.concat([packet], Math.max(packet.length, size - outerBytes(hop.peer)));
    this.#context.transmit(hop, padded, outer);
  }

  receive(datagram: Datagram): Decapsulated[] {
    const bytes = this.#complete(datagram);
    const packet = bytes && parseIp(bytes);
    if (packet?.kind === "drop") this.#context.drop(packet.reason);
    return packet?.kind === "ip" ? [[packet, datagram]] : [];
  }

  #send(hop: NextHop, packet: Buffer, outer: OuterFields): void {
    const context = this.#context;
    const room = (hop.mtu ?? context.minPathMtu) - outerBytes(hop.peer);
    const payloads =
      packet.length <= room ? [packet] : buildFragments(packet, this.#nextIdentification(), room);
    for (const payload of payloads) context.transmit(hop, payload, outer);
  }

  #complete({ underlay, peer, payload }: Datagram): Buffer | undefined {
    const context = this.#context;
    const local = context.localEndpoint({ underlay, peer });
    if (!local) return void context.drop("unknown_neighbor");
    const parsed = parseAeroPayload(payload, peer, local);
    if (parsed.kind === "drop") return void context.drop(parsed.reason);
    if (parsed.kind === "whole") return parsed.data;
    // Strangers get no reassembly memory. What they may send, DHCPv6 and probes, is never fragmented.
    const from = context.table.neighborAt(peer);
    return from ? this.#reassembly.add(from.id, parsed)?.data : void context.drop("unknown_neighbor");
  }

  #nextIdentification(): number {
    this.#identification = (this.#identification + 1) >>> 0;
    return this.#identification;
  }
}
