/** A ChartPrefix keeps the AeroPrefix `default-ipv4` or `default-ipv6` in step with the chart's values. */
import { randomBytes } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { AERO_PREFIXES, type AeroPrefix } from "../../api/kinds.ts";
import { DEFAULT_LINK } from "../../api/names.ts";
import { isTerminating } from "../../api/object.ts";
import { familyOf, formatPrefix, overlaps, parsePrefix, samePrefix } from "../../link/wire/ip/address.ts";
import { isPodLease } from "../prefixes/usage.ts";
import type { Context } from "../reconcile/context.ts";
import { OPERATOR, specManagers } from "../reconcile/ownership.ts";
import { createFromChart, type Outcome, updateFromChart } from "./chart-spec.ts";
import { inferApplied, type Values } from "./chart-values.ts";

export type FamilyName = "ipv4" | "ipv6";

export class ChartPrefix {
  readonly #context: Context;
  readonly #name: string;
  readonly #path: string;
  /** Unset if the family is off. */
  readonly #wanted: Values | undefined;
  readonly #prefix: AeroPrefix | undefined;
  /** The default link's prefixes of this family, under any name. */
  readonly #siblings: readonly AeroPrefix[];

  constructor(context: Context, family: FamilyName, all: readonly AeroPrefix[]) {
    this.#context = context;
    this.#name = `${DEFAULT_LINK}-${family}`;
    this.#path = `defaultLink.${family}`;
    this.#wanted = context.config.defaults?.[family];
    this.#prefix = all.find(({ metadata }) => metadata.name === this.#name);
    this.#siblings = all.filter(
      ({ spec }) => spec.link === DEFAULT_LINK && `ipv${familyOf(parsePrefix(spec.cidr).address)}` === family,
    );
  }

  /** What counts as applied for a link with no record. It never leads to a creation, so a retired range stays so. */
  inferApplied(): Values | undefined {
    if (!this.#wanted) return this.#prefix && isUnedited(this.#prefix) ? {} : undefined;
    return this.#prefix ? inferApplied(this.#prefix, this.#wanted) : {};
  }

  /** `before` is what was last applied, and is unset if the family was off. */
  async reconcile(before: Values | undefined): Promise<Outcome> {
    const [wanted, prefix] = [this.#wanted, this.#prefix];
    if (isDeepStrictEqual(before, wanted)) return done(wanted);
    const isLive = prefix && !isTerminating(prefix);
    if (!wanted) return isLive ? this.#remove(prefix, before, "enabled") : done(undefined);
    if (isLive) return this.#update(prefix, before ?? inferApplied(prefix, wanted), wanted);
    if (before) return this.#explainDeletion(before, wanted);
    if (prefix) return this.#refuse(undefined, "cidr", "is still being deleted; the new one follows");
    const spec = { ...wanted, cidr: wanted.cidr || randomUla() };
    await createFromChart(this.#context.api, AERO_PREFIXES, { name: this.#name }, spec);
    return done(wanted);
  }

  async #update(prefix: AeroPrefix, before: Values, wanted: Values): Promise<Outcome> {
    const [{ cidr: oldRange, ...oldRest }, { cidr, ...rest }] = [before, wanted];
    const keepsRange = !cidr || cidr === oldRange || hasRange(prefix, cidr);
    // A range cannot be changed in place. With the family recorded as off, the next pass creates the new one.
    if (!keepsRange && !this.#hasPods(prefix)) return this.#remove(prefix, before, "cidr");
    const values = { path: this.#path, before: oldRest, wanted: rest };
    const { applied, refusals } = await updateFromChart(this.#context.api, AERO_PREFIXES, prefix, values);
    if (keepsRange) return { applied: { ...applied, cidr }, refusals };
    const why = `has pods in ${prefix.spec.cidr}. Add an AeroPrefix for ${cidr}, and delete that one`;
    return { applied: { ...applied, cidr: oldRange }, refusals: [this.#refusal("cidr", why), ...refusals] };
  }

  /** The AeroPrefix's finalizer keeps it for as long as pods have addresses in it. */
  async #remove(prefix: AeroPrefix, before: Values | undefined, field: string): Promise<Outcome> {
    if (!isUnedited(prefix)) return this.#refuse(before, field, "has been edited or restored");
    await this.#context.api.delete(AERO_PREFIXES, this.#name, prefix.metadata);
    return done(undefined);
  }

  /** A deletion is an edit too. The user may have made a prefix that does what the values ask. */
  #explainDeletion(before: Values, wanted: Values): Outcome {
    const field = before.cidr === wanted.cidr ? "delegationLength" : "cidr";
    const isReplaced = this.#siblings.some((it) => !before.cidr || !wanted.cidr || hasRange(it, wanted.cidr));
    if (field === "cidr" && isReplaced) return done(wanted);
    return this.#refuse(before, field, `has been deleted. Create it, or set ${this.#path}.enabled to false`);
  }

  #hasPods({ spec }: AeroPrefix): boolean {
    const range = parsePrefix(spec.cidr);
    const leases = this.#context.cluster.leasesByLink.get(spec.link);
    return leases.some((lease) => isPodLease(lease) && overlaps(range, parsePrefix(lease.spec.prefix)));
  }

  #refuse(applied: Values | undefined, field: string, why: string): Outcome {
    return { applied, refusals: [this.#refusal(field, why)] };
  }

  #refusal(field: string, why: string): string {
    return `${this.#path}.${field} is not applied, because AeroPrefix ${this.#name} ${why}.`;
  }
}

function done(applied: Values | undefined): Outcome {
  return { applied, refusals: [] };
}

function isUnedited(prefix: AeroPrefix): boolean {
  return specManagers(prefix).every((manager) => manager === OPERATOR);
}

function hasRange({ spec }: AeroPrefix, cidr: unknown): boolean {
  return samePrefix(parsePrefix(spec.cidr), parsePrefix(String(cidr)));
}

/** A random /40 of fd00::/8 (RFC 4193 §3.1), so that two clusters are unlikely to overlap. */
function randomUla(): string {
  return formatPrefix({ address: BigInt(`0xfd${randomBytes(4).toString("hex")}`) << 88n, length: 40 });
}
