/** Which of Kubernetes' end-to-end tests Aerolink answers for. */

/**
 * A test belongs to the first group whose mark is in its name. `size` is how many the pinned release has: a
 * selection that drifts from this is an error, not a shorter run.
 */
const GROUPS = {
  // Runs only when asked for: the slow granular checks, and policies that name SCTP but send none.
  extra: { size: 4, mark: /Granular Checks.*\[Slow\]|SCTP.*\[Feature:NetworkPolicy\]/ },
  conformance: { size: 47, mark: /\[Conformance\]/ },
  "dual-stack": { size: 22, mark: /\[Feature:IPv6DualStack\]/ },
  granular: { size: 15, mark: / Networking Granular Checks/ },
  policy: { size: 44, mark: /\[Feature:NetworkPolicy\]/ },
  services: { size: 31, mark: /^\[sig-network\] Services / },
  conntrack: { size: 7, mark: /^\[sig-network\] Conntrack / },
} as const;

export type GroupName = keyof typeof GROUPS;
export const GROUP_NAMES = Object.keys(GROUPS) as GroupName[];

const OURS = /^\[sig-network\] /;
/** Tests that need what the lab lacks. */
const BEYOND_THE_LAB = [
  // A kernel with SCTP, as a module for the second.
  /\[Feature:SCTPConnectivity\]/,
  /Services should allow creating a basic SCTP service/,
  // kube-proxy and the API server as pods, which the tests delete.
  /Services should work after restarting/,
  // A kubelet that limits pods' ephemeral storage.
  /Services should be rejected for evicted pods/,
  // Pods routed on the underlay: it wants a node to reach another's pod from its underlay address.
  /Services should implement NodePort and HealthCheckNodePort correctly/,
];

export interface Selection {
  readonly groups: readonly GroupName[];
  /** Of the groups' tests, only those whose names match one of these. Empty: all. */
  readonly focus: readonly RegExp[];
}

export function defaultGroups(isDualStack: boolean): GroupName[] {
  return GROUP_NAMES.filter((group) => group !== "extra" && (isDualStack || group !== "dual-stack"));
}

/** Picks from the full names of all of upstream's tests. */
export function select(names: readonly string[], { groups, focus }: Selection): string[] {
  const candidates = names.filter((name) => OURS.test(name) && !BEYOND_THE_LAB.some((it) => it.test(name)));
  const grouped = [...new Set(groups)].flatMap((group) => {
    const found = candidates.filter((name) => groupOf(name) === group);
    const { size } = GROUPS[group];
    if (found.length !== size) {
      throw new Error(`The group ${group} should have ${size} tests, but Kubernetes lists ${found.length}`);
    }
    return found;
  });
  const idle = focus.find((pattern) => !grouped.some((name) => pattern.test(name)));
  if (idle) throw new Error(`No test of ${groups.join(", ")} matches ${idle}`);
  return grouped.filter((name) => focus.length === 0 || focus.some((pattern) => pattern.test(name)));
}

function groupOf(name: string): GroupName | undefined {
  return GROUP_NAMES.find((group) => GROUPS[group].mark.test(name));
}
