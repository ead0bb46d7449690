/** A workload goes to another node and then to another cluster, with its address and an open TCP connection. */
import { type Demo, heading, print, showKubectl } from "../demo.ts";
import { type Place, RovingClaim } from "../fixtures/claims.ts";
import { peerClusters } from "../fixtures/peers.ts";
import { Workspace } from "../fixtures/pods.ts";
import { Workload } from "../fixtures/workload.ts";
import type { Lab } from "../lab.ts";
import { step } from "../support/progress.ts";

const NAMESPACE = "mobility";

export const demo: Demo = {
  summary: "a workload moves between nodes and between clusters, and its TCP connection goes on",
  needs: { clusters: 2, nodes: 2 },
  show,
};

async function show(lab: Lab): Promise<void> {
  const [here, there] = [lab.cluster("c1"), lab.cluster("c2")];
  await step("Peering c1 and c2", () => peerClusters(here, there));
  const [home, abroad] = [await Workspace.create(here, NAMESPACE), await Workspace.create(there, NAMESPACE)];
  const [client] = await home.startPods([{ name: "client", node: "c1-n1" }]);
  const claim = new RovingClaim("vm");
  const showClaim = ({ cluster, flag }: Workspace): Promise<void> =>
    showKubectl(cluster, ["get", "aeroclaims", flag]);

  print("");
  heading("An AeroClaim holds the prefixes, and both clusters agree that it may move");
  await claim.create(home, [abroad]);
  const first = await claim.standBy({ workspace: home, node: "c1-n2" });
  await first.takeOver();
  await showClaim(home);

  heading("The workload is a network namespace behind the pod, as a VM would be");
  await using workload = await Workload.behind(first.pod);
  const say = workload.connect(await client.network());
  const talk = async (node: string): Promise<void> => {
    await say(`still there on ${node}?`);
    print(`The client's one TCP connection to ${workload.address} is answered on ${node}.`, "");
  };
  await talk(first.pod.node);

  const moves: [string, Place][] = [
    ["It moves to another node", { workspace: home, node: "c1-n1" }],
    ["It moves to the other cluster", { workspace: abroad, node: "c2-n2" }],
  ];
  for (const [title, place] of moves) {
    heading(title);
    const { pod, takeOver } = await step(`Starting a pod on ${place.node}, which stands by`, () =>
      claim.standBy(place),
    );
    await step("Plugging the workload into it", () => workload.attachTo(pod).then(takeOver));
    print("");
    await showClaim(place.workspace);
    await talk(place.node);
  }
}
