/**
 * The compiler turns NetworkPolicies into what each of the node's pods may send and receive. It is a pure function.
 * No text from the cluster is in the rules it gives.
 */
import type { LabelSelector } from "../../../api/fields/common.ts";
import type { NetworkPolicy, Peer, Port } from "../../../api/upstream/network-policy.ts";
import { matchesSelector } from "../../../kube/resources/selectors.ts";
import { digest } from "../../protocol/names.ts";
import {
  type Allowance,
  type CompilerInput,
  DIRECTIONS,
  type Direction,
  type Grant,
  type Isolation,
  type Range,
} from "../model.ts";
import { isEmptySelector } from "../source/label-query.ts";
import { Budget, LIMITS, type Limits } from "./budget.ts";
import { Directory, remember } from "./directory.ts";
import { merge } from "./ranges.ts";

interface Rule {
  readonly peers: readonly Peer[];
  readonly ports: readonly Port[];
}

/** One direction of the policies that have the same namespace and `podSelector`. */
interface Group {
  readonly key: string;
  readonly direction: Direction;
  readonly namespace: string;
  readonly selector: LabelSelector;
  readonly names: string[];
  readonly rules: Rule[];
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
  const byNamespace = Map.groupBy(groupsOf(input.policies), ({ namespace }) => namespace);
  const grants = new Grants(new Directory(input));
  const budget = new Budget(limits);
  return input.local.flatMap(({ veth, pod, facts, prefixes }) => {
    // A pod whose labels are unknown is isolated by every policy that might select it.
    const selecting = (byNamespace.get(pod.namespace) ?? []).filter(
      ({ selector }) => !facts || matchesSelector(facts.labels, selector),
    );
    return DIRECTIONS.flatMap((direction) => {
      const isolating = selecting.filter((group) => group.direction === direction);
      if (isolating.length === 0) return [];
      const granted = grants.of(
        facts ? isolating : isolating.filter(({ selector }) => isEmptySelector(selector)),
      );
      const fault = budget.charge(granted);
      const policies = isolating.map(({ names }) => names);
      return { veth, pod, prefixes, direction, grants: fault ? [] : granted, policies, fault };
    });
  });
}

export function groupsOf(policies: readonly NetworkPolicy[]): Iterable<Group> {
  const groups = new Map<string, Group>();
  for (const { metadata, spec } of policies) {
    const { namespace = "" } = metadata;
    const selector = spec.podSelector ?? {};
    for (const direction of DIRECTIONS.filter((it) => spec.policyTypes.includes(POLICY_TYPES[it]))) {
      const key = JSON.stringify([direction, namespace, selector]);
      const group = remember(groups, key, () => ({
        key,
        direction,
        namespace,
        selector,
        names: [],
        rules: [],
      }));
      group.names.push(metadata.name);
      for (const rule of rulesOf(spec, direction)) group.rules.push(rule);
    }
  }
  return groups.values();
}

/** Compiles a group when the first pod needs it. Pods with the same groups get the same array. */
class Grants {
  readonly #directory: Directory;
  readonly #compiled = new Map<Group, Grant>();
  readonly #lists = new Map<string, Grant[]>();

  constructor(directory: Directory) {
    this.#directory = directory;
  }

  of(groups: readonly Group[]): readonly Grant[] {
    const grants = groups
      .map((group) => remember(this.#compiled, group, () => this.#grant(group)))
      .filter(({ allowances }) => allowances.length > 0);
    return remember(this.#lists, grants.map(({ id }) => id).join(), () => grants);
  }

  #grant({ key, direction, namespace, rules }: Group): Grant {
    const allowances = rules.flatMap((rule) => {
      const peers = rule.peers.length > 0 ? this.#directory.peers(namespace, rule.peers) : undefined;
      if (peers && peers.ranges[4].length + peers.ranges[6].length === 0) return [];
      return this.#services(rule.ports, direction).map((service) => ({ peers, ...service }));
    });
    return { id: digest(key), allowances };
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

function rulesOf(spec: NetworkPolicy["spec"], direction: Direction): Rule[] {
  if (direction === "egress")
    return (spec.egress ?? []).map(({ to = [], ports = [] }) => ({ peers: to, ports }));
  return (spec.ingress ?? []).map(({ from = [], ports = [] }) => ({ peers: from, ports }));
}

function numberedRange({ port, endPort }: Port): Range[] {
  if (typeof port === "string") return [];
  return [port === undefined ? EVERY_PORT : [BigInt(port), BigInt(endPort ?? port)]];
}
