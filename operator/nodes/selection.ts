/** These functions say whether a link selects a node, and whether a pod could be scheduled there. */
import type { AeroLink, Node } from "../../api/kinds.ts";
import type { Toleration } from "../../api/resources/aero-link.ts";
import { hasLabels } from "../../kube/resources/selectors.ts";

export const OS_LABEL = "kubernetes.io/os";

export const NETWORK_UNAVAILABLE = "NetworkUnavailable";

const CORDON_TAINT = { key: "node.kubernetes.io/unschedulable", effect: "NoSchedule" };

function isLinux({ metadata }: Node): boolean {
  return (metadata.labels?.[OS_LABEL] ?? "linux") === "linux";
}

export function isSelected(node: Node, link: AeroLink): boolean {
  return isLinux(node) && hasLabels(node.metadata.labels, link.spec.nodeSelector);
}

export function isUnreachable({ spec }: Node): boolean {
  return spec?.taints?.some(({ key }) => key === "node.kubernetes.io/unreachable") ?? false;
}

/** Whether the scheduler would put a new pod with these tolerations on the node. */
export function admits({ spec }: Node, tolerations: readonly Toleration[]): boolean {
  const taints: { key: string; effect: string; value?: string }[] = [
    ...(spec?.taints ?? []),
    ...(spec?.unschedulable ? [CORDON_TAINT] : []),
  ];
  return taints.every(
    (taint) =>
      taint.effect === "PreferNoSchedule" ||
      tolerations.some(
        ({ key, operator, value = "", effect = taint.effect }) =>
          effect === taint.effect &&
          (!key || key === taint.key) &&
          (operator === "Exists" || value === (taint.value ?? "")),
      ),
  );
}
