import type { AeroLink } from "../../../api/kinds.ts";
import { DEFAULT_LINK, linkPorts } from "../../../api/names.ts";
import { isReady } from "../../../kube/resources/conditions.ts";
import { pause, waitFor } from "../../../process/wait.ts";
import { Components } from "../../chaos/testbed/components.ts";
import { Workspace } from "../../fixtures/pods.ts";
import type { Cluster } from "../../kubernetes/cluster.ts";
import { countControlBytes } from "../../probes/control-traffic.ts";
import { LabProcess } from "../../probes/processes.ts";
import { step } from "../../support/progress.ts";
import type { BenchCase, Figure } from "../case.ts";

const PODS = 110;
/** Long enough for V8 to compile the code that the start made hot, and to give back the memory that the start took. */
const REST_MS = 45_000;
const WINDOWS = { count: 3, seconds: 15 };

export const benchCase: BenchCase = {
  summary: `an agent's memory, CPU and control traffic, with no pods and with ${PODS}`,
  needs: {},
  async run(lab): Promise<Figure[]> {
    const { status } = await lab.cluster().get<AeroLink>("aerolink", DEFAULT_LINK);
    // Both of its Servers are then on other nodes, as they are for most agents.
    const node = lab.cluster().nodes.findLast((it) => !status?.servers?.some(({ node }) => node === it));
    if (!node) throw new Error("the case needs a node that runs no Server");
    await restartAgent(lab.cluster(), node);
    const agent = LabProcess.find(lab.host(node), ["aerolink", "agent"]);
    const countBytes = (): ReturnType<typeof countControlBytes> =>
      countControlBytes(lab.host(node), linkPorts(status?.port ?? 0));
    const idle = await observe(agent, countBytes, "idle", {
      memory: "≤ 110",
      cpu: "≤ 0.4",
      traffic: "≤ 1000",
    });
    const workspace = await Workspace.createUnique(lab.cluster(), "bench");
    try {
      const plans = Array.from({ length: PODS }, (_, index) => ({ name: `pod-${index}`, node }));
      await step(`Starting ${PODS} pods`, () =>
        workspace.startPods(plans, { timeoutMs: 300_000, intervalMs: 2_000 }),
      );
      return [...idle, ...(await observe(agent, countBytes, `with ${PODS} pods`, { memory: "≤ 140" }))];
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
  countBytes: () => ReturnType<typeof countControlBytes>,
  state: string,
  targets: { memory: string; cpu?: string; traffic?: string },
): Promise<Figure[]> {
  return step(`Watching an agent ${state}`, async () => {
    // Before the rest, since a new nftables table gives the agent work.
    const [controlBytes, began] = [await countBytes(), performance.now()];
    await pause(REST_MS);
    const [memory, cpu]: [number[], number[]] = [[], []];
    for (let window = 0; window < WINDOWS.count; window++) {
      cpu.push(await agent.cpuPercent(WINDOWS.seconds));
      memory.push(agent.residentMib);
    }
    const traffic = (await controlBytes()) / ((performance.now() - began) / 1000);
    return [
      { name: `Agent memory, ${state}`, unit: "MiB", samples: memory, target: targets.memory },
      { name: `Agent CPU, ${state}`, unit: "% of a core", samples: cpu, target: targets.cpu },
      {
        name: `Agent control traffic, ${state}`,
        unit: "bytes a second",
        samples: [traffic],
        target: targets.traffic,
      },
    ];
  });
}
