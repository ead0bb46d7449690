/** `aeroctl` across clusters. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { peerClusters } from "../../../lab/fixtures/peers.ts";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { aeroctlOn } from "../support/aeroctl.ts";
import { becomeDirect } from "../support/link.ts";
import { c1, c2, c3, lab, startUntil, workspacesIn } from "./support.ts";

const aeroctl = aeroctlOn(c2);
const [here, there] = await workspacesIn([c2, c3]);
const [[near], [far]] = await Promise.all([
  here.startPods([{ name: "near", node: "c2-n2" }]),
  there.startPods([{ name: "far", node: "c3-n1" }]),
]);
after(await peerClusters(c2, c3));
const path = ["path", "near", far.address(6), here.flag];

test("a path leads to a node of a peer, which the map has too", async (t) => {
  await becomeDirect(near, far.address(6));
  // An idle path goes after 30 s, and on a busy machine the commands can take longer.
  const echoes = (await near.network()).inNetwork(["ping", "-n", "-c", "300", far.address(6)]);
  t.after((await startUntil(echoes, /icmp_seq=/)).stop);
  const [{ code, forward, reverse }, map] = await Promise.all([aeroctl.json(...path), aeroctl.json("map")]);
  assert.deepEqual(
    [code, forward.way, forward.legs[0].to, reverse],
    [0, "direct", `c3/node/${lab.address("c3-n1")}`, undefined],
  );
  const [own, peer] = map.clusters;
  assert.deepEqual(
    [own.name, peer.name, peer.stations.map(({ role }) => role).sort()],
    ["c2", "c3", ["client", "relay"]],
  );
});

test("nodes behind NATs are no failure to the doctor", async () => {
  const { code, nodes, findings } = await aeroctlOn(c1).json("doctor");
  assert.deepEqual([code, nodes], [0, c1.nodes], JSON.stringify(findings));
});

test("a dead peer is named by the path to its pod, and by the doctor", async () => {
  await using rig = new UnderlayRig(lab);
  for (const { name } of lab.topology.underlays) await rig.silence("c3-n1", name);
  for (const command of [path, ["doctor"]]) {
    const { code, finding } = await aeroctl.names("peers", /the peer is not connected/, ...command);
    assert.deepEqual([code, finding.subject, finding.severity], [1, "AeroPeer c3", "failure"]);
  }
});
