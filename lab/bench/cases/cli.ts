/** How long `aeroctl`'s commands take from start to exit, in the lab's own cluster and then in a large one. */
import { ApiClient } from "../../../kube/client/client.ts";
import { fromKubeconfig } from "../../../kube/kubeconfig/kubeconfig.ts";
import { waitFor } from "../../../process/wait.ts";
import { aeroctl } from "../../fixtures/hosts.ts";
import { Workspace } from "../../fixtures/pods.ts";
import { NAMESPACE } from "../../install.ts";
import type { Cluster } from "../../kubernetes/cluster.ts";
import { podsOf } from "../../probes/components.ts";
import { pauseControllers } from "../../scale/site.ts";
import { step } from "../../support/progress.ts";
import { attempt } from "../../support/run.ts";
import { type BenchCase, byKey, type Figure, interleave } from "../case.ts";
import { addCopiesOfNode, PODS_PER_NODE } from "../large-cluster.ts";
import { startPair } from "../variants.ts";

const NODES = { small: 3, large: Number(process.env.AEROLINK_SCALE_NODES ?? 1_000), most: 5_000 };
const CALL_TIMEOUT_MS = 60_000;

/** What to type, and what the answer must hold. */
type Invocation = readonly [args: readonly string[], answer: RegExp];

export const benchCase: BenchCase = {
  summary: `aeroctl's commands at ${NODES.small} nodes and at ${NODES.large}, with ${PODS_PER_NODE} pods each`,
  needs: { nodes: NODES.small },
  spendsLab: true,
  async run(lab, rounds): Promise<Figure[]> {
    if (!Number.isInteger(NODES.large) || NODES.large <= NODES.small || NODES.large > NODES.most)
      throw new RangeError(
        `AEROLINK_SCALE_NODES must be a whole number from ${NODES.small + 1} to ${NODES.most}`,
      );
    const cluster = lab.cluster();
    const [first = ""] = cluster.nodes;
    const workspace = await Workspace.createUnique(cluster, "bench");
    await startPair(workspace);
    await cluster.kubectl([
      "scale",
      "deployment/aerolink-operator",
      "--replicas=0",
      `--namespace=${NAMESPACE}`,
    ]);
    await waitFor("the operator to stop", async () => (await podsOf(cluster, ["operator"])).length === 0);
    pauseControllers(lab.host(first));

    const own = `--namespace=${workspace.name}`;
    const invocations: Record<string, Invocation> = {
      status: [["status"], /^default +yes/m],
      path: [["path", "sender", "receiver", own], /Nothing in this cluster stops it/],
      "leases, of one namespace": [["leases", own], /\/receiver /],
      "leases, of all": [["leases", "-A"], /\/receiver /],
      // The copies have no agent that could answer.
      [`doctor, on ${NODES.small} nodes`]: [["doctor", ...cluster.nodes], /^ok +Ports/m],
    };
    const takes = byKey(
      Object.keys(invocations),
      (name) => () => secondsOf(cluster, invocations[name] as Invocation),
    );
    const small = await step(`Timing at ${NODES.small} nodes`, () => interleave(rounds, takes));
    const connection = await fromKubeconfig({ kubeconfig: cluster.kubeconfig }, process.cwd());
    const api = new ApiClient(connection, { manager: "aerolink-bench", timeoutMs: CALL_TIMEOUT_MS });
    const fill = (): Promise<void> => addCopiesOfNode(api, first, NODES.large - NODES.small);
    await step(`Making it ${NODES.large} nodes`, fill).finally(() => api.close());
    const large = await step(`Timing at ${NODES.large} nodes`, () => interleave(rounds, takes));
    return Object.entries(large).map(([name, samples]) => ({
      name: `aeroctl ${name}, at ${NODES.large} nodes`,
      unit: "s",
      samples,
      baseline: { name: `${NODES.small} nodes`, samples: small[name] ?? [] },
    }));
  },
};

/** The exit code does not count, since `status` and `doctor` fail for want of an operator. */
async function secondsOf({ kubeconfig }: Cluster, [args, answer]: Invocation): Promise<number> {
  const began = performance.now();
  const { stdout, stderr } = await attempt(aeroctl(args), { env: { KUBECONFIG: kubeconfig } });
  if (!answer.test(stdout)) throw new Error(`aeroctl ${args.join(" ")} said: ${stdout}${stderr}`);
  return (performance.now() - began) / 1000;
}
