/** Writes the outer IP and UDP headers of the tunnel formats. datapath/bpf/encap/formats.h does the same in the kernel. */

import type { Datagram } from "../core/datagram.ts";
import type { Ends } from "../wire/encap/codec.ts";
import type { OuterTransport } from "../wire/encap/format.ts";
import {
  addSealOption,
  checkSealOption,
  DESTINATION_OPTIONS,
  SEAL_OPTION_BYTES,
} from "../wire/encap/seal-option.ts";
import { type Family, familyOf } from "../wire/ip/address.ts";
import {
  buildIp,
  IP_HEADER_BYTES,
  type IpPacket,
  PROTOCOL,
  parseIp,
  writeIpChecksum,
} from "../wire/ip/ip.ts";
import { fragmentIp, IPV4_DONT_FRAGMENT } from "../wire/ip/ip-fragments.ts";
import { buildUdp, UDP_HEADER_BYTES } from "../wire/ip/udp.ts";
import type { FormatOptions } from "./context.ts";
import { wasSentLately } from "./sequence.ts";

/** Enough to reach the far end, and not the inner packet's (RFC 2003 §3.1). */
const HOP_LIMIT = 64;
/** The ephemeral ports: draft-ietf-tsvwg-gre-in-udp-encap-07 §3.2.1. */
export const ENTROPY = { first: 0xc000, mask: 0x3fff } as const;
const FLOW_LABEL_MASK = 0xfffff;
const UDP_CHECKSUM_AT = 6;
const OPTION_KEY_BYTES = 32;

/** What differs from one outer packet to the next. */
export interface OuterPacket {
  readonly ends: Ends;
  /** The IP protocol, where there is no UDP header. */
  readonly protocol: number;
  readonly trafficClass: number;
  readonly flow: number;
  /** Set if the outer packet may be fragmented: by routers, or by us to this size. */
  readonly fragmentTo?: number;
}

export class OuterHeaders {
  readonly bytes: number;
  readonly family: Family;
  readonly #options: FormatOptions;
  readonly #transport: OuterTransport;
  readonly #port: number | undefined;
  /** Only its sender checks the option, so the key is nobody else's. */
  readonly #option: { readonly type: number; readonly key: Buffer } | undefined;
  #sent = 0;

  constructor(options: FormatOptions, transport: OuterTransport) {
    const { context, via, sealOption: type } = options;
    this.#options = options;
    this.#transport = transport;
    this.family = familyOf(via.peer.address);
    this.#port = transport.port;
    if (type !== undefined && this.family === 6)
      this.#option = { type, key: context.environment.randomBytes(OPTION_KEY_BYTES) };
    this.bytes =
      IP_HEADER_BYTES[this.family] +
      (this.#port ? UDP_HEADER_BYTES : 0) +
      (this.#option ? SEAL_OPTION_BYTES : 0);
  }

  /** Packets go to the format's port, and not to the one that the far end sends from. */
  endsFor(flow: number, toPort: number = this.#port ?? 0): Ends {
    const { local, via } = this.#options;
    const port = this.#transport.entropy ? ENTROPY.first | (flow & ENTROPY.mask) : (this.#port ?? 0);
    return { from: { address: local, port }, to: { address: via.peer.address, port: toPort } };
  }

  endsOf({ peer, listener }: Datagram): Ends {
    return { from: peer, to: { address: listener?.local ?? this.#options.local, port: this.#port ?? 0 } };
  }

  send(payload: Buffer, outer: OuterPacket): void {
    const { context, via } = this.#options;
    const { underlay, peer } = via;
    const { fragmentTo, trafficClass } = outer;
    const transmit = (payload: Buffer): void =>
      context.emit({
        kind: "send",
        underlay,
        peer,
        payload,
        hopLimit: HOP_LIMIT,
        trafficClass,
        dontFragment: true,
        raw: true,
      });
    const packet = this.#build(payload, outer);
    if (fragmentTo !== undefined && packet.length > fragmentTo) {
      for (const fragment of fragmentIp(
        parseIp(packet) as IpPacket,
        context.randomWord(),
        () => fragmentTo,
      ) ?? [])
        transmit(fragment);
      return;
    }
    if (fragmentTo !== undefined && this.family === 4) packet.writeUInt16BE(0, 6);
    writeIpChecksum(packet, this.family);
    transmit(packet);
  }

  /** What follows the outer headers in a packet that an ICMP error quotes. Nothing unless they could be ours. */
  payloadOf(quoted: IpPacket): Buffer | undefined {
    const { local, via } = this.#options;
    let { protocol, payload } = quoted;
    if (quoted.source !== local || quoted.destination !== via.peer.address) return undefined;
    if (this.#option) {
      const number =
        protocol === DESTINATION_OPTIONS ? checkSealOption(payload, this.#option.key) : undefined;
      if (number === undefined || !wasSentLately(number, this.#sent)) return undefined;
      [protocol, payload] = [payload.readUInt8(0), payload.subarray(SEAL_OPTION_BYTES)];
    }
    if (this.#port === undefined)
      return this.#transport.listeners.includes(`ip/${protocol}`) ? payload : undefined;
    const isOurs =
      protocol === PROTOCOL.udp &&
      payload.length >= UDP_HEADER_BYTES &&
      payload.readUInt16BE(2) === this.#port;
    return isOurs ? payload.subarray(UDP_HEADER_BYTES) : undefined;
  }

  #build(payload: Buffer, outer: OuterPacket): Buffer {
    const { family } = this;
    const { ends, trafficClass, flow } = outer;
    const protocol = this.#port ? PROTOCOL.udp : outer.protocol;
    const header = { family, source: ends.from.address, destination: ends.to.address, protocol };
    let body = payload;
    if (this.#port) {
      body = buildUdp(header, { sourcePort: ends.from.port, destinationPort: ends.to.port, payload });
      if (family === 4 && !this.#transport.udpChecksum) body.writeUInt16BE(0, UDP_CHECKSUM_AT);
    }
    if (this.#option) {
      this.#sent = (this.#sent + 1) >>> 0;
      body = addSealOption(
        body,
        { nextHeader: protocol, type: this.#option.type, identification: this.#sent },
        this.#option.key,
      );
    }
    const first = this.#option ? DESTINATION_OPTIONS : protocol;
    const packet = buildIp({ ...header, protocol: first, hopLimit: HOP_LIMIT, trafficClass }, body);
    if (family === 4) packet.writeUInt16BE(IPV4_DONT_FRAGMENT, 6);
    else packet.writeUInt32BE((packet.readUInt32BE(0) | (flow & FLOW_LABEL_MASK)) >>> 0, 0);
    return packet;
  }
}
