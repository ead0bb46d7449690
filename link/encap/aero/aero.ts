/** The format of draft-templin-aerolink-55 §3.10 to §3.13. */

import { MAX_LINK_MTU } from "../../core/constants.ts";
import type { Datagram } from "../../core/datagram.ts";
import type { Context } from "../../protocol/context.ts";
import type { Arrival } from "../../protocol/neighbor/origin.ts";
import { buildFragments, type Fragment, parseAeroPayload } from "../../wire/aero/aero-header.ts";
import type { Endpoint } from "../../wire/ip/address.ts";
import { type IpPacket, parseIp } from "../../wire/ip/ip.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import {
  CONTROL_FIELDS,
  type ControlOptions,
  type OuterFields,
  type Tunnel,
  type Way,
} from "../encapsulation.ts";
import { Reassembly } from "../reassembly.ts";

export class AeroEncapsulation implements Tunnel {
  readonly #context: Context;
  readonly #reassembly: Reassembly<Fragment>;
  #identification: number;

  constructor(context: Context) {
    this.#context = context;
    this.#reassembly = new Reassembly(context, { maxBytes: () => MAX_LINK_MTU });
    this.#identification = context.randomWord();
  }

  overhead(peer: Endpoint): number {
    return outerBytes(peer);
  }

  probeSize(_peer: Endpoint, size: number): number {
    return size;
  }

  send(ways: readonly Way[], packet: Buffer, outer: OuterFields): void {
    const context = this.#context;
    for (const way of ways) {
      const room = (way.mtu ?? context.minPathMtu) - outerBytes(way.peer);
      const payloads =
        packet.length <= room ? [packet] : buildFragments(packet, this.#nextIdentification(), room);
      for (const payload of payloads) context.transmit(way, payload, outer);
    }
  }

  sendControl(way: Way, sealed: Buffer, { outer = CONTROL_FIELDS, size }: ControlOptions = {}): void {
    if (size === undefined) return void this.send([way], sealed, outer);
    const padded = Buffer.concat([sealed], Math.max(sealed.length, size - outerBytes(way.peer)));
    this.#context.transmit(way, padded, outer);
  }

  receive(datagram: Datagram): (readonly [IpPacket, Arrival])[] {
    const bytes = this.#complete(datagram);
    const packet = bytes && parseIp(bytes);
    if (packet?.kind === "drop") this.#context.emit(packet);
    return packet?.kind === "ip" ? [[packet, datagram]] : [];
  }

  #complete({ underlay, peer, payload }: Datagram): Buffer | undefined {
    const context = this.#context;
    const local = context.localEndpoint({ underlay, peer });
    if (!local) return void context.drop("unknown_neighbor");
    const parsed = parseAeroPayload(payload, peer, local);
    if (parsed.kind === "drop") return void context.emit(parsed);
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
