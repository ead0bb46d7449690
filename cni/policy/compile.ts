/** The meaning of NetworkPolicy v1, as a pure function. No text from the cluster is in the rules it gives. */

import { keyOf } from "../../api/object.ts";
import { matchesSelector } from "../../api/selectors.ts";
import { digest } from "../protocol/names.ts";
import { Budget, LIMITS, type Limits } from "./budget.ts";
import { Directory, remember } from "./directory.ts";
import {
  type Allowance,
  type CompilerInput,
  DIRECTIONS,
  type Direction,
  type Grant,
  type Isolation,
  type PodFacts,
  type Range,
} from "./model.ts";
import type { NetworkPolicy, Peer, Port } from "./network-policy.ts";
import { merge } from "./ranges.ts";

interface Rule {
  readonly peers: readonly Peer[];
  readonly ports: readonly Port[];
}

const PROTOCOLS = new Map([
  ["TCP", 6],
  ["UDP", 17],
  ["SCTP", 132],
]);
const POLICY_TYPES = { ingress: "Ingress", egress: "Egress" } as const;
const EVERY_PORT: Range = [0n, 65_535n];

/** An interface that no policy selects is left out. */
export function compile(input: CompilerInput, limits: Limits = LIMITS): Isolation[] {
  const byNamespace = Map.groupBy(input.policies, ({ metadata }) => metadata.namespace);
  const grants = new Grants(new Directory(input));
  const budget = new Budget(limits);
  return input.local.flatMap(({ veth, pod, facts }) => {
    const selecting = (byNamespace.get(pod.namespace) ?? []).filter((policy) => maySelect(policy, facts));
    return DIRECTIONS.flatMap((direction) => {
      const isolating = selecting.filter(({ spec }) => spec.policyTypes.includes(POLICY_TYPES[direction]));
      if (isolating.length === 0) return [];
      const granted = grants.of(facts ? isolating : isolating.filter(selectsEveryPod), direction);
      const fault = budget.charge(granted);
      return { veth, pod, direction, grants: fault ? [] : granted, fault };
    });
  });
}

/** For a policy of the pod's namespace. A pod whose labels are unknown is isolated by every one. */
export function maySelect({ spec }: NetworkPolicy, facts: PodFacts | undefined): boolean {
  return !facts || matchesSelector(facts.labels, spec.podSelector);
}

function selectsEveryPod({ spec }: NetworkPolicy): boolean {
  const { matchLabels = {}, matchExpressions = [] } = spec.podSelector ?? {};
  return Object.keys(matchLabels).length + matchExpressions.length === 0;
}

/** Compiles a policy when the first pod needs it. Pods with the same policies get the same array. */
class Grants {
  readonly #directory: Directory;
  readonly #compiled: Record<Direction, Map<NetworkPolicy, Grant>> = {
    ingress: new Map(),
    egress: new Map(),
  };
  readonly #lists = new Map<string, Grant[]>();

  constructor(directory: Directory) {
    this.#directory = directory;
  }

  of(policies: readonly NetworkPolicy[], direction: Direction): readonly Grant[] {
    const grants = policies
      .map((policy) => remember(this.#compiled[direction], policy, () => this.#grant(policy, direction)))
      .filter(({ allowances }) => allowances.length > 0);
    return remember(this.#lists, grants.map(({ id }) => id).join(), () => grants);
  }

  #grant(policy: NetworkPolicy, direction: Direction): Grant {
    const { namespace = "" } = policy.metadata;
    const allowances = rulesOf(policy, direction).flatMap((rule) => {
      const peers = rule.peers.length > 0 ? this.#directory.peers(namespace, rule.peers) : undefined;
      if (peers && peers.ranges[4].length + peers.ranges[6].length === 0) return [];
      return this.#services(rule.ports, direction).map((service) => ({ peers, ...service }));
    });
    return { id: digest(direction, keyOf(policy.metadata)), allowances };
  }

  #services(ports: readonly Port[], direction: Direction): Allowance[] {
    if (ports.length === 0) return [{}];
    return [...Map.groupBy(ports, (it) => it.protocol ?? "TCP")].flatMap(([protocolName, entries]) => {
      const protocol = PROTOCOLS.get(protocolName);
      if (protocol === undefined) return [];
      const numbered = merge(entries.flatMap(numberedRange));
      const named = entries
        .flatMap(({ port }) =>
          typeof port === "string" ? this.#directory.listeners(direction, port, protocolName) : [],
        )
        .map(({ port, addresses }) => ({ protocol, ports: numberedRange({ port }), listeners: addresses }));
      return numbered.length > 0 ? [{ protocol, ports: numbered }, ...named] : named;
    });
  }
}

function rulesOf({ spec }: NetworkPolicy, direction: Direction): Rule[] {
  if (direction === "egress")
    return (spec.egress ?? []).map(({ to = [], ports = [] }) => ({ peers: to, ports }));
  return (spec.ingress ?? []).map(({ from = [], ports = [] }) => ({ peers: from, ports }));
}

function numberedRange({ port, endPort }: Port): Range[] {
  if (typeof port === "string") return [];
  return [port === undefined ? EVERY_PORT : [BigInt(port), BigInt(endPort ?? port)]];
}
