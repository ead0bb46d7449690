/**
 * These functions work out which namespaces, pods and leases the policies of a node's own pods name. They do no
 * I/O.
 */
import type { LabelSelector } from "../../../api/fields/common.ts";
import type { NetworkPolicy, Peer } from "../../../api/upstream/network-policy.ts";
import { matchesSelector } from "../../../kube/resources/selectors.ts";
import { groupsOf } from "../compiler/compile.ts";
import type { Labels } from "../model.ts";
import { indexLabelOf, isEmptySelector, queryFor } from "./label-query.ts";
import type { LeaseRecord, NamespaceRecord, PodRecord } from "./readers.ts";
import type { Scope } from "./scope.ts";
import { MAX_WATCHES } from "./scoped-cache.ts";

/** Some pods that a rule names. */
export interface Need {
  /** A namespace's name, or a selector of namespaces. Unset: every namespace. */
  readonly namespaces?: string | LabelSelector;
  readonly pods: LabelSelector;
  /** If set, only the pods that have a port of this name. */
  readonly portName?: string;
}

export interface PodScope extends Scope<PodRecord> {
  /** Whether it is likely to hold a large part of the cluster's pods. */
  readonly isBroad: boolean;
}

interface LocalPod {
  readonly namespace: string;
  readonly labels?: Labels;
}

export function needsOf(policies: readonly NetworkPolicy[], local: readonly LocalPod[]): Need[] {
  const podsIn = Map.groupBy(local, ({ namespace }) => namespace);
  const needs = [...groupsOf(policies)].flatMap(({ namespace, selector, direction, rules }) => {
    if (!podsIn.get(namespace)?.some(({ labels }) => matchesSelector(labels, selector))) return [];
    return rules.flatMap(({ peers, ports }) => {
      // The destination gives a port's name its number, and this rule's destination can be any pod.
      const anyDestination = direction === "egress" && (peers.length === 0 || peers.some((it) => it.ipBlock));
      const listeners = (anyDestination ? ports : []).flatMap(({ port }): Need[] =>
        typeof port === "string" ? [{ pods: {}, portName: port }] : [],
      );
      return [...peers.flatMap((peer) => needOf(namespace, peer)), ...listeners];
    });
  });
  return distinct(needs);
}

/** One scope for all the selectors, so that a namespace's new labels arrive as one change. */
export function namespaceScopeOf(needs: readonly Need[]): Scope<NamespaceRecord> | undefined {
  const selectors = distinct(
    needs.flatMap(({ namespaces }) => (typeof namespaces === "object" ? namespaces : [])),
  );
  if (selectors.length === 0) return undefined;
  return {
    key: JSON.stringify(selectors),
    labelSelector: queryFor(selectors),
    keeps: ({ labels }) => selectors.some((selector) => matchesSelector(labels, selector)),
  };
}

export function podScopesOf(needs: readonly Need[], namespaces: readonly NamespaceRecord[]): PodScope[] {
  const placed = needs.flatMap((need) =>
    placesOf(need, namespaces).map((namespace) => ({ namespace, pods: need.pods, portName: need.portName })),
  );
  const groups = Map.groupBy(distinct(placed), ({ namespace, pods }) => `${namespace}/${indexLabelOf(pods)}`);
  return Array.from(groups.values(), (group): PodScope => {
    const namespace = group[0]?.namespace;
    return {
      key: JSON.stringify(group),
      namespace,
      labelSelector: queryFor(group.map(({ pods }) => pods)),
      isBroad:
        namespace === undefined && group.some(({ pods, portName }) => isEmptySelector(pods) && !portName),
      keeps: ({ labels, ports }) =>
        group.some(
          ({ pods, portName }) =>
            matchesSelector(labels, pods) && (!portName || ports.some(({ name }) => name === portName)),
        ),
    };
  });
}

/**
 * A lease does not have its pod's labels, so leases are followed by namespace. A namespace that a scope names
 * is followed before it has any such pod, so that the first one's lease arrives as soon as it is written.
 */
export function leaseScopesOf(
  scopes: readonly PodScope[],
  podsIn: (scope: PodScope) => readonly PodRecord[],
): Scope<LeaseRecord>[] {
  if (scopes.some(({ isBroad }) => isBroad)) return [{ key: "*" }];
  const namespaces = new Set(
    scopes.flatMap((scope) => scope.namespace ?? podsIn(scope).map(({ namespace }) => namespace)),
  );
  return Array.from(namespaces, (namespace) => ({ key: namespace, namespace }));
}

function needOf(home: string, { ipBlock, podSelector, namespaceSelector }: Peer): Need[] {
  if (ipBlock || (!podSelector && !namespaceSelector)) return [];
  return [{ namespaces: namespaceSelector ?? home, pods: podSelector ?? {} }];
}

/** The namespaces in which to look for a need's pods. `undefined` stands for all of them at once. */
function placesOf({ namespaces, pods }: Need, known: readonly NamespaceRecord[]): (string | undefined)[] {
  if (typeof namespaces !== "object") return [namespaces];
  if (isEmptySelector(namespaces)) return [undefined];
  const selected = known.filter(({ labels }) => matchesSelector(labels, namespaces));
  // Across many namespaces, one watch by the pods' label costs less than one for each.
  if (selected.length > MAX_WATCHES && indexLabelOf(pods)) return [undefined];
  return selected.map(({ name }) => name);
}

/** Sorted too, so that a scope's key does not depend on the order of the policies. */
function distinct<T>(items: readonly T[]): T[] {
  const byText = new Map(items.map((item) => [JSON.stringify(item), item]));
  return [...byText].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, item]) => item);
}
