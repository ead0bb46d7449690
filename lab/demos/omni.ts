/** The basics on an OMNI link, and then what its adaptation layer adds. */

import { waitFor } from "../../process/wait.ts";
import { type Demo, heading, print } from "../demo.ts";
import { Workspace } from "../fixtures/pods.ts";
import { UnderlayRig } from "../fixtures/underlays.ts";
import type { Lab } from "../lab.ts";
import { capture } from "../probes/capture.ts";
import { countDatagrams, ping, type Route, tcpThroughput, warmUp } from "../probes/traffic.ts";
import { step } from "../support/progress.ts";
import { demo as basics } from "./basics.ts";

const MTU = 9180;
const PATH_MTU = 576;
const LOSS_PERCENT = 5;
/** With its IPv4 and UDP or ICMP headers, each fills the MTU. */
const DATAGRAMS = { count: 500, payloadBytes: MTU - 28, gapMs: 5 };
const TRANSFER_SECONDS = 2;

export const demo: Demo = {
  summary: "an OMNI link carries 9180-byte packets over a narrow path that loses fragments",
  needs: { protocol: "omni" },
  show,
};

async function show(lab: Lab): Promise<void> {
  await basics.show(lab);
  print("On an OMNI link, the Predirect and Redirect above are an NS and an NA for address resolution.", "");

  await using rig = new UnderlayRig(lab);
  // Under `auto`, nodes on one subnet would need no tunnel.
  await rig.editLink({ mtu: MTU, omni: { bulk: true }, encapsulation: { type: "aero" } });
  const [near, far] = rig.cluster.nodes;
  const [sender, receiver] = await step(`Starting two pods with an MTU of ${MTU}`, async () =>
    (await Workspace.create(rig.cluster, "omni")).startPods([
      { name: "sender", node: near },
      { name: "receiver", node: far },
    ]),
  );
  const route = { from: await sender.network(), to: await receiver.network(), address: receiver.address(4) };
  await warmUp(route);

  print("");
  heading("Bulk mode leaves out the draft's checksum, and so keeps segmentation offload");
  print(`One TCP stream: ${((await tcpThroughput(route, TRANSFER_SECONDS)) / 1e9).toFixed(1)} Gbit/s`, "");

  heading(`The underlay now drops, without a word, all that is larger than ${PATH_MTU} bytes`);
  await rig.dropLargerThan("eth0", PATH_MTU);
  await showFragments(lab, sender.node, route);

  heading(`It also loses ${LOSS_PERCENT}% of the fragments, which the receiver asks for again`);
  await rig.lose("eth0", LOSS_PERCENT);
  const { arrived, duplicates } = await countDatagrams(route, DATAGRAMS);
  print(`${arrived} of ${DATAGRAMS.count} UDP datagrams of ${MTU} bytes arrived, ${duplicates} twice.`, "");
}

async function showFragments(lab: Lab, node: string, { from, address }: Route): Promise<void> {
  const echo = (): Promise<unknown[]> =>
    ping(from, address, { count: 1, flags: ["-M", "do", "-s", `${DATAGRAMS.payloadBytes}`] });
  await step("Waiting for the probes to find the smaller size", () =>
    waitFor("a full-size echo", async () => (await echo()).length === 1),
  );
  const packets = await capture(lab.host(node), echo, { fields: ["omni.ordinal"] });
  // The dissector names a packet at its last fragment.
  const [last] = packets.find(({ kind }) => kind === "echo request")?.fields["omni.ordinal"] ?? [];
  if (last === undefined) throw new Error("The capture has no whole echo request");
  print("", `A ping of ${MTU} bytes crosses in ${Number(last) + 1} fragments, and is answered.`, "");
}
