/** This file computes the address ranges that a link routes. */
import type { AeroLease, AeroPrefix } from "../../../api/kinds.ts";
import { MAX_PREFIXES_PER_LINK } from "../../../api/names.ts";
import { covers, formatPrefix, overlaps, parsePrefix } from "../../../link/wire/ip/address.ts";
import { isAccepted } from "../../prefixes/acceptance.ts";
import { isPodLease } from "../../prefixes/usage.ts";

export interface LinkRanges {
  readonly accepted: readonly string[];
  /** Ranges whose AeroPrefix was removed from under running pods. Each is routed until its last pod has gone. */
  readonly orphaned: readonly string[];
}

/** `routed` is what the link has routed until now. */
export function planLinkRanges(
  link: string,
  routed: readonly string[],
  prefixes: readonly AeroPrefix[],
  leases: readonly AeroLease[],
): LinkRanges {
  const taken = prefixes.filter(isAccepted);
  const accepted = taken
    .filter(({ spec }) => spec.link === link)
    .sort((a, b) => a.metadata.name.localeCompare(b.metadata.name))
    .map(({ spec }) => formatPrefix(parsePrefix(spec.cidr)));
  const orphaned = routed
    .map(parsePrefix)
    .filter((range) => !taken.some(({ spec }) => overlaps(parsePrefix(spec.cidr), range)))
    .filter((range) =>
      leases.some((lease) => isPodLease(lease) && covers(range, parsePrefix(lease.spec.prefix))),
    )
    .map(formatPrefix);
  return { accepted, orphaned: orphaned.slice(0, MAX_PREFIXES_PER_LINK - accepted.length) };
}
