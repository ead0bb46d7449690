/**
 * A CaptureSocket copies the IP packets of some UDP ports and IP protocols on every interface, before any tc
 * program takes them.
 */
import { closeSync } from "node:fs";
import { addressBytes, type Family, familyLength, familyOf, type Prefix } from "../../wire/ip/address.ts";
import { IP_HEADER_BYTES, PROTOCOL } from "../../wire/ip/ip.ts";
import { Struct, u8, u16, u32 } from "../maps/struct.ts";
import { native, type Watch } from "../native.ts";

export interface CaptureFilter {
  /** At either end. */
  readonly ports: readonly number[];
  readonly protocols: readonly number[];
  /** Every packet of these interfaces is copied too. */
  readonly devices?: readonly number[];
  /** And every packet whose destination begins as one of these does, in its first 32 bits. At most `MAX_RANGES`. */
  readonly ranges?: readonly Prefix[];
}

/** A jump in classic BPF skips at most 255 instructions. */
export const MAX_RANGES = 48;

export interface CapturedPacket {
  /** The buffer is reused after the callback returns. */
  readonly bytes: Buffer;
  readonly ifindex: number;
  readonly isOutgoing: boolean;
  /** Since 1970. */
  readonly microseconds: number;
}

/** Of native/capture.c. */
const META = new Struct("meta", { seconds: u32, microseconds: u32, ifindex: u32, isOutgoing: u32 });
const INSTRUCTION = new Struct("sock_filter", { code: u16, yes: u8, no: u8, operand: u32 });
const BATCH = 64;
const MAX_PACKET_BYTES = 65_536 + IP_HEADER_BYTES[6];

export class CaptureSocket implements Disposable {
  readonly #fd: number;
  readonly #onPacket: (packet: CapturedPacket) => void;
  readonly #bytes = Buffer.allocUnsafe(MAX_PACKET_BYTES);
  readonly #meta = Buffer.alloc(META.size);
  #watch: Watch | undefined;
  #isOpen = true;

  constructor(filter: CaptureFilter, onPacket: (packet: CapturedPacket) => void) {
    this.#fd = native.captureOpen(compile(filter));
    this.#onPacket = onPacket;
    this.resume();
  }

  pause(): void {
    if (this.#watch) native.unwatch(this.#watch);
    this.#watch = undefined;
  }

  resume(): void {
    if (this.#isOpen) this.#watch ??= native.watch(this.#fd, () => this.#read());
  }

  /** The packets that the kernel had no room for, since the last call. */
  takeLosses(): number {
    return native.captureLosses(this.#fd);
  }

  [Symbol.dispose](): void {
    this.pause();
    this.#isOpen = false;
    closeSync(this.#fd);
  }

  #read(): void {
    for (let i = 0; i < BATCH && this.#watch; i++) {
      const size = native.captureRead(this.#fd, this.#bytes, this.#meta);
      if (size < 0) return;
      const { seconds, microseconds, ifindex, isOutgoing } = META.decode(this.#meta);
      const bytes = this.#bytes.subarray(0, size);
      this.#onPacket({
        bytes,
        ifindex,
        isOutgoing: isOutgoing === 1,
        microseconds: seconds * 1e6 + microseconds,
      });
    }
  }
}

/** Classic BPF, from linux/bpf_common.h. */
const OP = {
  loadWord: 0x20,
  loadByte: 0x30,
  loadShort: 0x28,
  loadShortPastHeader: 0x48,
  setHeaderBytes: 0x01,
  setIpv4HeaderBytes: 0xb1,
  shiftRight: 0x74,
  and: 0x54,
  ifEqual: 0x15,
  ifAnyBit: 0x45,
  give: 0x06,
} as const;

/** SKF_AD_OFF + SKF_AD_IFINDEX, of linux/filter.h. */
const IFINDEX_FIELD = 0xfffff008;

const DESTINATION_AT = { 4: 16, 6: 24 } as const;

type Label = "ipv6" | "ports" | "accept" | "reject";
type Instruction = readonly [code: number, operand: number, yes?: Label, no?: Label];

/** It sees a packet from its IP header on. */
function compile({ ports, protocols, devices = [], ranges = [] }: CaptureFilter): Buffer {
  const anyOf = (values: readonly number[]): Instruction[] => values.map((it) => [OP.ifEqual, it, "accept"]);
  const rangesOf = (family: Family): Instruction[] =>
    ranges
      .filter(({ address }) => familyOf(address) === family)
      .flatMap((range): Instruction[] => [
        [OP.loadWord, DESTINATION_AT[family]],
        [OP.and, 2 ** 32 - 2 ** (32 - Math.min(32, familyLength(range)))],
        [OP.ifEqual, addressBytes(range.address).readUInt32BE(0), "accept"],
      ]);
  const protocolAt = (offset: number): Instruction[] => [
    [OP.loadByte, offset],
    ...anyOf(protocols),
    [OP.ifEqual, PROTOCOL.udp, undefined, "reject"],
  ];
  const blocks: Record<"ipv4" | Label, Instruction[]> = {
    ipv4: [
      [OP.loadWord, IFINDEX_FIELD],
      ...anyOf(devices),
      [OP.loadByte, 0],
      [OP.shiftRight, 4],
      [OP.ifEqual, 6, "ipv6"],
      [OP.ifEqual, 4, undefined, "reject"],
      ...rangesOf(4),
      ...protocolAt(9),
      [OP.setIpv4HeaderBytes, 0],
      // A later fragment has no ports.
      [OP.loadShort, 6],
      [OP.ifAnyBit, 0x1fff, "reject", "ports"],
    ],
    ipv6: [...rangesOf(6), ...protocolAt(6), [OP.setHeaderBytes, IP_HEADER_BYTES[6]]],
    ports: [[OP.loadShortPastHeader, 0], ...anyOf(ports), [OP.loadShortPastHeader, 2], ...anyOf(ports)],
    reject: [[OP.give, 0]],
    accept: [[OP.give, MAX_PACKET_BYTES]],
  };
  const program = Object.values(blocks).flat();
  const skip = (from: number, to: Label | undefined): number =>
    to ? program.indexOf(blocks[to][0] as Instruction) - from - 1 : 0;
  return Buffer.concat(
    program.map(([code, operand, yes, no], at) =>
      INSTRUCTION.encode({ code, operand, yes: skip(at, yes), no: skip(at, no) }),
    ),
  );
}
