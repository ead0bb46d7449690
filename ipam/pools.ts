/** These functions decide which AeroPrefixes a request may draw on, and what to tell the user when none will do. */
import type { LabelSelector } from "../api/fields/common.ts";
import type { AeroPrefix } from "../api/kinds.ts";
import { isTerminating } from "../api/object.ts";
import { ACCEPTED, isTrue, readyCondition } from "../kube/resources/conditions.ts";
import { matchesSelector } from "../kube/resources/selectors.ts";
import { delegationLength, isDelegating } from "../kube/settings/settings.ts";
import type { Want } from "../link/protocol/model.ts";
import { LONGEST_PREFIX } from "../link/wire/aero/aero-address.ts";
import {
  covers,
  type Endpoint,
  type Family,
  familyLength,
  familyOf,
  formatPrefix,
  fullLength,
  type Prefix,
  parseAddress,
  parsePrefix,
} from "../link/wire/ip/address.ts";
import { Refusal } from "./refusal.ts";

/** A Pool is an AeroPrefix, parsed for allocation. */
export interface Pool {
  readonly name: string;
  readonly range: Prefix;
  /** It counts the bits of its own family: 32 for one IPv4 address. */
  readonly defaultLength: number;
  /** Unset: it serves everyone. */
  readonly selector?: LabelSelector;
  /** Whether it belongs to the link, which it still does while it waits to be deleted. */
  readonly accepted: boolean;
  /** Why it makes no new leases. */
  readonly closed?: string;
  /** The external DHCPv6 servers that own it. No lease is made in it unless they delegate it. */
  readonly dhcp?: readonly Endpoint[];
}

/** The tenant is the pod's namespace. A node or host has none. */
export type Tenant =
  { readonly name: string; readonly labels?: Readonly<Record<string, string>> } | undefined;

/** A source is a pool that could meet a want, with the length to take from it, in the 128-bit space. */
export interface Source {
  readonly pool: Pool;
  readonly length: number;
}

/** A demand lists the sources for one want, in the order to try them. There is at least one. */
export interface Demand {
  readonly family: Family;
  readonly sources: readonly Source[];
}

export function readPool(resource: AeroPrefix): Pool {
  const { cidr, dhcp, namespaceSelector: selector } = resource.spec;
  const selects = Object.keys(selector?.matchLabels ?? {}).length > 0 || selector?.matchExpressions?.length;
  const cause = readyCondition(resource)?.message ?? "the operator has not accepted it yet";
  const problem = isTerminating(resource) ? "is being deleted" : `is not Ready: ${cause}`;
  return {
    name: resource.metadata.name,
    range: parsePrefix(cidr),
    defaultLength: delegationLength(resource),
    selector: selects ? selector : undefined,
    accepted: isTrue(resource, ACCEPTED),
    closed: isDelegating(resource) ? undefined : problem,
    dhcp: dhcp?.servers.map((text) => ({ address: parseAddress(text), port: dhcp.port })),
  };
}

/** Sorts them by name, so that every Server and the operator try them in one order. */
export function readPools(resources: Iterable<AeroPrefix>): Pool[] {
  return Array.from(resources, readPool).sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Returns nothing if the want can be skipped. Throws a `Refusal` if it can be neither met nor skipped. */
export function demandFor(
  pools: readonly Pool[],
  tenant: Tenant,
  { family, length }: Want,
): Demand | undefined {
  const ofFamily = pools.filter((pool) => familyOf(pool.range.address) === family);
  const open = ofFamily.filter((pool) => !pool.closed && serves(pool, tenant));
  const dedicated = open.filter((pool) => pool.selector);
  const closest = dedicated.length > 0 ? dedicated : open;
  // To fall back on a pool of our own would overrule an external server's refusal.
  const relayed = closest.filter((pool) => pool.dhcp);
  const eligible = relayed.length > 0 ? relayed : closest;
  if (length === undefined) {
    const sources = eligible.map((pool) => ({ pool, length: fullLength(family, pool.defaultLength) }));
    return sources.length > 0 ? { family, sources } : undefined;
  }

  const cannot = `cannot delegate an IPv${family} /${length}`;
  if (eligible.length === 0)
    throw new Refusal(`${cannot}: ${whyNone(ofFamily, tenant, `IPv${family} AeroPrefix`)}`);
  if (length > LONGEST_PREFIX[family]) {
    throw new Refusal(
      `${cannot} from ${describe(eligible)}: the longest possible is /${LONGEST_PREFIX[family]}`,
    );
  }
  const fitting = eligible.filter((pool) => familyLength(pool.range) <= length);
  if (fitting.length === 0) throw new Refusal(`${cannot}: it is larger than ${describe(eligible)}`);
  return { family, sources: fitting.map((pool) => ({ pool, length: fullLength(family, length) })) };
}

export function nothingToGrant(pools: readonly Pool[], tenant: Tenant, wants: readonly Want[]): Refusal {
  const wanted = pools.filter(({ range }) => wants.some(({ family }) => family === familyOf(range.address)));
  const kind = wants.length === 1 ? `IPv${wants[0]?.family} AeroPrefix` : "AeroPrefix";
  return new Refusal(`nothing to delegate: ${whyNone(wanted, tenant, kind)}`);
}

export function exhausted({ sources }: Demand): Refusal {
  const causes = sources.map(
    ({ pool, length }) =>
      `${describe([pool])} is full: it has no free /${familyLength({ ...pool.range, length })}`,
  );
  return new Refusal(causes.join("; "));
}

/** Whether the tenant could have been given this prefix. */
export function couldHold(pools: readonly Pool[], tenant: Tenant, prefix: Prefix): boolean {
  return (
    familyLength(prefix) <= LONGEST_PREFIX[familyOf(prefix.address)] &&
    pools.some((pool) => pool.accepted && covers(pool.range, prefix) && serves(pool, tenant))
  );
}

function serves({ selector }: Pool, tenant: Tenant): boolean {
  return !selector || (tenant !== undefined && matchesSelector(tenant.labels, selector));
}

function whyNone(pools: readonly Pool[], tenant: Tenant, kind: string): string {
  if (pools.length === 0) return `the link has no ${kind}`;
  const unselected = tenant ? `does not select namespace ${tenant.name}` : "is limited to some namespaces";
  return pools.map((pool) => `${describe([pool])} ${pool.closed ?? unselected}`).join("; ");
}

function describe(pools: readonly Pool[]): string {
  return pools.map(({ name, range }) => `AeroPrefix ${name} (${formatPrefix(range)})`).join(" or ");
}
