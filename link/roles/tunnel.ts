/**
 * Inner packets in, UDP payloads out, and back. The roles know nothing else of the format, so
 * another one is another implementation of `Tunnel`, with its twin in datapath/bpf/.
 */
import { type Endpoint, familyOf } from "../wire/address.ts";
import { buildFragments, parseAeroPayload } from "../wire/aero-header.ts";
import { IP_HEADER_BYTES, type IpPacket, parseIp } from "../wire/ip.ts";
import { UDP_HEADER_BYTES } from "../wire/udp.ts";
import { MIN_PATH_MTU } from "./constants.ts";
import type { Context } from "./context.ts";
import type { Datagram } from "./effects.ts";
import { Reassembly } from "./reassembly.ts";

export type OuterFields = Pick<Datagram, "hopLimit" | "trafficClass">;

export interface Tunnel {
  /** The bytes that a packet to this peer grows by. */
  overhead(peer: Endpoint): number;
  /** Sends it whole if it fits the path, and otherwise in fragments. */
  send(peer: Endpoint, packet: Buffer, outer?: OuterFields): void;
  /** Sends it padded so that the outer packet has this size, never in fragments. */
  sendProbe(peer: Endpoint, packet: Buffer, size: number): void;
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

  send(peer: Endpoint, packet: Buffer, outer: OuterFields = CONTROL): void {
    const room = (this.#context.table.path(peer)?.mtu ?? MIN_PATH_MTU) - this.overhead(peer);
    if (packet.length <= room) {
      this.#emit(peer, packet, outer);
      return;
    }
    this.#identification = (this.#identification + 1) >>> 0;
    for (const fragment of buildFragments(packet, this.#identification, room))
      this.#emit(peer, fragment, outer);
  }

  sendProbe(peer: Endpoint, packet: Buffer, size: number): void {
    this.#emit(peer, Buffer.concat([packet], size - this.overhead(peer)), CONTROL);
  }

  receive({ peer, payload }: Datagram): IpPacket | undefined {
    const context = this.#context;
    const local = context.localEndpoint(peer.address);
    if (!local) return void context.drop("unknown_neighbor");
    const parsed = parseAeroPayload(payload, peer, local);
    if (parsed.kind === "drop") return void context.emit(parsed);
    // Strangers get no reassembly memory. What they may send, DHCPv6 and probes, is never fragmented.
    if (parsed.kind === "fragment" && !context.table.path(peer)) return void context.drop("unknown_neighbor");

    const bytes = parsed.kind === "whole" ? parsed.data : this.#reassembly.add(peer, parsed);
    const packet = bytes && parseIp(bytes);
    return packet?.kind === "drop" ? void context.emit(packet) : packet;
  }

  #emit(peer: Endpoint, payload: Buffer, { hopLimit, trafficClass }: OuterFields): void {
    const dontFragment = payload.length + this.overhead(peer) > MIN_PATH_MTU;
    this.#context.emit({ kind: "send", peer, payload, hopLimit, trafficClass, dontFragment });
  }
}
