/** Whole nodes are lost. Each has a Server and a Relay. */
import type { AeroLease } from "../../../api/kinds.ts";
import { ANNOTATIONS } from "../../../api/names.ts";
import { pause, waitFor } from "../../../process/wait.ts";
import { Workspace } from "../../fixtures/pods.ts";
import { powerOff, powerOn } from "../../kubernetes/power.ts";
import { startEcho, streamThrough } from "../../probes/gap.ts";
import { ping } from "../../probes/traffic.ts";
import { NODES } from "../testbed/placement.ts";
import { PATIENCE, type Testbed } from "../testbed/testbed.ts";
import type { Fault } from "./fault.ts";
import { awaitRestart, busyInfraNode } from "./processes.ts";

const CUT_OFF_MS = 8_000;
const FORCE = ["--force", "--grace-period=0"];

async function awaitNoLease({ cluster }: Testbed, field: string): Promise<void> {
  const areGone = async (): Promise<boolean> =>
    (await cluster.list<AeroLease>("aeroleases", `--field-selector=${field}`)).length === 0;
  await waitFor(`the leases with ${field} to go`, areGone, PATIENCE);
}

async function comeBack(testbed: Testbed, node: string): Promise<void> {
  await powerOn(testbed.lab, node);
  await waitFor(`${node} to register`, () => testbed.components.place().then(() => true));
}

/** Gives a prefix to a new pod, by a claim for that very prefix. */
async function claimFor(space: Workspace, prefixes: readonly string[]): ReturnType<Workspace["startPods"]> {
  const metadata = { name: "heir", namespace: space.name };
  await space.cluster.apply({
    apiVersion: "aerolink.dev/v1alpha1",
    kind: "AeroClaim",
    metadata,
    spec: { prefixes },
  });
  return space.startPods(
    [{ name: "heir", node: NODES.b, annotations: { [ANNOTATIONS.claim]: "heir" } }],
    PATIENCE,
  );
}

export const NODE_FAULTS: readonly Fault[] = [
  {
    name: "member-node-cut-off",
    mayLose: ["relayed"],
    async inject({ testbed }) {
      const heal = await testbed.wires.silence(await busyInfraNode(testbed), "eth0");
      const [attached] = await Promise.all([testbed.timeAttach(), pause(CUT_OFF_MS)]);
      await heal();
      return [attached];
    },
  },
  {
    name: "node-rebooted",
    mayLose: ["relayed"],
    async inject({ testbed }) {
      const node = await busyInfraNode(testbed);
      await testbed.shortLived.startPods([{ name: "doomed", node }]);
      const running = await testbed.components.pods(["agent", "server", "relay"], node);
      await powerOff(testbed.lab, node);
      await testbed.shortLived.kubectl(["delete", "pod", "doomed", ...FORCE]);
      await comeBack(testbed, node);
      await awaitRestart(testbed, running);
      await awaitNoLease(testbed, "spec.pod.name=doomed");
      return ["its pod's prefixes came back with no DEL"];
    },
  },
  {
    name: "node-deleted",
    // With the agent of its backend's node down, the Service's flow is relayed too.
    mayLose: ["relayed", "service"],
    async inject({ testbed }) {
      const { lab, cluster, components, wires } = testbed;
      const node = await busyInfraNode(testbed);
      const space = await Workspace.createUnique(cluster, "succession");
      const [old] = await space.startPods([{ name: "old", node }]);
      const [address, from] = [old.address(6), await testbed.pods.a.network()];
      await using echoes = new AsyncDisposableStack();
      echoes.adopt(await startEcho(await old.network(), "old"), (echo) => void echo.stop());
      await ping(from, address, { count: 20 });

      await components.stopAgent(NODES.c);
      const reachUnderlay = await wires.silence(node, "eth0");
      const reachApi = await wires.silence(node, "mgmt0");
      await cluster.kubectl(["delete", "node", node]);
      // Kubernetes would do this too, after a minute.
      await cluster.kubectl([
        "delete",
        "pods",
        "--all-namespaces",
        `--field-selector=spec.nodeName=${node}`,
        ...FORCE,
      ]);
      await awaitNoLease(testbed, `spec.client=${node}`);
      await components.place([NODES.c]);
      for (const heir of await claimFor(space, old.prefixes))
        echoes.adopt(await startEcho(await heir.network(), "heir"), (echo) => void echo.stop());

      // The node knows nothing of all this, and its pod still runs.
      const { answeredBy } = await streamThrough(from, address, async () => {
        await reachUnderlay();
        await ping(await old.network(), testbed.pods.a.address(6), { count: 100, flags: ["-w", "3"] });
      });
      if (answeredBy.join() !== "heir")
        throw new Error(`The prefix was answered by ${answeredBy.join(", then ")}`);

      await reachApi();
      await powerOff(lab, node);
      await comeBack(testbed, node);
      await space.remove();
      return [
        "while cut off, and while another node's agent was down",
        "only its prefix's new holder answered",
      ];
    },
  },
];
