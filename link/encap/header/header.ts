/** The formats that are a header before a packet, with their fragments, sequence numbers and DTLS. */

import { MAX_LINK_MTU } from "../../core/constants.ts";
import { flowHash } from "../../core/flow-hash.ts";
import type { Fragment } from "../../wire/aero/aero-header.ts";
import type { DropReason } from "../../wire/drop.ts";
import {
  type Codec,
  type Ends,
  FRAGMENT_FIELD_BYTES,
  type Piece,
  wholePiece,
} from "../../wire/encap/codec.ts";
import { portOf } from "../../wire/encap/config.ts";
import { DTLS_OVERHEAD } from "../../wire/encap/dtls.ts";
import type { Frame } from "../../wire/encap/frame.ts";
import { type IpPacket, NO_NEXT_HEADER, parseIp, parseQuotedIp, protocolOf } from "../../wire/ip/ip.ts";
import type { Conduit, ConduitOptions, Quote } from "../conduit.ts";
import { type Carriage, OuterHeaders } from "../outer.ts";
import { Reassembly } from "../reassembly.ts";
import { SequenceWindow } from "../sequence.ts";
import { DtlsChannel } from "./dtls-channel.ts";
import { InnerFragments } from "./inner-fragments.ts";

/** Ours. A GRE sender that restarts counts from 0 again, and is heard after this long. */
const SEQUENCE_MEMORY_MS = 3_000;
/** A later GRE fragment states its length where 1501 and up would be a protocol. */
const MAX_FRAGMENT_BYTES = 1496;
const UNIT = 8;

type Flow = Pick<Carriage, "flow" | "trafficClass" | "cutTo">;

export class HeaderConduit implements Conduit {
  readonly overhead: number;
  readonly #options: ConduitOptions;
  readonly #codec: Codec;
  readonly #outer: OuterHeaders;
  readonly #inner: InnerFragments;
  readonly #reassembly: Reassembly<Fragment>;
  readonly #window = new SequenceWindow(SEQUENCE_MEMORY_MS);
  readonly #dtls: DtlsChannel | undefined;
  /** GUE has DTLS behind its header, and the others have their header inside DTLS. */
  readonly #isTransform: boolean;
  #sequence = 0;
  #identification: number;

  constructor(options: ConduitOptions, codec: Codec) {
    const { clock, environment, encapsulation, local, remote } = options;
    const { dtls, secret, type } = encapsulation;
    this.#options = options;
    this.#codec = codec;
    this.#outer = new OuterHeaders(options);
    this.#inner = new InnerFragments(clock);
    this.#reassembly = new Reassembly(clock, { maxBytes: () => MAX_LINK_MTU });
    this.#identification = clock.randomWord();
    this.#isTransform = type === "gue";
    this.overhead = this.#outer.bytes + codec.headerBytes + (dtls ? DTLS_OVERHEAD : 0);
    if (!dtls) return;
    this.#dtls = new DtlsChannel(clock, {
      open: (role) => secret && environment.openDtls?.(secret, role),
      transmit: (data, port) =>
        this.#sendRecord({ kind: "piece", data, protocol: NO_NEXT_HEADER }, port, {
          flow: 0,
          trafficClass: 0,
        }),
      port: portOf(encapsulation) ?? 0,
      prevails: local < remote,
    });
  }

  send(packet: IpPacket, pathMtu: number, orCutOuter = false): boolean {
    const room = pathMtu - this.overhead;
    const whole = [wholePiece(packet.bytes)];
    const pieces = packet.bytes.length <= room ? whole : this.#cut(packet, room);
    if (!pieces && !orCutOuter) return false;
    const flow = {
      flow: flowHash(packet),
      trafficClass: packet.trafficClass,
      cutTo: pieces ? undefined : pathMtu,
    };
    for (const piece of pieces ?? whole) this.#sendPiece(piece, flow);
    return true;
  }

  receive(frame: Frame): IpPacket[] {
    const { clock } = this.#options;
    return this.#piecesIn(frame, this.#outer.endsOf(frame)).flatMap(
      ({ data, protocol, fragment, sequence }) => {
        if (sequence !== undefined && !this.#window.take(clock.now, sequence)) return this.#drop("replayed");
        const bytes = fragment
          ? this.#reassembly.add("", { kind: "fragment", ...fragment, data })?.data
          : data;
        const packet = bytes && parseIp(bytes);
        if (!packet) return [];
        const isSound = packet.kind === "ip" && (fragment || protocol === protocolOf(packet.bytes));
        return isSound ? packet : this.#drop("malformed");
      },
    );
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

  #cut(packet: IpPacket, room: number): Piece[] | undefined {
    const { fragmentation } = this.#options.encapsulation;
    if (fragmentation !== "header") return fragmentation && this.#inner.cut(packet, room)?.map(wholePiece);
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
    const sealed = this.#dtls.protect(this.#isTransform ? piece.data : this.#codec.encode(piece, ends));
    if (sealed) this.#sendRecord({ ...piece, data: sealed.record }, sealed.port, flow);
  }

  #sendRecord(piece: Piece, port: number, flow: Flow): void {
    const ends = this.#outer.endsFor(flow.flow, port);
    const payload = this.#isTransform ? this.#codec.encode(piece, ends) : piece.data;
    // A label for each flow would tell an observer what DTLS hides.
    this.#outer.send(payload, { ...flow, flow: 0, ends, protocol: piece.protocol });
  }

  #piecesIn({ payload, sourcePort }: Frame, ends: Ends): Piece[] {
    const dtls = this.#dtls;
    const decode = (bytes: Buffer): Piece[] => {
      const piece = this.#codec.decode(bytes, ends);
      return piece.kind === "piece" ? [piece] : this.#drop(piece.reason);
    };
    if (!dtls) return decode(payload);
    if (!this.#isTransform) return dtls.receive(payload, sourcePort).flatMap(decode);
    return decode(payload).flatMap((piece) =>
      dtls.receive(piece.data, sourcePort).map((data) => ({ ...piece, data })),
    );
  }

  #drop(reason: DropReason): never[] {
    this.#options.clock.drop(reason);
    return [];
  }
}
