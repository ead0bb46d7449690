/** A format of the tunnel family in use between two addresses. Links and configured tunnels share these. */

import type { Clock } from "../core/steps.ts";
import type { EncapsulationConfig } from "../wire/encap/config.ts";
import type { DtlsEngine } from "../wire/encap/dtls.ts";
import type { Frame } from "../wire/encap/frame.ts";
import type { Address } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";

export interface ConduitEnvironment {
  randomBytes(count: number): Buffer;
  wallClock(): number;
  openDtls?(key: Buffer, role: "client" | "server"): DtlsEngine;
}

export interface ConduitOptions {
  readonly clock: Clock;
  readonly environment: ConduitEnvironment;
  readonly encapsulation: EncapsulationConfig;
  readonly local: Address;
  readonly remote: Address;
  /** The type of the SEAL destination option, if outer IPv6 packets are to have it. */
  readonly sealOption?: number;
  /** A whole outer IP packet. */
  transmit(packet: Buffer): void;
  /** These two are for what SEAL's far end says. */
  onPathMtu?(mtu: number): void;
  onDiscovery?(message: Buffer): void;
}

/** An outer packet of ours, as an ICMP error quotes it. */
export interface Quote {
  /** The start of the packet inside, if that much was quoted and it is in the clear. */
  readonly inner: IpPacket | undefined;
}

export interface Conduit {
  /** The most that a whole packet grows by, with the outer headers. */
  readonly overhead: number;
  /**
   * Returns false, having sent nothing, if the packet is too large for the path and the format has no way to cut
   * it. With `orCutOuter`, the outer packet goes in fragments instead.
   */
  send(packet: IpPacket, pathMtu: number, orCutOuter?: boolean): boolean;
  /** The packets that it completes. A drop has been counted. */
  receive(frame: Frame): IpPacket[];
  /** Nothing unless we may have sent it. */
  recognize(quoted: IpPacket): Quote | undefined;
  /** Sends a packet of each outer size, and tells of those that arrive. Only SEAL can ask its far end. */
  probe?(sizes: readonly number[], onAnswer: (size: number) => void): void;
  /** A Router Solicitation or Advertisement, in a format that has control messages of its own. */
  sendDiscovery?(message: Buffer): void;
  /** The far end seems to have forgotten what the two had agreed. */
  reset(): void;
  close(): void;
}
