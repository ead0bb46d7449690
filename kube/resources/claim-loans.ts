/**
 * A loan lets a peered cluster announce a roaming claim's prefixes and send from them. Relays derive the loans
 * from the clusters' claim reports.
 */
import type { AeroDocument } from "../../api/kinds.ts";
import { type Prefix, prefixKey, samePrefix } from "../../link/wire/ip/address.ts";
import { guestsOf, reportKey, reportOf } from "./claim-reports.ts";

/** The limit for each peer. Each prefix takes an entry in the kernel's maps. */
const MAX_LENT_PREFIXES = 512;

/**
 * Returns the prefixes that each other cluster may use, by its identity. A prefix is lent only while the home
 * and that cluster both consent. The home is listed too, so that the exact route and its generation count when
 * the claim is there.
 */
export function loansOf(identity: string, documents: Iterable<AeroDocument>): Map<string, Prefix[]> {
  const loans = new Map<string, Prefix[]>();
  const lend = (cluster: string, prefixes: readonly Prefix[]): void =>
    void loans.set(cluster, (loans.get(cluster) ?? []).concat(prefixes));
  const all = [...documents].flatMap((document) => reportOf(document) ?? []);
  for (const reports of Map.groupBy(all, reportKey).values()) {
    for (const { home, origin, peers, accepted } of reports) {
      if (home !== (origin?.identity ?? identity)) continue;
      if (origin) lend(home, accepted);
      for (const guest of guestsOf(home, peers, reports)) {
        const taken = accepted.filter((prefix) => guest.prefixes.some((it) => samePrefix(it, prefix)));
        lend(guest.origin.identity, taken);
      }
    }
  }
  return loans;
}

/** Returns the prefixes that are lent to a peer through which these clusters are reached. */
export function lentTo(loans: ReadonlyMap<string, readonly Prefix[]>, clusters: readonly string[]): Prefix[] {
  const prefixes = clusters.flatMap((identity) => loans.get(identity) ?? []);
  return [...new Map(prefixes.map((prefix) => [prefixKey(prefix), prefix]))]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .slice(0, MAX_LENT_PREFIXES)
    .map(([, prefix]) => prefix);
}
