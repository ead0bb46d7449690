/**
 * An AeroPrefix's `status.resting` records which parts of its range have addresses that rest after a release. A
 * Server learns of releases from its watch, so one that has just started needs this record for those before its
 * start. It is written before the lease is deleted, and only while NetworkPolicies exist.
 */
import { AERO_PREFIXES, type AeroPrefix } from "../api/kinds.ts";
import { REST_RECORD_BITS } from "../api/resources/aero-prefix.ts";
import { NETWORK_POLICIES } from "../api/upstream/network-policy.ts";
import type { ApiClient } from "../kube/client/client.ts";
import { isConflict, isNotFound } from "../kube/client/errors.ts";
import { covers, formatPrefix, type Prefix, parsePrefix, prefixOf } from "../link/wire/ip/address.ts";
import { REST_MS } from "./lease-cache.ts";

/** An entry outlasts the rest by this much, so that it also serves the releases that follow it. */
const SPARE_MS = 30_000;
/** Allows for the deletion that follows the record, and for clocks that differ. */
const MARGIN_MS = 10_000;
const MAX_CONFLICTS = 16;

export async function policiesExist(api: ApiClient): Promise<boolean> {
  return (await api.peek(NETWORK_POLICIES)).items.length > 0;
}

/** The parts of the ranges that are recorded as resting until after that time. */
export function recordedRests(pools: Iterable<AeroPrefix>, time: number): Prefix[] {
  return [...pools].flatMap((pool) => entriesAfter(pool, time)).map(({ cidr }) => parsePrefix(cidr));
}

/** Call it before the leases of these prefixes are deleted. `cached` spares the requests if it shows the record. */
export async function recordRests(
  api: ApiClient,
  link: string,
  prefixes: readonly Prefix[],
  cached: Iterable<AeroPrefix> = [],
): Promise<void> {
  if (unrecorded([...cached], prefixes).length === 0 || !(await policiesExist(api))) return;
  for (let conflicts = 0; ; conflicts++) {
    try {
      for (const pool of await api.list(AERO_PREFIXES, { fieldSelector: `spec.link=${link}` }))
        await extendRecord(api, pool, prefixes);
      return;
    } catch (error) {
      if (conflicts === MAX_CONFLICTS || !(isConflict(error) || isNotFound(error))) throw error;
    }
  }
}

async function extendRecord(api: ApiClient, pool: AeroPrefix, prefixes: readonly Prefix[]): Promise<void> {
  const range = parsePrefix(pool.spec.cidr);
  const parts = new Set(
    unrecorded([pool], prefixes)
      .filter((prefix) => covers(range, prefix))
      .map(({ address, length }) => prefixOf(address, Math.min(length, range.length + REST_RECORD_BITS)))
      .map(formatPrefix),
  );
  if (parts.size === 0) return;
  const now = Date.now();
  const until = new Date(now + REST_MS + SPARE_MS).toISOString();
  const resting = [
    ...entriesAfter(pool, now).filter(({ cidr }) => !parts.has(cidr)),
    ...Array.from(parts, (cidr) => ({ cidr, until })),
  ];
  const { name, resourceVersion } = pool.metadata;
  await api.patch(AERO_PREFIXES, name, { metadata: { resourceVersion }, status: { resting } }, "status");
}

function unrecorded(pools: readonly AeroPrefix[], prefixes: readonly Prefix[]): Prefix[] {
  const recorded = recordedRests(pools, Date.now() + REST_MS + MARGIN_MS);
  return prefixes.filter((prefix) => !recorded.some((part) => covers(part, prefix)));
}

function entriesAfter({ status }: AeroPrefix, time: number): { cidr: string; until: string }[] {
  return (status?.resting ?? []).filter(({ until }) => Date.parse(until) > time);
}
