/** This is the interface through which a Client tells WireGuard and the kernel which packets may travel bare. */
import type { Via } from "../../../core/datagram.ts";
import type { Endpoint, Prefix } from "../../../wire/ip/address.ts";

export interface PrefixOnPath extends Via {
  readonly prefix: Prefix;
}

/**
 * A `BareMirror` holds two kinds of entry. A neighbor's prefix is *allowed* on a path when the device gives it to that
 * peer. One of our own is *confirmed* on a path when the neighbor has said that it has allowed it. The kernel sends a
 * packet bare if its destination is allowed and its source confirmed.
 */
export interface BareMirror {
  /** What the kernel has kept from before a restart. */
  contents(): { readonly allowed: readonly PrefixOnPath[]; readonly confirmed: readonly PrefixOnPath[] };
  /** Whether the path lies inside WireGuard, and the kernel forwards on it. */
  carries(path: Via): boolean;
  /** Gives the prefix to one peer of the underlay's device, or to none. The device follows a little later. */
  allow(underlay: number, prefix: Prefix, peer: Endpoint | undefined): void;
  /** Whether the device has followed. */
  isAllowed(path: Via, prefix: Prefix): boolean;
  setConfirmed(path: Via, source: Prefix, isConfirmed: boolean): void;
}
