import type { Prefix } from "./ip/address.ts";
import type { LinkPreference } from "./nd/link-preference.ts";

/** Link IDs are below this. */
export const MAX_UNDERLAYS = 8;

/**
 * An underlay spec names one of the networks beneath a link, and says how a node finds its interface to it.
 * With both `interface` and `cidr`, both must match.
 */
export interface UnderlaySpec {
  /** Its link ID. */
  readonly id: number;
  readonly name: string;
  readonly preferences: readonly LinkPreference[];
  readonly interface?: string;
  readonly cidr?: Prefix;
}

/** Ours: an inner packet that is larger than this could be lost to a path's MTU. */
export const LARGE_PACKET_BYTES = 1100;
