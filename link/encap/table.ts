/** The one table of encapsulations. Other code opens one, or asks about a tunnel format, through this file. */

import type { Codec } from "../wire/encap/codec.ts";
import {
  type EncapsulationConfig,
  type FormatName,
  type ListenerKey,
  MAX_SECRET_BYTES,
} from "../wire/encap/config.ts";
import { DTLS_OVERHEAD } from "../wire/encap/dtls.ts";
import {
  type HeaderFormat,
  MAX_TEMPLATE_BYTES,
  outerTransportOf,
  type Template,
} from "../wire/encap/format.ts";
import { IP_IN_IP, IP_IN_UDP } from "../wire/encap/formats/bare.ts";
import { GRE_IN_UDP } from "../wire/encap/formats/gre.ts";
import { GUE } from "../wire/encap/formats/gue.ts";
import { MPLS_IN_UDP } from "../wire/encap/formats/mpls.ts";
import { SEAL, sealHeaderBytes } from "../wire/encap/formats/seal.ts";
import { PROTOCOL } from "../wire/ip/ip.ts";
import { UDP_HEADER_BYTES } from "../wire/ip/udp.ts";
import { AeroEncapsulation } from "./aero/aero.ts";
import type { FormatOptions, LinkContext, LinkOwner } from "./context.ts";
import type { Encapsulation } from "./encapsulation.ts";
import { HeaderEncapsulation } from "./header/header.ts";
import { MAX_OVERHEAD as MAX_OAL_OVERHEAD, OmniEncapsulation } from "./omni/omni.ts";
import { SealEncapsulation } from "./seal/seal.ts";

interface LinkRow {
  open(context: LinkContext, owner: LinkOwner): Encapsulation;
}

interface FormatRow extends Partial<HeaderFormat> {
  /** The most that it puts before a whole packet. */
  headerBytes(config: EncapsulationConfig): number;
  open(options: FormatOptions): Encapsulation;
}

const ENCAPSULATIONS: Record<"aero" | "omni", LinkRow> & Record<FormatName, FormatRow> = {
  aero: { open: (context) => new AeroEncapsulation(context) },
  omni: { open: (context, owner) => new OmniEncapsulation(context, owner) },
  "ip-in-ip": headerRow(IP_IN_IP),
  "ip-in-udp": headerRow(IP_IN_UDP),
  "gre-in-udp": headerRow(GRE_IN_UDP),
  "mpls-in-udp": headerRow(MPLS_IN_UDP),
  gue: headerRow(GUE),
  seal: { ...SEAL, headerBytes: sealHeaderBytes, open: (options) => new SealEncapsulation(options) },
};

/** What VXLAN framing puts after UDP: its own header, and the Ethernet header of the frame inside (RFC 7348 §5). */
export const VXLAN_SHIM_BYTES: number = 8 + 14;

const COOKIE_BYTES = [8, 16, 32];
const MIN_KEY_BYTES = 16;
const NOWHERE = { address: 0n, port: 0 };

function headerRow(format: HeaderFormat): FormatRow {
  return {
    ...format,
    headerBytes: (config) => format.codec(config).headerBytes,
    open: (options) => new HeaderEncapsulation(options, format),
  };
}

/** Opens the link's own encapsulation, which reaches every neighbor. */
export function openLinkEncapsulation(context: LinkContext, owner: LinkOwner): Encapsulation {
  return ENCAPSULATIONS[context.settings.omni ? "omni" : "aero"].open(context, owner);
}

/** Opens a tunnel format for one path. */
export function openFormat(options: FormatOptions): Encapsulation {
  return ENCAPSULATIONS[options.config.type].open(options);
}

/** Nothing for a format that has no UDP header. */
export function portOf(config: EncapsulationConfig): number | undefined {
  return outerTransportOf(ENCAPSULATIONS[config.type], config).port;
}

export function listenersOf(config: EncapsulationConfig): readonly ListenerKey[] {
  return outerTransportOf(ENCAPSULATIONS[config.type], config).listeners;
}

/** Nothing for a format that is more than a header. */
export function codecOf(config: EncapsulationConfig): Codec | undefined {
  return ENCAPSULATIONS[config.type].codec?.(config);
}

/** What the kernel is to write or to expect. Nothing if packets in that direction need the slow path. */
export function templateOf(
  config: EncapsulationConfig,
  direction: "inbound" | "outbound",
): Template | undefined {
  const format = ENCAPSULATIONS[config.type];
  const codec = (direction === "inbound" && format.inboundCodec?.(config)) || codecOf(config);
  if (!codec?.isFixed || codec.headerBytes > MAX_TEMPLATE_BYTES || config.dtls) return undefined;
  const { port = 0, entropy, udpChecksum } = outerTransportOf(format, config, codec);
  // The kernel can neither write a UDP checksum nor check one.
  if (udpChecksum) return undefined;
  const headerFor = (protocol: number): Buffer =>
    codec.encode({ kind: "piece", data: Buffer.alloc(0), protocol }, { from: NOWHERE, to: NOWHERE });
  const mask = Buffer.alloc(codec.headerBytes, codec.mask ?? 0xff);
  return { ipv4: headerFor(PROTOCOL.ipv4), ipv6: headerFor(PROTOCOL.ipv6), mask, port, entropy };
}

/** The most that a link's own encapsulation adds to a whole packet, beyond outer IP and UDP headers. */
export function ownShimBytes(protocol: "aero" | "omni"): number {
  return protocol === "omni" ? MAX_OAL_OVERHEAD : 0;
}

/** What the format adds to a whole packet, beyond outer IP and UDP headers. Less than 0 if it has no UDP header. */
export function shimBytesOf(config: EncapsulationConfig): number {
  const header = ENCAPSULATIONS[config.type].headerBytes(config);
  return header + (config.dtls ? DTLS_OVERHEAD : 0) - (portOf(config) === undefined ? UDP_HEADER_BYTES : 0);
}

/** Completes "The secret …". Nothing if the format needs no secret, or has one that it can use. */
export function secretProblem(config: EncapsulationConfig): string | undefined {
  const kind = ENCAPSULATIONS[config.type].secretKind?.(config);
  if (!kind && !config.dtls) return undefined;
  if (!config.secret) return "is missing";
  const { length } = config.secret;
  const has = `has ${length > MAX_SECRET_BYTES ? `more than ${MAX_SECRET_BYTES}` : length} bytes`;
  if (kind === "cookie")
    return COOKIE_BYTES.includes(length) ? undefined : `${has}, and a cookie has 8, 16 or 32`;
  const fits = length >= MIN_KEY_BYTES && length <= MAX_SECRET_BYTES;
  return fits ? undefined : `${has}, and a key has ${MIN_KEY_BYTES} to ${MAX_SECRET_BYTES}`;
}
