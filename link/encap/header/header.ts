/**
 * This one encapsulation serves every tunnel format that is only a header before the packet. The format's codec
 * writes and reads the header, and this adds what they all share: fragments, sequence numbers and DTLS.
 */

import { MAX_LINK_MTU } from "../../core/constants.ts";
import type { Datagram } from "../../core/datagram.ts";
import { flowHash } from "../../core/flow-hash.ts";
import type { Fragment } from "../../wire/aero/aero-header.ts";
import type { DropReason } from "../../wire/drop.ts";
import { type Codec, FRAGMENT_FIELD_BYTES, type Piece, wholePiece } from "../../wire/encap/codec.ts";
import { DTLS_OVERHEAD } from "../../wire/encap/dtls.ts";
import { type HeaderFormat, outerTransportOf } from "../../wire/encap/format.ts";
import {
  IPV6_MIN_MTU,
  type IpPacket,
  NO_NEXT_HEADER,
  parseIp,
  parseQuotedIp,
  protocolOf,
} from "../../wire/ip/ip.ts";
import type { FormatOptions } from "../context.ts";
import type { Decapsulated, Encapsulation, NextHop, NextHops, Quote } from "../encapsulation.ts";
import { OuterHeaders, type OuterPacket } from "../outer.ts";
import { Reassembly } from "../reassembly.ts";
import { SequenceWindow } from "../sequence.ts";
import { DtlsChannel } from "./dtls-channel.ts";
import { InnerFragments } from "./inner-fragments.ts";

/** Ours. A GRE sender that restarts counts from 0 again, and is heard after this long. */
const SEQUENCE_MEMORY_MS = 3_000;
/** A later GRE fragment states its length where 1501 and up would be a protocol. */
const MAX_FRAGMENT_BYTES = 1496;
const UNIT = 8;

type Flow = Pick<OuterPacket, "flow" | "trafficClass" | "fragmentTo">;

export class HeaderEncapsulation implements Encapsulation {
  readonly #overhead: number;
  readonly #options: FormatOptions;
  readonly #codec: Codec;
  readonly #outer: OuterHeaders;
  readonly #inner: InnerFragments;
  readonly #reassembly: Reassembly<Fragment>;
  readonly #window = new SequenceWindow(SEQUENCE_MEMORY_MS);
  readonly #dtls: DtlsChannel | undefined;
  #sequence = 0;
  #identification: number;

