/** The one table of formats: each one's codec, and from that what the kernel is to write and to expect. */
import { PROTOCOL } from "../ip/ip.ts";
import { UDP_HEADER_BYTES } from "../ip/udp.ts";
import { uint32 } from "../tlv.ts";
import { BARE, type Codec } from "./codec.ts";
import { type EncapsulationConfig, type FormatName, hasEntropy, portOf } from "./config.ts";
import { DTLS_OVERHEAD } from "./dtls.ts";
import { greCodec } from "./gre.ts";
import { gueCodec } from "./gue.ts";
import { ENTRY_MASK, mplsCodec } from "./mpls.ts";
import { sealHeaderBytes } from "./seal.ts";

export const MAX_TEMPLATE_BYTES = 32;

/** A header that never changes. datapath/bpf/encap/formats.h knows nothing else of a format. */
export interface Template {
  /** Before an inner packet of that family. */
  readonly ipv4: Buffer;
  readonly ipv6: Buffer;
  /** The bits that a packet which arrives must share with them. */
  readonly mask: Buffer;
  /** 0: there is no UDP header. */
  readonly port: number;
  readonly entropy: boolean;
}

/** SEAL has no entry: it is a protocol with state, and roles/formats/seal-conduit.ts speaks it. */
const CODECS: { readonly [Name in FormatName]?: (settings: EncapsulationConfig) => Codec } = {
  "ip-in-ip": () => BARE,
  "ip-in-udp": () => BARE,
  "gre-in-udp": greCodec,
  "mpls-in-udp": mplsCodec,
  gue: gueCodec,
};
const NOWHERE = { address: 0n, port: 0 };

export function codecOf(settings: EncapsulationConfig): Codec | undefined {
  return CODECS[settings.type]?.(settings);
}

/** Nothing if packets in that direction need the slow path. */
export function templateOf(
  settings: EncapsulationConfig,
  direction: "inbound" | "outbound",
): Template | undefined {
  const { type, dtls, udpChecksum, mpls } = settings;
  const inbound = mpls && { ...settings, mpls: { labels: mpls.inboundLabels ?? mpls.labels } };
  const codec = codecOf((direction === "inbound" && inbound) || settings);
  // The kernel can neither write a UDP checksum nor check one.
  if (!codec?.isFixed || codec.headerBytes > MAX_TEMPLATE_BYTES || dtls || udpChecksum) return undefined;
  const headerFor = (protocol: number): Buffer =>
    codec.encode({ kind: "piece", data: Buffer.alloc(0), protocol }, { from: NOWHERE, to: NOWHERE });
  return {
    ipv4: headerFor(PROTOCOL.ipv4),
    ipv6: headerFor(PROTOCOL.ipv6),
    mask: Buffer.alloc(codec.headerBytes, type === "mpls-in-udp" ? uint32(ENTRY_MASK) : 0xff),
    port: portOf(settings) ?? 0,
    entropy: hasEntropy(settings),
  };
}

/** What the format adds to a whole packet, beyond outer IP and UDP headers. Less than 0 if it has no UDP header. */
export function shimBytesOf(settings: EncapsulationConfig): number {
  const { seal, secret, dtls } = settings;
  const header = codecOf(settings)?.headerBytes ?? sealHeaderBytes(seal?.integrity ? secret : undefined);
  return header + (dtls ? DTLS_OVERHEAD : 0) - (portOf(settings) === undefined ? UDP_HEADER_BYTES : 0);
}
