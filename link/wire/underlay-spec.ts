import type { Prefix } from "./ip/address.ts";
import type { LinkPreference } from "./nd/link-preference.ts";

/** An underlay as a link describes it. With both `interface` and `cidr`, both must match. */
export interface UnderlaySpec {
  /** Its link ID. */
  readonly id: number;
  readonly name: string;
  readonly preferences: readonly LinkPreference[];
  readonly interface?: string;
  readonly cidr?: Prefix;
}
