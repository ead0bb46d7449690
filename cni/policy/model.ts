/** These types are the policy compiler's input and output. */
import type { NetworkPolicy } from "../../api/upstream/network-policy.ts";
import type { PodIdentity } from "../../link/protocol/model.ts";
import type { Family, Prefix } from "../../link/wire/ip/address.ts";

export const DIRECTIONS = ["ingress", "egress"] as const;
export type Direction = (typeof DIRECTIONS)[number];
export type Labels = Readonly<Record<string, string>>;

export interface NamedPort {
  readonly name: string;
  readonly protocol: string;
  readonly port: number;
}

/** All that a policy can ask about a pod, but its addresses. */
export interface PodFacts {
  readonly labels: Labels;
  readonly ports: readonly NamedPort[];
}

/** Addresses that were delegated to a pod. */
export interface PodAddresses {
  readonly pod: PodIdentity;
  /** Unset if the API has no such pod: a lease can outlive its pod, or be seen before it. */
  readonly facts: PodFacts | undefined;
  readonly prefixes: readonly Prefix[];
}

export interface LocalInterface extends PodAddresses {
  /** The node's end. */
  readonly veth: string;
}

export interface CompilerInput {
  readonly policies: readonly NetworkPolicy[];
  /** Where the node's limits bite, the earlier ones win. */
  readonly local: readonly LocalInterface[];
  /** The pods of other nodes. Called only if a rule needs them. */
  remote(): readonly PodAddresses[];
  namespaceLabels(name: string): Labels | undefined;
}

/** Both ends are included. */
export type Range = readonly [first: bigint, last: bigint];

export interface AddressSet {
  /** Hex digits that stay the same while the addresses change. */
  readonly id: string;
  /** Sorted, and none touches another. */
  readonly ranges: Readonly<Record<Family, readonly Range[]>>;
}

/** Lets a packet pass that meets every condition that is set. */
export interface Allowance {
  /** Sources for ingress, destinations for egress. */
  readonly peers?: AddressSet;
  /** Destinations at which a named port has this allowance's number. */
  readonly listeners?: AddressSet;
  /** IANA's number. */
  readonly protocol?: number;
  readonly ports?: readonly Range[];
}

/** What the policies with one `podSelector` allow in one direction. The pods that they select share it. */
export interface Grant {
  readonly id: string;
  readonly allowances: readonly Allowance[];
}

/** In this direction, the interface carries only what one of the grants allows. */
export interface Isolation {
  readonly veth: string;
  readonly pod: PodIdentity;
  readonly prefixes: readonly Prefix[];
  readonly direction: Direction;
  readonly grants: readonly Grant[];
  /** The names of those that isolate it, a list for each `podSelector`. They are for people, and in no rule. */
  readonly policies: readonly (readonly string[])[];
  /** Why it has no grants, though its policies give some. */
  readonly fault?: string;
}
