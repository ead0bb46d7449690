import type { Prefix } from "./address.ts";
import type { LinkPreference } from "./link-preference.ts";

/** An underlay as a link describes it. With both `interface` and `cidr`, both must match. */
export interface UnderlaySpec {
  /** Its link ID. */
  readonly id: number;
  readonly name: string;
  readonly preferences: readonly LinkPreference[];
  readonly interface?: string;
  readonly cidr?: Prefix;
}
