/**
 * SEAL is a tunnel format that numbers its packets and has control messages of its own (SCMP), by which it finds the
 * path MTU without ICMP. This is both its sender and its receiver: draft-templin-intarea-seal-42 §4.4 to §4.6.
 */

import type { Datagram } from "../../core/datagram.ts";
import { flowHash } from "../../core/flow-hash.ts";
import { RateLimit } from "../../core/rate-limit.ts";
import type { DropReason } from "../../wire/drop.ts";
import { type OuterTransport, outerTransportOf } from "../../wire/encap/format.ts";
import {
  buildScmpError,
  buildSeal,
  parseQuotedSeal,
  parseScmp,
  parseSeal,
  SCMP,
  SEAL,
  type SealHeader,
  type SealPacket,
  sealHeaderBytes,
  sealKeyOf,
  withScmpChecksum,
} from "../../wire/encap/formats/seal.ts";
import { unspecified } from "../../wire/ip/address.ts";
import {
  buildIp,
  IP_HEADER_BYTES,
  IPV6_MIN_MTU,
  type IpPacket,
  NO_NEXT_HEADER,
  PROTOCOL,
  parseIp,
  parseQuotedIp,
  protocolOf,
} from "../../wire/ip/ip.ts";
import { fragmentIp, isAtomic } from "../../wire/ip/ip-fragments.ts";
import { UDP_HEADER_BYTES } from "../../wire/ip/udp.ts";
import type { FormatOptions } from "../context.ts";
import type { Decapsulated, Encapsulation, NextHop, NextHops, Quote, Signaling } from "../encapsulation.ts";
import { OuterHeaders, type OuterPacket } from "../outer.ts";
import { SequenceWindow, wasSentLately } from "../sequence.ts";

const MAX_LEVEL = 7;
const INNER_FRAGMENT_BYTES = 512; // §4.4.3
const MAX_ERROR_BYTES = 576; // §4.6.1
const FIRST_INFORMATIONAL_TYPE = 128;
// Ours.
const ERRORS_PER_SECOND = 50;
const REPLAY_MEMORY_MS = 60_000;
/**
 * Identifications follow the clock, and do not start at 0, or a sender that restarts would be taken for a replay.
 * They stay behind it at any rate that user space reaches, and jump to it about once a minute.
 */
const NUMBERS = { perMs: 256, mostBehind: 2 ** 24 } as const;

type Marks = Pick<SealHeader, "control" | "acknowledge" | "trailer" | "nextHeader" | "level">;

export class SealEncapsulation implements Encapsulation, Signaling {
  readonly signaling: Signaling = this;
  readonly #overhead: number;
  readonly #transport: OuterTransport;
  readonly #options: FormatOptions;
  readonly #outer: OuterHeaders;
  readonly #key: Buffer | undefined;
  readonly #window = new SequenceWindow(REPLAY_MEMORY_MS);
  readonly #errors = new RateLimit(ERRORS_PER_SECOND);
  #identification: number | undefined;

  constructor(options: FormatOptions) {
    const { config } = options;
    this.#options = options;
    this.#transport = outerTransportOf(SEAL, config);
    this.#outer = new OuterHeaders(options, this.#transport);
    this.#key = sealKeyOf(config);
    this.#overhead = this.#outer.bytes + sealHeaderBytes(config);
  }

  overhead(): number {
    return this.#overhead;
  }

  /** What does not fit goes in inner fragments if IPv4 allows them, or up to 1280 bytes in outer ones. */
  send([{ mtu = IPV6_MIN_MTU }]: NextHops, packet: IpPacket): boolean {
    const { context, fragmentsOuter } = this.#options;
    const level = this.#levelInside(packet) - 1;
    if (level < 0) {
      context.drop("loop");
      return true;
    }
    const room = mtu - this.#overhead;
    const mayFragment = packet.bytes.length > room && packet.family === 4 && !isAtomic(packet);
    const pieces = (mayFragment && fragmentIp(packet, context.randomWord(), () => INNER_FRAGMENT_BYTES)) || [
      packet.bytes,
    ];
    if (!fragmentsOuter && pieces.some(({ length }) => length > Math.max(room, IPV6_MIN_MTU))) return false;
    for (const piece of pieces) {
      const fragmentTo = piece.length > room ? mtu : undefined;
      // IPv4 may put the wrong fragments together, which the trailer shows.
      const trailer = fragmentTo !== undefined && this.#outer.family === 4;
      const outer = { flow: flowHash(packet), trafficClass: packet.trafficClass, fragmentTo };
      this.#send({ nextHeader: protocolOf(piece), level, trailer }, piece, outer);
    }
    return true;
  }

  sendControl(hop: NextHop, packet: Buffer): void {
    this.send([hop], parseIp(packet) as IpPacket);
  }