  constructor(options: FormatOptions, format: HeaderFormat) {
    const { context, config } = options;
    const codec = format.codec(config);
    const transport = outerTransportOf(format, config, codec);
    this.#options = options;
    this.#codec = codec;
    this.#outer = new OuterHeaders(options, transport);
    this.#inner = new InnerFragments(context);
    this.#reassembly = new Reassembly(context, { maxBytes: () => MAX_LINK_MTU });
    this.#identification = context.randomWord();
    this.#overhead = this.#outer.bytes + codec.headerBytes + (config.dtls ? DTLS_OVERHEAD : 0);
    if (!config.dtls) return;
    this.#dtls = new DtlsChannel(options, transport.port ?? 0, (data, port) =>
      this.#sendRecord({ kind: "piece", data, protocol: NO_NEXT_HEADER }, port, { flow: 0, trafficClass: 0 }),
    );
  }

  overhead(): number {
    return this.#overhead;
  }

  send([{ mtu = IPV6_MIN_MTU }]: NextHops, packet: IpPacket): boolean {
    const room = mtu - this.#overhead;
    const whole = [wholePiece(packet.bytes)];
    const pieces = packet.bytes.length <= room ? whole : this.#fragment(packet, room);
    if (!pieces && !this.#options.fragmentsOuter) return false;
    const flow = {
      flow: flowHash(packet),
      trafficClass: packet.trafficClass,
      fragmentTo: pieces ? undefined : mtu,
    };
    for (const piece of pieces ?? whole) this.#sendPiece(piece, flow);
    return true;
  }

  sendControl(hop: NextHop, packet: Buffer): void {
    this.send([hop], parseIp(packet) as IpPacket);
  }

  receive(datagram: Datagram): Decapsulated[] {
    const { context } = this.#options;
    return this.#piecesIn(datagram).flatMap(({ data, protocol, fragment, sequence }): Decapsulated[] => {
      if (sequence !== undefined && !this.#window.take(context.now, sequence)) return this.#drop("replayed");
      const bytes = fragment ? this.#reassembly.add("", { kind: "fragment", ...fragment, data })?.data : data;
      const packet = bytes && parseIp(bytes);
      if (!packet) return [];
      const isValid = packet.kind === "ip" && (fragment || protocol === protocolOf(packet.bytes));
      return isValid ? [[packet, datagram]] : this.#drop("malformed");
    });
  }

  recognize(quoted: IpPacket): Quote | undefined {
    const payload = this.#outer.payloadOf(quoted);
    // A header whose checks cover the payload cannot be read from a part of it, but its length is known.
    const inner =
      payload && !this.#dtls ? parseQuotedIp(payload.subarray(this.#codec.headerBytes)) : undefined;
    return payload && { inner: inner?.kind === "ip" ? inner : undefined };
  }

  reset(): void {
    this.#dtls?.renew();
  }

  close(): void {
    this.#dtls?.close();
  }

  #fragment(packet: IpPacket, room: number): Piece[] | undefined {
    const { fragmentation } = this.#options.config;
    if (fragmentation !== "header")
      return fragmentation && this.#inner.fragment(packet, room)?.map(wholePiece);
    const { bytes } = packet;
    const count = Math.ceil(
      bytes.length / Math.min(MAX_FRAGMENT_BYTES, (room - FRAGMENT_FIELD_BYTES) & -UNIT),
    );
    const step = Math.ceil(bytes.length / count / UNIT) * UNIT;
    this.#identification = (this.#identification + 1) >>> 0;
    return Array.from({ length: count }, (_, place) => ({
      ...wholePiece(bytes),
      data: bytes.subarray(place * step, (place + 1) * step),
      fragment: { identification: this.#identification, offset: place * step, more: place < count - 1 },
    }));
  }

  #sendPiece(unnumbered: Piece, flow: Flow): void {
    const piece = { ...unnumbered, sequence: this.#sequence };
    this.#sequence = (this.#sequence + 1) >>> 0;
    const ends = this.#outer.endsFor(flow.flow);
    if (!this.#dtls)
      return void this.#outer.send(this.#codec.encode(piece, ends), {
        ...flow,
        ends,
        protocol: piece.protocol,
      });
    const encrypted = this.#dtls.protect(
      this.#codec.wrapsDtls ? piece.data : this.#codec.encode(piece, ends),
    );
    if (encrypted) this.#sendRecord({ ...piece, data: encrypted.record }, encrypted.port, flow);
  }

  #sendRecord(piece: Piece, port: number, flow: Flow): void {
    const ends = this.#outer.endsFor(flow.flow, port);
    const payload = this.#codec.wrapsDtls ? this.#codec.encode(piece, ends) : piece.data;
    // A label for each flow would tell an observer what DTLS hides.
    this.#outer.send(payload, { ...flow, flow: 0, ends, protocol: piece.protocol });
  }

  #piecesIn(datagram: Datagram): Piece[] {
    const { payload, peer } = datagram;
    const ends = this.#outer.endsOf(datagram);
    const dtls = this.#dtls;
    const decode = (bytes: Buffer): Piece[] => {
      const piece = this.#codec.decode(bytes, ends);
      return piece.kind === "piece" ? [piece] : this.#drop(piece.reason);
    };
    if (!dtls) return decode(payload);
    if (!this.#codec.wrapsDtls) return dtls.receive(payload, peer.port).flatMap(decode);
    return decode(payload).flatMap((piece) =>
      dtls.receive(piece.data, peer.port).map((data) => ({ ...piece, data })),
    );
  }

  #drop(reason: DropReason): never[] {
    this.#options.context.drop(reason);
    return [];
  }
}
