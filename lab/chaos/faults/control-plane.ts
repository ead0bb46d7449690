/** Kubernetes goes away. Its processes are frozen, so calls hang, which is harder to bear than a refusal. */

import { pause, waitFor } from "../../../process/wait.ts";
import { formatDuration } from "../../support/progress.ts";
import { NODES } from "../testbed/placement.ts";
import { PATIENCE, type Testbed } from "../testbed/testbed.ts";
import { type Fault, withNoRestart } from "./fault.ts";
import { awaitRestart } from "./processes.ts";

async function whileFrozen(
  { lab, cluster }: Testbed,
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
    async inject({ testbed, outageMs }) {
      const agents = await testbed.components.pods(["agent"], NODES.b);
      const outage = async (): Promise<void> => {
        await whileFrozen(testbed, "kube-apiserver", async () => {
          await pause(outageMs / 2);
          await testbed.components.kill(agents);
          await pause(outageMs / 2);
        });
        await awaitRestart(testbed, agents);
      };
      await withNoRestart(
        testbed,
        outage,
        agents.map(({ metadata }) => metadata.name),
      );
      return [`for ${formatDuration(outageMs)}`, "an agent killed halfway", "no other exit"];
    },
  },
  {
    name: "etcd-away",
    async inject({ testbed, outageMs }) {
      await withNoRestart(testbed, () => whileFrozen(testbed, "etcd", () => pause(outageMs)));
      return [`for ${formatDuration(outageMs)}`, "no exit"];
    },
  },
];
