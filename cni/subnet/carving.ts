/** These functions cut a pod's prefix into parts for its guests, such as VMs and nested containers. */
import { covers, overlaps, type Prefix, prefixOf } from "../../link/wire/ip/address.ts";

/** The only length that hosts configure themselves from (RFC 7421), and so the longest worth delegating. */
export const SUBNET_LENGTH = 64;

/** The /64 of the pod's interface, which holds the pod's own address. */
export function firstSubnet(whole: Prefix): Prefix {
  return prefixOf(whole.address, SUBNET_LENGTH);
}

/** Whether `part` could be delegated, besides those in `taken`. */
export function isFree(whole: Prefix, taken: readonly Prefix[], part: Prefix): boolean {
  if (!covers(whole, part) || part.length > SUBNET_LENGTH) return false;
  return ![...reserved(whole), ...taken].some((it) => overlaps(it, part));
}

/** The lowest free prefix of that length, or else of the nearest longer one (RFC 8168 §3.2). */
export function findFree(whole: Prefix, taken: readonly Prefix[], length: number): Prefix | undefined {
  const used = [...reserved(whole), ...taken].sort((a, b) => (a.address < b.address ? -1 : 1));
  for (let tried = Math.max(length, whole.length); tried <= SUBNET_LENGTH; tried++) {
    let candidate = prefixOf(whole.address, tried);
    for (const prefix of used) {
      if (overlaps(prefix, candidate)) candidate = next(prefix, tried);
    }
    if (covers(whole, candidate)) return candidate;
  }
  return undefined;
}

/** A pod with a single /64 has nothing else to delegate, so that one is shared with the interface. */
function reserved(whole: Prefix): Prefix[] {
  return whole.length < SUBNET_LENGTH ? [firstSubnet(whole)] : [];
}

/** The first prefix of that length which starts after the end of `prefix`. */
function next(prefix: Prefix, length: number): Prefix {
  const outer = prefixOf(prefix.address, Math.min(prefix.length, length));
  return { address: outer.address + (1n << BigInt(128 - outer.length)), length };
}
