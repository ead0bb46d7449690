/** A real agent under NetworkPolicies, in a cluster of many namespaces and pods. */

import { PODS } from "../../../api/kinds.ts";
import { ApiClient } from "../../../kube/client/client.ts";
import { fromKubeconfig } from "../../../kube/kubeconfig/kubeconfig.ts";
import { isReady } from "../../../kube/resources/conditions.ts";
import { waitFor } from "../../../process/wait.ts";
import { Metrics } from "../../probes/metrics.ts";
import { LabProcess } from "../../probes/processes.ts";
import { pauseControllers } from "../../scale/site.ts";
import { measureTenants, type Subject } from "../../scale/tenants.ts";
import type { BenchCase, Figure } from "../case.ts";

const SIZE = { namespaces: 500, podsPerNamespace: 100, localPods: 50, restMs: 45_000 };
const CALL_TIMEOUT_MS = 60_000;

export const benchCase: BenchCase = {
  summary: `an agent's memory with and without policies, among ${SIZE.namespaces * SIZE.podsPerNamespace} pods`,
  needs: {},
  spendsLab: true,
  async run(lab): Promise<Figure[]> {
    const { nodes, kubeconfig } = lab.cluster();
    const node = lab.host(nodes.at(-1) ?? "");
    const agent = LabProcess.find(node, ["aerolink", "agent"]);
    const connection = await fromKubeconfig({ kubeconfig }, process.cwd());
    const api = new ApiClient(connection, { manager: "aerolink-bench", timeoutMs: CALL_TIMEOUT_MS });
    const subject: Subject = {
      node: node.name,
      attached: ({ metadata }) =>
        waitFor(`a pod of ${metadata.namespace} to start`, async () => {
          const pod = await api.get(PODS, metadata);
          return pod && isReady(pod);
        }),
      residentMib: () => agent.residentMib,
      metrics: () => Metrics.scrape([node]),
    };
    pauseControllers(lab.host(nodes[0] ?? ""));
    return measureTenants(api, subject, SIZE).finally(() => api.close());
  },
};