  /** A probe is a null packet that asks to be acknowledged (§4.4.9). Its token is its Identification. */
  sendProbe(size: number): string {
    const { local, context } = this.#options;
    const { family } = this.#outer;
    const header = {
      family,
      source: local,
      destination: unspecified(family),
      protocol: NO_NEXT_HEADER,
      hopLimit: 1,
      trafficClass: 0,
    };
    const padding = context.environment.randomBytes(size - this.#overhead - IP_HEADER_BYTES[family]);
    const packet = buildIp(header, padding);
    return String(
      this.#send({ nextHeader: protocolOf(packet), level: MAX_LEVEL, acknowledge: true }, packet),
    );
  }

  /** An RS or RA, laid out as in ICMPv6 (draft-templin-intarea-vet-24 §5.7). */
  sendDiscovery(message: Buffer): void {
    this.#send({ control: true, nextHeader: PROTOCOL.ipv6, level: MAX_LEVEL }, withScmpChecksum(message));
  }

  receive(datagram: Datagram): Decapsulated[] {
    const { payload } = datagram;
    const fragmentBytes = datagram.listener?.fragmentBytes ?? 0;
    const seal = parseSeal(payload, this.#key);
    if (seal.kind === "drop") return this.#drop(seal.reason);
    const { identification, data } = seal;
    if (identification !== undefined && !this.#window.take(this.#options.context.now, identification))
      return this.#drop("replayed");
    if (seal.version === 0 && seal.control) return this.#hear(data);
    if (seal.version !== 0 || seal.nextHeader !== protocolOf(data)) {
      this.#sendError(seal, SCMP.parameterProblem, seal.version === 0 ? 1 : 0, payload);
      return this.#drop("unsupported");
    }
    if (fragmentBytes > 0 && !seal.trailer && this.#outer.family === 4)
      this.#sendError(seal, SCMP.tooBig, Math.max(1, fragmentBytes - this.#overhead), payload);
    if (fragmentBytes > 0 && data.length > IPV6_MIN_MTU) return this.#drop("too_big");
    if (seal.acknowledge) this.#sendError(seal, SCMP.tooBig, 0, payload);
    const packet = parseIp(data);
    if (packet.kind === "drop") return this.#drop(packet.reason);
    return packet.destination === unspecified(packet.family) ? [] : [[packet, datagram]];
  }

  recognize(quoted: IpPacket): Quote | undefined {
    const payload = this.#outer.payloadOf(quoted);
    const seal = payload && this.#ours(payload);
    const inner = seal && parseQuotedIp(seal.data);
    return inner && { inner: inner.kind === "ip" && !seal.acknowledge ? inner : undefined };
  }

  #hear(message: Buffer): never[] {
    const { onPathMtu, onProbeAnswer, onDiscovery } = this.#options;
    const scmp = parseScmp(message);
    if (scmp.kind === "drop") return this.#drop(scmp.reason);
    const about = scmp.type < FIRST_INFORMATIONAL_TYPE ? this.#ours(scmp.quote) : undefined;
    if (scmp.type >= FIRST_INFORMATIONAL_TYPE && onDiscovery) onDiscovery(message);
    else if (!about || scmp.type !== SCMP.tooBig) return this.#drop("unexpected");
    else if (scmp.value > 0) onPathMtu?.(scmp.value + this.#overhead);
    else onProbeAnswer?.(String(about.identification));
    return [];
  }

  /** §4.4.7: an error counts only if it quotes one of our last Identifications. */
  #ours(quote: Buffer): SealPacket | undefined {
    const seal = parseQuotedSeal(quote);
    const last = this.#identification;
    const isOurs =
      seal.kind === "seal" &&
      seal.identification !== undefined &&
      last !== undefined &&
      wasSentLately(seal.identification, last);
    return isOurs ? seal : undefined;
  }

  #sendError({ control, nextHeader, level }: SealPacket, type: number, value: number, packet: Buffer): void {
    if (control || !this.#errors.take(this.#options.context.now)) return;
    const quote = packet.subarray(
      0,
      MAX_ERROR_BYTES - this.#overhead - buildScmpError(0, 0, Buffer.alloc(0)).length,
    );
    this.#send({ control: true, nextHeader, level }, buildScmpError(type, value, quote));
  }

  /** Returns its Identification. */
  #send(
    marks: Marks,
    data: Buffer,
    outer: Omit<OuterPacket, "ends" | "protocol"> = { flow: 0, trafficClass: 0 },
  ): number {
    const byClock = (Math.floor(this.#options.context.environment.wallClock()) * NUMBERS.perMs) % 2 ** 32;
    const next = this.#identification === undefined ? byClock : (this.#identification + 1) >>> 0;
    const identification = ((byClock - next) | 0) > NUMBERS.mostBehind ? byClock : next;
    this.#identification = identification;
    const prefixLength = marks.nextHeader === PROTOCOL.ipv4 ? 32 : 128;
    const payload = buildSeal({ ...marks, prefixLength, linkId: 0, identification }, data, this.#key);
    const ends = this.#outer.endsFor(outer.flow);
    const protocol = this.#options.config.seal?.protocolNumber ?? marks.nextHeader;
    this.#outer.send(payload, { ...outer, ends, protocol });
    return identification;
  }

  /** How many more times the packet may be put in SEAL: a limit only if it is a SEAL packet itself (§4.4.3). */
  #levelInside({ protocol, payload, ipv4Fragment }: IpPacket): number {
    const isUdp = protocol === PROTOCOL.udp && payload.length >= UDP_HEADER_BYTES;
    const listener = isUdp ? (`udp/${payload.readUInt16BE(2)}` as const) : (`ip/${protocol}` as const);
    if (ipv4Fragment || !this.#transport.listeners.includes(listener)) return MAX_LEVEL + 1;
    const seal = parseQuotedSeal(isUdp ? payload.subarray(UDP_HEADER_BYTES) : payload);
    return seal.kind === "seal" ? seal.level : MAX_LEVEL + 1;
  }

  #drop(reason: DropReason): never[] {
    this.#options.context.drop(reason);
    return [];
  }
}
