/**
 * Spreads flows over equal paths. datapath/bpf/choice.h computes the same numbers in the kernel, so
 * that the packets of one flow stay on one path whether the kernel or the slow path carries them.
 */
import { IP_HEADER_BYTES, type IpPacket } from "../wire/ip/ip.ts";
import { transportOf } from "../wire/ip/transport.ts";
import type { Range, TrafficMatch } from "../wire/omni/options/traffic-selector.ts";

const GOLDEN_RATIO = 0x9e3779b1;
/** TCP, UDP, SCTP and UDP-Lite. */
const PROTOCOLS_WITH_PORTS = [6, 17, 132, 136];
const WORD_SHIFTS = [96n, 64n, 32n, 0n];

export function flowHash(packet: IpPacket): number {
  const { source, destination } = packet;
  let hash = 0;
  for (const address of [source, destination]) {
    for (const shift of WORD_SHIFTS) hash = stir(hash, Number(BigInt.asUintN(32, address >> shift)));
  }
  return stir(hash, portsOf(packet) ?? 0);
}

/** Both ports, as one 32-bit word. They count only behind a plain header, so that the fragments of a datagram stay together. */
function portsOf(packet: IpPacket): number | undefined {
  const { protocol, family, bytes, payload } = packet;
  const plain = !packet.ipv4Fragment && bytes.length - payload.length === IP_HEADER_BYTES[family];
  const hasPorts = plain && PROTOCOLS_WITH_PORTS.includes(protocol) && payload.length >= 4;
  return hasPorts ? payload.readUInt32BE(0) : undefined;
}

export function isMatch(match: TrafficMatch, packet: IpPacket): boolean {
  const ports = portsOf(packet);
  const within = (range: Range | undefined, value: number | undefined): boolean =>
    !range || (value !== undefined && value >= range[0] && value <= range[1]);
  return (
    (match.family ?? packet.family) === packet.family &&
    within(match.protocol, transportOf(packet)?.protocol) &&
    within(match.dscp, packet.trafficClass >> 2) &&
    within(match.sourcePort, ports === undefined ? undefined : ports >>> 16) &&
    within(match.destinationPort, ports === undefined ? undefined : ports & 0xffff)
  );
}

/**
 * Each set bit of the mask draws a lot for the flow, and the highest wins. So a path that leaves the mask
 * moves only its own flows. An empty mask gives -1.
 */
export function drawSlot(mask: number, flow: number): number {
  let [winner, highest] = [-1, 0];
  for (let slot = 0; mask >> slot; slot++) {
    const lot = stir(stir(flow, slot + 1), 0);
    if ((mask >> slot) & 1 && lot >= highest) [winner, highest] = [slot, lot];
  }
  return winner;
}

function stir(hash: number, word: number): number {
  const mixed = Math.imul(hash ^ word, GOLDEN_RATIO);
  return (mixed ^ (mixed >>> 15)) >>> 0;
}
