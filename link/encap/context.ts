/** All that an encapsulation needs from the role or the configured tunnel that opens it. */

import type { OuterHeader, Send, Via } from "../core/datagram.ts";
import type { Clock, RandomSource } from "../core/steps.ts";
import type { NodeId } from "../wire/aero/identity.ts";
import type { EncapsulationConfig } from "../wire/encap/config.ts";
import type { DtlsEngine } from "../wire/encap/dtls.ts";
import type { Address, Endpoint } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import type { Adaptation } from "../wire/omni/adaptation.ts";
import type { OmniSettings } from "../wire/omni/settings.ts";

export interface EncapsulationEnvironment extends RandomSource {
  /** Milliseconds since 1970, for Timestamp options and SEAL's Identifications only. */
  wallClock(): number;
  openDtls?(key: Buffer, role: "client" | "server"): DtlsEngine;
}

export interface EncapsulationContext extends Clock {
  readonly environment: EncapsulationEnvironment;
  emit(effect: Send): void;
}

/** What a tunnel format is opened with, for one path. */
export interface FormatOptions {
  readonly context: EncapsulationContext;
  readonly config: EncapsulationConfig;
  readonly local: Address;
  /** The far end. Packets go to the format's port, and not to the one named here. */
  readonly via: Via;
  /** Sends a packet that nothing else makes fit in fragments of the outer packet, so that `send` never refuses. */
  readonly fragmentsOuter?: boolean;
  /** The type of the SEAL destination option, if outer IPv6 packets are to have it. */
  readonly sealOption?: number;
  /** These three take what the far end says in the format's own control messages. */
  onPathMtu?(mtu: number): void;
  onProbeAnswer?(token: string): void;
  onDiscovery?(message: Buffer): void;
}

/** The part of a role's context that a link's own encapsulation uses. */
export interface LinkContext extends EncapsulationContext {
  readonly settings: { readonly mtu: number; readonly omni?: OmniSettings };
  /** The outer packet size that every path is taken to carry. */
  readonly minPathMtu: number;
  readonly table: {
    neighbor(id: NodeId): LinkNeighbor | undefined;
    neighborAt(peer: Endpoint): LinkNeighbor | undefined;
    neighbors(): LinkNeighbor[];
    setVectors(id: NodeId, vectors: Pick<LinkNeighbor, "outbound" | "inbound">): void;
  };
  localEndpoint(via: Via): Endpoint | undefined;
  /** Sends a UDP payload from the role's own port. */
  transmit(via: Via, payload: Buffer, outer: OuterHeader): void;
}

/** What a link's own encapsulation asks its role to do. */
export interface LinkOwner {
  /** Sends a neighbor an unsolicited Neighbor Advertisement. */
  tell(to: NodeId, news: Adaptation): void;
  probe(to: NodeId): void;
  /** Tells the source of this packet to keep to a smaller size. With `soft`, the packet has been sent all the same. */
  tooBig(packet: IpPacket, mtu: number, soft: boolean): void;
}

/** The part of a neighbor's entry that an encapsulation reads. */
export interface LinkNeighbor {
  readonly id: NodeId;
  /** Set for a Relay of a peer cluster. */
  readonly clusterId?: number;
  readonly outbound?: Vector;
  /** The newest first. */
  readonly inbound?: readonly Vector[];
}

/** A forwarding vector is one direction of an OMNI tunnel, with its window of Identifications. */
export interface Vector {
  /** The MFVI, which the receiver chose. */
  readonly index: number;
  /** The window is the `window` Identifications after this one. */
  readonly initial: number;
  readonly window: number;
  /** The OAL addresses that a compressed header stands for. */
  readonly source: Address;
  readonly destination: Address;
  readonly bulk: boolean;
}
