import { IpUnderlay } from "./ip/ip-underlay.ts";
import type { Underlay, UnderlayHost } from "./underlay.ts";
import { WireGuardUnderlay } from "./wireguard/wireguard-underlay.ts";

/** Every underlay, by the value of the link's `encryption` that selects it. */
export const UNDERLAYS = {
  none: IpUnderlay,
  wireguard: WireGuardUnderlay,
} as const satisfies Record<string, new (host: UnderlayHost) => Underlay>;

export type UnderlayKind = keyof typeof UNDERLAYS;
