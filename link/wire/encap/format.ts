/** How a tunnel format describes itself. Each file in formats/ exports one description, for link/encap/table.ts. */
import type { Codec } from "./codec.ts";
import type { EncapsulationConfig, ListenerKey } from "./config.ts";

/** A tunnel format is an encapsulation that has a UDP port or an IP protocol of its own, as GRE and SEAL do. */
export interface TunnelFormat {
  /** Its usual UDP port, without DTLS and with it. */
  readonly port?: number;
  readonly dtlsPort?: number;
  /** Its IP protocols, if with these options it has no UDP header. */
  ipProtocols?(config: EncapsulationConfig): readonly number[] | undefined;
  /** What it uses the secret as, if it does. DTLS, which always needs a key, does not count. */
  secretKind?(config: EncapsulationConfig): "key" | "cookie" | undefined;
}

/** A tunnel format that only puts a header before each packet, and has no messages of its own. */
export interface HeaderFormat extends TunnelFormat {
  codec(config: EncapsulationConfig): Codec;
  /** Writes the header that the kernel is to expect, if that can differ from the one that we send. */
  inboundCodec?(config: EncapsulationConfig): Codec;
}

export const MAX_TEMPLATE_BYTES = 32;

/** A header that is the same in every packet. datapath/bpf/encap/formats.h knows nothing else of a format. */
export interface Template {
  /** The header before an inner packet of that family. */
  readonly ipv4: Buffer;
  readonly ipv6: Buffer;
  /** The bits that a received header must share with them. */
  readonly mask: Buffer;
  /** 0: there is no UDP header. */
  readonly port: number;
  readonly entropy: boolean;
}

/** What stands between the outer IP header and a format's own. */
export interface OuterTransport {
  /** Unset: there is no UDP header. */
  readonly port: number | undefined;
  readonly listeners: readonly ListenerKey[];
  /** Whether each flow has a source port of its own. */
  readonly entropy: boolean;
  /** Whether the UDP checksum is sent over IPv4 too. */
  readonly udpChecksum: boolean;
}

export function outerTransportOf(
  format: TunnelFormat,
  config: EncapsulationConfig,
  codec?: Codec,
): OuterTransport {
  const { dtls, entropy = true, udpChecksum } = config;
  const protocols = format.ipProtocols?.(config);
  const port = protocols ? undefined : (config.port ?? (dtls ? format.dtlsPort : format.port));
  return {
    port,
    listeners: port === undefined ? (protocols ?? []).map((each) => `ip/${each}` as const) : [`udp/${port}`],
    // A DTLS session, and packets that must stay in order, each need one route through the underlay.
    entropy: entropy && port !== undefined && !dtls && !codec?.isOrdered,
    udpChecksum: Boolean(udpChecksum || codec?.needsUdpChecksum),
  };
}
