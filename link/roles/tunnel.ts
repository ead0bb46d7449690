/**
 * Inner packets in, UDP payloads out, and back. The roles know nothing else of the format, so
 * another one is another implementation of `Tunnel`, with its twin in datapath/bpf/.
 */
import { type Endpoint, familyOf } from "../wire/address.ts";
import { buildFragments, parseAeroPayload } from "../wire/aero-header.ts";
import { IP_HEADER_BYTES, type IpPacket, parseIp } from "../wire/ip.ts";
import { UDP_HEADER_BYTES } from "../wire/udp.ts";
import type { Context } from "./context.ts";
import type { Datagram } from "./effects.ts";
import type { Via } from "./neighbor.ts";
import { Reassembly } from "./reassembly.ts";

export type OuterFields = Pick<Datagram, "hopLimit" | "trafficClass">;

export interface Tunnel {
  /** The bytes that a packet to this peer grows by. */
  overhead(peer: Endpoint): number;
  /** Sends it whole if it fits the path, and otherwise in fragments. */
  send(via: Via & { readonly mtu?: number }, packet: Buffer, outer?: OuterFields): void;
  /** Sends it padded so that the outer packet has this size, never in fragments. */
  sendProbe(via: Via, packet: Buffer, size: number): void;
  /** Nothing for a fragment that completes no packet, or for a datagram that was dropped. */
  receive(datagram: Datagram): IpPacket | undefined;
}

const CONTROL: OuterFields = { hopLimit: 255, trafficClass: 0 };

/** The format of draft-templin-aerolink-55 §3.10 to §3.13. */
export class AeroTunnel implements Tunnel {
  readonly #context: Context;
  readonly #reassembly: Reassembly;
  #identification: number;

  constructor(context: Context) {
    this.#context = context;
    this.#reassembly = new Reassembly(context);
    this.#identification = context.randomWord();
  }

  overhead(peer: Endpoint): number {
    return IP_HEADER_BYTES[familyOf(peer.address)] + UDP_HEADER_BYTES;
  }

  send(via: Via & { readonly mtu?: number }, packet: Buffer, outer: OuterFields = CONTROL): void {
    const room = (via.mtu ?? this.#context.minPathMtu) - this.overhead(via.peer);
    if (packet.length <= room) {
      this.#emit(via, packet, outer);
      return;
    }
    this.#identification = (this.#identification + 1) >>> 0;
    for (const fragment of buildFragments(packet, this.#identification, room))
      this.#emit(via, fragment, outer);
  }

  sendProbe(via: Via, packet: Buffer, size: number): void {
    this.#emit(
      via,
      Buffer.concat([packet], Math.max(packet.length, size - this.overhead(via.peer))),
      CONTROL,
    );
  }

  receive({ underlay, peer, payload }: Datagram): IpPacket | undefined {
    const context = this.#context;
    const local = context.localEndpoint({ underlay, peer });
    if (!local) return void context.drop("unknown_neighbor");
    const parsed = parseAeroPayload(payload, peer, local);
    if (parsed.kind === "drop") return void context.emit(parsed);
    // Strangers get no reassembly memory. What they may send, DHCPv6 and probes, is never fragmented.
    const from = parsed.kind === "fragment" ? context.table.neighborAt(peer) : undefined;
    if (parsed.kind === "fragment" && !from) return void context.drop("unknown_neighbor");

    const bytes = parsed.kind === "whole" ? parsed.data : from && this.#reassembly.add(from.id, parsed);
    const packet = bytes && parseIp(bytes);
    return packet?.kind === "drop" ? void context.emit(packet) : packet;
  }

  #emit({ underlay, peer }: Via, payload: Buffer, { hopLimit, trafficClass }: OuterFields): void {
    const dontFragment = payload.length + this.overhead(peer) > this.#context.minPathMtu;
    this.#context.emit({ kind: "send", underlay, peer, payload, hopLimit, trafficClass, dontFragment });
  }
}
