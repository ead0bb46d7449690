/** Aerolink's own processes die. */

import type { AeroClient, AeroPrefix, Pod } from "../../../api/kinds.ts";
import { isReady } from "../../../kube/resources/conditions.ts";
import { pause, waitFor } from "../../../process/wait.ts";
import { formatDuration } from "../../support/progress.ts";
import { INFRA_NODES, NODES, WORKERS } from "../testbed/placement.ts";
import { PATIENCE, type Testbed } from "../testbed/testbed.ts";
import type { Fault } from "./fault.ts";

/** Just long enough for every entry that a Server or Relay refreshes to expire. */
const INFRA_AWAY_MS = 60_000;

/** The node of the Server that `c`'s node uses first, for the relayed flow and for new pods. */
export async function busyInfraNode({ cluster, lab }: Testbed): Promise<string> {
  const [client] = await cluster.list<AeroClient>("aeroclients", `--field-selector=spec.node=${NODES.c}`);
  const address = client?.status?.servers?.[0]?.address;
  return INFRA_NODES.find((node) => address?.startsWith(`${lab.address(node)}:`)) ?? INFRA_NODES[0];
}

/** Until the API server shows the new containers, the killed pods still look Ready. */
export async function awaitRestart({ components }: Testbed, pods: readonly Pod[]): Promise<void> {
  const dead = pods.map(({ status }) => status?.containerStatuses?.[0]?.containerID ?? "");
  const areReplaced = async (): Promise<boolean> =>
    !(await components.containers()).some((container) => dead.some((id) => container.endsWith(id)));
  await waitFor("the containers to be restarted", areReplaced, PATIENCE);
}

function infraKilled(role: "server" | "relay"): Fault {
  return {
    name: `${role}-killed`,
    mayLose: ["relayed"],
    async inject({ testbed }) {
      const pods = await testbed.components.pods([role], await busyInfraNode(testbed));
      await testbed.components.kill(pods);
      const attached = await testbed.timeAttach();
      await testbed.components.remove(pods);
      return [attached];
    },
  };
}

export const PROCESS_FAULTS: readonly Fault[] = [
  {
    name: "agents-killed",
    async inject({ testbed, random }) {
      const pods = await testbed.components.pods(["agent"], random.pick(WORKERS));
      await testbed.components.kill(pods);
      await awaitRestart(testbed, pods);
      await testbed.settle();
      await testbed.components.remove(await testbed.components.pods(["agent"]));
      return ["one by SIGKILL, then all five at once by SIGTERM"];
    },
  },
  {
    name: "agent-down",
    async inject({ testbed, outageMs }) {
      await testbed.components.stopAgent(NODES.b);
      await pause(outageMs);
      await testbed.components.place();
      return [`for ${formatDuration(outageMs)}`];
    },
  },
  infraKilled("server"),
  infraKilled("relay"),
  {
    name: "all-members-killed",
    mayLose: ["relayed"],
    async inject({ testbed: { components }, outageMs }) {
      const awayMs = Math.min(outageMs, INFRA_AWAY_MS);
      const pods = await components.pods(["server", "relay"]);
      await components.kill(pods);
      await components.bar("infra", INFRA_NODES);
      await components.remove(pods);
      await pause(awayMs);
      await components.place();
      return [`for ${formatDuration(awayMs)}`];
    },
  },
  {
    name: "operator-killed",
    async inject({ testbed: { cluster, components }, random }) {
      const killDuring = async (change: () => Promise<unknown>): Promise<void> => {
        const pods = await waitFor("the operator", async () => {
          const found = await components.pods(["operator"]);
          return found.length === 1 && found.every(isReady) && found;
        });
        await Promise.all([change(), pause(random.below(300)).then(() => components.kill(pods))]);
        await components.remove(pods);
      };
      const spec = {
        link: "default",
        cidr: "10.250.0.0/24",
        namespaceSelector: { matchLabels: { team: "none" } },
      };
      const prefix = {
        apiVersion: "aerolink.dev/v1alpha1",
        kind: "AeroPrefix",
        metadata: { name: "extra" },
        spec,
      };
      await killDuring(() => cluster.apply(prefix));
      await waitFor(
        "the new prefix",
        async () => isReady(await cluster.get<AeroPrefix>("aeroprefix", "extra")),
        PATIENCE,
      );
      await killDuring(() => cluster.kubectl(["delete", "aeroprefix", "extra", "--wait=false"]));
      await cluster.kubectl(["wait", "--for=delete", "aeroprefix/extra", "--timeout=120s"]);
      return ["as a prefix is added, and as it is deleted"];
    },
  },
];
