/** The terms of a configured tunnel (draft-templin-aerolink-55 §3.27). */

import type { EncapsulationConfig } from "../../wire/encap/config.ts";
import type { FarEnd, HealthCheck } from "../../wire/encap/tunnel-plan.ts";
import type { Address, Prefix } from "../../wire/ip/address.ts";

/** What a tunnel takes once. It is made anew if any of this changes. */
export interface TunnelIdentity {
  readonly encapsulation: EncapsulationConfig;
  readonly local: Address;
  readonly far: FarEnd;
  /** The most for an inner packet. */
  readonly mtu: number;
  /** That of the interface which the outer packets leave by. */
  readonly firstHopMtu: number;
  readonly sealOption?: number;
  readonly healthCheck?: HealthCheck;
}

/** What may come out of a tunnel. */
export interface Ranges {
  readonly sources: readonly Prefix[];
  readonly destinations: readonly Prefix[];
}

export type TunnelEffect =
  | { readonly kind: "send"; readonly remote: Address; readonly packet: Buffer }
  | { readonly kind: "deliver"; readonly packet: Buffer }
  | { readonly kind: "carried"; readonly bytes: number };
