/** The settings of a configured tunnel (draft-templin-aerolink-55 §3.27). */

import type { Steps } from "../../core/steps.ts";
import type { EncapsulationEnvironment } from "../../encap/context.ts";
import type { EncapsulationConfig } from "../../wire/encap/config.ts";
import type { FarEnd, HealthCheck } from "../../wire/encap/tunnel-plan.ts";
import type { Address, Prefix } from "../../wire/ip/address.ts";
import type { PacketEffect } from "../effects.ts";

/** The settings that a tunnel reads once. If any of them changes, the tunnel is made anew. */
export interface TunnelIdentity {
  readonly encapsulation: EncapsulationConfig;
  readonly local: Address;
  readonly far: FarEnd;
  /** The largest inner packet. */
  readonly mtu: number;
  /** The MTU of the interface that the outer packets leave by. */
  readonly firstHopMtu: number;
  readonly sealOption?: number;
  readonly healthCheck?: HealthCheck;
}

/** The inner addresses that packets from the far end may have. */
export interface Ranges {
  readonly sources: readonly Prefix[];
  readonly destinations: readonly Prefix[];
}

/** The parts of one tunnel share this, as those of a role share its `Context`. */
export type TunnelContext = Steps<PacketEffect, EncapsulationEnvironment>;
