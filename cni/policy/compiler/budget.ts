import type { AddressSet, Grant } from "../model.ts";

export interface Limits {
  /** For one direction of one interface, so that a single pod cannot use up the node's. */
  readonly rulesPerPod: number;
  readonly rulesPerNode: number;
  readonly rangesPerNode: number;
}

export const LIMITS: Limits = { rulesPerPod: 10_000, rulesPerNode: 50_000, rangesPerNode: 200_000 };

/**
 * A Budget bounds the rules and address ranges that policies may put into the kernel. What pods share is counted
 * once.
 */
export class Budget {
  readonly #limits: Limits;
  readonly #paidGrants = new Set<Grant>();
  readonly #paidLists = new Set<readonly Grant[]>();
  readonly #paidSets = new Set<AddressSet>();
  #rules = 0;
  #ranges = 0;

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  /** Returns the limit that these grants would exceed, and then charges nothing. */
  charge(grants: readonly Grant[]): string | undefined {
    if (this.#paidLists.has(grants)) return undefined;
    const { rulesPerPod, rulesPerNode, rangesPerNode } = this.#limits;
    if (countRules(grants) > rulesPerPod) return `its policies make more than ${rulesPerPod} rules`;

    const unpaid = grants.filter((grant) => !this.#paidGrants.has(grant));
    // Each grant in a list takes one more rule, which jumps to it.
    const rules = this.#rules + countRules(unpaid) + grants.length;
    if (rules > rulesPerNode) return `the policies of the node's pods make more than ${rulesPerNode} rules`;

    const sets = new Set(unpaid.flatMap(setsOf)).difference(this.#paidSets);
    const ranges = sets.values().reduce((sum, it) => sum + it.ranges[4].length + it.ranges[6].length, 0);
    if (this.#ranges + ranges > rangesPerNode)
      return `the policies of the node's pods name more than ${rangesPerNode} address ranges`;

    this.#rules = rules;
    this.#ranges += ranges;
    this.#paidLists.add(grants);
    for (const grant of unpaid) this.#paidGrants.add(grant);
    for (const set of sets) this.#paidSets.add(set);
    return undefined;
  }
}

function countRules(grants: readonly Grant[]): number {
  return grants.reduce((sum, { allowances }) => sum + allowances.length, 0);
}

function setsOf({ allowances }: Grant): AddressSet[] {
  return allowances.flatMap(({ peers, listeners }) => [peers, listeners].filter((set) => set !== undefined));
}
