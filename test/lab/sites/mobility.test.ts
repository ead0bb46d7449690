/** A claim whose home is c2, in a mesh of three default installs. The tests build on each other. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { RovingClaim } from "../../../lab/fixtures/claims.ts";
import { peerClusters } from "../../../lab/fixtures/peers.ts";
import { Workload } from "../../../lab/fixtures/workload.ts";
import { startUntil } from "../../../lab/support/run.ts";
import { aeroctlOn } from "../support/aeroctl.ts";
import { conditionBecomes, eventuallyReaches } from "../support/link.ts";
import { assertDelivered, listen, untilHeard } from "../support/multicast.ts";
import { answers, ask, serveOn, serverPod } from "../support/services.ts";
import { c1, c2, c3, dropOnWire, lab, waitFor, workspacesIn } from "./support.ts";

const MULTICAST = { inviteFlags: ["--multicast"], acceptFlags: ["--multicast"] };
const claim = new RovingClaim("vm");
after(() => claim[Symbol.asyncDispose]());
const [third, home, guest] = await workspacesIn([c1, c2, c3]);
after(() => Promise.all([c1, c2, c3].map((cluster) => cluster.kubectl(["delete", "aeropeers", "--all"]))));
const [[far], [onOldNode], [onNewNode]] = await Promise.all([
  third.startPods([{ name: "far", node: "c1-n2" }]),
  home.startPods([{ name: "old-node", node: "c2-n2" }]),
  guest.startPods([{ name: "new-node", node: "c3-n1" }]),
  peerClusters(c2, c3, MULTICAST),
  peerClusters(c1, c2, MULTICAST),
  peerClusters(c1, c3, MULTICAST),
]);
const watchers = await Promise.all([far, onOldNode, onNewNode].map((pod) => pod.network()));
const [atHome, abroad] = [
  { workspace: home, node: "c2-n2" },
  { workspace: guest, node: "c3-n1" },
];

/** Serves the pod's name over HTTP until the test ends. */
async function serve(t, pod) {
  const { command } = serverPod(pod.name, pod.node);
  t.after((await startUntil((await pod.network()).inNetwork(command.slice(4)), /listening on/)).stop);
}

async function isAnsweredBy(pod, places = watchers) {
  for (const from of places)
    await waitFor(
      `${pod.name} to answer`,
      async () => (await ask(from, pod.address(6)))?.server === pod.name,
    );
}

test("multicast reaches the listeners of every cluster of a mesh, each once", async (t) => {
  const listeners = await Promise.all([far, onNewNode].map((pod) => listen(t, pod, "ff05::7:7")));
  await untilHeard(onOldNode, "ff05::7:7", listeners);
  await assertDelivered(onOldNode, "ff05::7:7", listeners, { size: 3000 });
});

test("a cluster that the home has not named gets a condition, and no prefix", async () => {
  await claim.create(home, [guest]);
  const metadata = { name: "vm", namespace: third.name };
  await c1.apply({ apiVersion: "aerolink.dev/v1alpha1", kind: "AeroClaim", metadata, spec: { home: "c2" } });
  const { message } = await conditionBecomes(c1, "aeroclaim", "vm", "NotGranted", { flags: [third.flag] });
  assert.match(message, /must list this cluster in spec\.peers/);
});

test("it moves to another cluster and back; pods on both nodes and in a third cluster follow", async (t) => {
  await claim.settle(atHome);
  const address = claim.holder.address(6);
  for (const place of [abroad, atHome]) {
    const former = claim.holder;
    for (const from of watchers) await eventuallyReaches(from, address);
    const report = await claim.move(place, watchers[0], address);
    t.diagnostic(JSON.stringify(report));
    assert.deepEqual([report.answeredBy, report.duplicates], [[former.name, claim.holder.name], 0]);
    assert.equal(claim.holder.address(6), address);
    await serve(t, claim.holder);
    await isAnsweredBy(claim.holder);
  }
});

test("a TCP connection of a workload behind the pod survives moves between nodes and between clusters", async (t) => {
  await using workload = await Workload.behind(claim.holder);
  const say = workload.connect(watchers[0]);
  await say("at the start");
  let pod;
  for (const place of [{ workspace: home, node: "c2-n1" }, abroad]) {
    const candidate = await claim.standBy(place);
    ({ pod } = candidate);
    await workload.attachTo(pod);
    await candidate.takeOver();
    await say(`on ${place.node}`);
  }

  await t.test("abroad, its traffic for the outside is masqueraded like any other pod's", async (t) => {
    t.after((await serveOn("h1")).stop);
    await answers(
      { server: "h1", source: lab.address("c3-n1", 6) },
      await pod.network(),
      lab.address("h1", 6),
    );
  });

  await t.test("abroad, `aeroctl path` finds its pod by the address, and that pod's policy", async (t) => {
    await c3.apply({
      apiVersion: "networking.k8s.io/v1",
      kind: "NetworkPolicy",
      metadata: { name: "closed", namespace: guest.name },
      spec: { podSelector: {}, policyTypes: ["Ingress"] },
    });
    t.after(() => guest.kubectl(["delete", "networkpolicy", "closed"]));
    const path = ["path", onNewNode.name, pod.address(6), guest.flag];
    const { code, forward } = await aeroctlOn(c3).names("policy", /NetworkPolicy closed/, ...path);
    assert.deepEqual([code, forward.to.name], [1, `${guest.name}/${pod.name}`]);
  });
});

test("it can be taken while its home is cut off; after the partition, the newest holder wins everywhere", async (t) => {
  const stayer = await claim.standBy(atHome);
  await stayer.takeOver();
  await serve(t, stayer.pod);
  await isAnsweredBy(stayer.pod);

  // Both ways, or the news of the move could still reach the home.
  const homeAt = (family) => c2.nodes.map((node) => lab.address(node, family)).join(", ");
  const cuts = ['iifname "c2-*"', `ip daddr { ${homeAt(4)} }`, `ip6 daddr { ${homeAt(6)} }`];
  const heals = await Promise.all(cuts.map((match) => dropOnWire(t, match)));
  const leaver = await claim.standBy(abroad);
  await leaver.takeOver();
  await serve(t, leaver.pod);
  await isAnsweredBy(leaver.pod, [watchers[0], watchers[2]]);
  await isAnsweredBy(stayer.pod, [watchers[1]]);

  for (const heal of heals) await heal();
  await isAnsweredBy(leaver.pod);
  await waitFor("the old pod's event", async () =>
    (await home.warnings()).some((it) => it.startsWith(`${stayer.pod.name}: The pod no longer has`)),
  );
});
