import { isReady } from "../../../kube/resources/conditions.ts";
import { pause, waitFor } from "../../../process/wait.ts";
import { Components } from "../../chaos/testbed/components.ts";
import { Workspace } from "../../fixtures/pods.ts";
import type { Cluster } from "../../kubernetes/cluster.ts";
import { LabProcess } from "../../probes/processes.ts";
import { step } from "../../support/progress.ts";
import type { BenchCase, Figure } from "../case.ts";

const PODS = 110;
/** Long enough for V8 to compile the code that the start made hot, and to give back the memory that the start took. */
const REST_MS = 45_000;
const WINDOWS = { count: 3, seconds: 15 };

export const benchCase: BenchCase = {
  summary: `an agent's memory and CPU, with no pods and with ${PODS}`,
  needs: {},
  async run(lab): Promise<Figure[]> {
    const node = lab.cluster().nodes.at(-1) ?? "";
    await restartAgent(lab.cluster(), node);
    const agent = LabProcess.find(lab.host(node), ["aerolink", "agent"]);
    const idle = await observe(agent, "idle", { memory: "≤ 110", cpu: "≤ 0.5" });
    const workspace = await Workspace.createUnique(lab.cluster(), "bench");
    try {
      const plans = Array.from({ length: PODS }, (_, index) => ({ name: `pod-${index}`, node }));
      await step(`Starting ${PODS} pods`, () =>
        workspace.startPods(plans, { timeoutMs: 300_000, intervalMs: 2_000 }),
      );
      return [...idle, ...(await observe(agent, `with ${PODS} pods`, { memory: "≤ 140" }))];
    } finally {
      await workspace.remove();
    }
  },
};

/** An agent that takes over from another has more to do than the first, and is what a cluster runs for most of its life. */
async function restartAgent(cluster: Cluster, node: string): Promise<void> {
  const components = new Components(cluster);
  await components.remove(await components.pods(["agent"], node));
  await waitFor("a new agent", async () => (await components.pods(["agent"], node)).some(isReady));
}

function observe(
  agent: LabProcess,
  state: string,
  targets: { memory: string; cpu?: string },
): Promise<Figure[]> {
  return step(`Watching an agent ${state}`, async () => {
    await pause(REST_MS);
    const [memory, cpu]: [number[], number[]] = [[], []];
    for (let window = 0; window < WINDOWS.count; window++) {
      cpu.push(await agent.cpuPercent(WINDOWS.seconds));
      memory.push(agent.residentMib);
    }
    return [
      { name: `Agent memory, ${state}`, unit: "MiB", samples: memory, target: targets.memory },
      { name: `Agent CPU, ${state}`, unit: "% of a core", samples: cpu, target: targets.cpu },
    ];
  });
}
