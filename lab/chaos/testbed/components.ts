/** `Components` finds Aerolink's own pods in one cluster, kills them, and keeps them from being scheduled. */
import type { Pod } from "../../../api/kinds.ts";
import { settleAll } from "../../../process/attempts.ts";
import { waitFor } from "../../../process/wait.ts";
import { IN_NAMESPACE } from "../../install.ts";
import type { Cluster } from "../../kubernetes/cluster.ts";
import { killContainer, peakMemoryMib } from "../../kubernetes/node.ts";
import { Sandbox } from "../../machine/sandbox.ts";
import { type Component, podsOf } from "../../probes/components.ts";
import { PLACEMENT } from "./placement.ts";

export class Components {
  readonly #cluster: Cluster;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Gives each node the labels by which its components are placed. */
  async place(among: readonly string[] = this.#cluster.nodes): Promise<void> {
    for (const { label, nodes } of Object.values(PLACEMENT)) {
      const own = nodes.filter((node) => among.includes(node));
      if (own.length > 0)
        await this.#cluster.kubectl(["label", "--overwrite", "nodes", ...own, `${label}=yes`]);
    }
  }

  /** Until `place`, no new pod of that kind starts there. */
  async bar(kind: keyof typeof PLACEMENT, nodes: readonly string[]): Promise<void> {
    await this.#cluster.kubectl(["label", "nodes", ...nodes, `${PLACEMENT[kind].label}-`]);
  }

  pods(components: readonly Component[], node?: string): Promise<Pod[]> {
    return podsOf(this.#cluster, components, node);
  }

  /** Needs no API server. The kubelet starts them again, after a delay that doubles each time. */
  async kill(pods: readonly Pod[]): Promise<void> {
    if (pods.length === 0) throw new Error("There is no pod to kill");
    await settleAll(pods.map((pod) => killContainer(...containerOf(pod))));
  }

  /** Returns once they have gone. Unlike after `kill`, the new pods start with no back-off. */
  async remove(pods: readonly Pod[]): Promise<void> {
    const names = pods.map(({ metadata }) => metadata.name);
    await this.#cluster.kubectl(["delete", "pods", IN_NAMESPACE, "--ignore-not-found", ...names]);
  }

  async stopAgent(node: string): Promise<void> {
    await this.bar("agent", [node]);
    await waitFor(`the agent of ${node} to go`, async () => (await this.pods(["agent"], node)).length === 0);
  }

  /** Changes when any of them is restarted. */
  async containers(): Promise<string[]> {
    return (await this.pods(["agent", "operator", "server", "relay"])).map(
      (pod) => `${pod.metadata.name} ${pod.status?.containerStatuses?.[0]?.containerID}`,
    );
  }

  async peakMemoryMib(component: Component, node: string): Promise<number> {
    const pods = await this.pods([component], node);
    return Math.max(...(await settleAll(pods.map((pod) => peakMemoryMib(...containerOf(pod))))));
  }
}

function containerOf({ spec, status }: Pod): [node: Sandbox, id: string] {
  const id = status?.containerStatuses?.[0]?.containerID ?? "";
  return [new Sandbox(spec?.nodeName ?? ""), id.replace("containerd://", "")];
}
