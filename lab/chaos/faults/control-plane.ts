/** Kubernetes goes away. Its processes are frozen, so calls hang, which is harder to bear than a refusal. */

import { pause, waitFor } from "../../../process/wait.ts";
import { formatDuration } from "../../support/progress.ts";
import { NODES } from "../cast.ts";
import { PATIENCE, type Stage } from "../stage.ts";
import { type Fault, withNoRestart } from "./fault.ts";
import { awaitRestart } from "./processes.ts";

async function whileFrozen(
  { lab, cluster }: Stage,
  daemon: string,
  action: () => Promise<void>,
): Promise<void> {
  const node = lab.host(NODES.a);
  node.signalDaemon(daemon, "SIGSTOP");
  try {
    await action();
  } finally {
    node.signalDaemon(daemon, "SIGCONT");
  }
  await waitFor("the API server", () => cluster.kubectl(["get", "--raw=/readyz"]), PATIENCE);
}

export const CONTROL_PLANE_FAULTS: readonly Fault[] = [
  {
    name: "api-server-away",
    async inflict({ stage, outageMs }) {
      const agents = await stage.components.pods(["agent"], NODES.b);
      const outage = async (): Promise<void> => {
        await whileFrozen(stage, "kube-apiserver", async () => {
          await pause(outageMs / 2);
          await stage.components.kill(agents);
          await pause(outageMs / 2);
        });
        await awaitRestart(stage, agents);
      };
      await withNoRestart(
        stage,
        outage,
        agents.map(({ metadata }) => metadata.name),
      );
      return [`for ${formatDuration(outageMs)}`, "an agent killed halfway", "no other exit"];
    },
  },
  {
    name: "etcd-away",
    async inflict({ stage, outageMs }) {
      await withNoRestart(stage, () => whileFrozen(stage, "etcd", () => pause(outageMs)));
      return [`for ${formatDuration(outageMs)}`, "no exit"];
    },
  },
];
