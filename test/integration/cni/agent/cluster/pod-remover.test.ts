/** Ending pods that have no network, on a real API server, with an agent's rights and admission policy. */
import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { pino } from "pino";
import { AERO_CLAIMS, PODS } from "../../../../../api/kinds.ts";
import { ANNOTATIONS } from "../../../../../api/names.ts";
import { Cluster } from "../../../../../cni/agent/cluster/cluster.ts";
import { PodRemover } from "../../../../../cni/agent/cluster/pod-remover.ts";
import { vethName } from "../../../../../cni/protocol/names.ts";
import { ApiClient } from "../../../../../kube/client/client.ts";
import { inCluster } from "../../../../../kube/client/connection.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { Installation, NAMESPACE } from "../../../../support/cluster/installation.ts";
import { eventually } from "../../../../support/eventually.ts";

const site = await Installation.start();
const { api } = site;
const containers = [{ name: "main", image: "none" }];
await site.addNode("n1", "192.0.2.1");
await api.create(PODS, {
  metadata: { name: "agent", namespace: NAMESPACE },
  spec: { nodeName: "n1", serviceAccountName: "aerolink-agent", hostNetwork: true, containers },
});
const env = await site.server.envOf(NAMESPACE, "aerolink-agent", "agent");
const asAgent = new ApiClient(inCluster(env), { manager: "aerolink-agent" });
after(() => {
  asAgent.close();
  return site.stop();
});

const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" });
const AGE = 1_000;
const OWNED = {
  ownerReferences: [{ apiVersion: "apps/v1", kind: "ReplicaSet", name: "set", uid: "1", controller: true }],
};
const [LOST_ID, OTHER_ID] = ["a".repeat(32), "b".repeat(32)];
const heldBy = (uid, id = OTHER_ID) => ({ holder: { id, node: "n1", pod: "any", uid } });
const lost = (name) => ({ name, veth: vethName(LOST_ID) });
const deadlineOf = async (pod) => (await api.get(PODS, pod)).spec.activeDeadlineSeconds;

async function addPod(name, metadata = {}, phase = "Running") {
  const pod = await api.create(PODS, {
    metadata: { namespace: "default", name, ...metadata },
    spec: { nodeName: "n1", terminationGracePeriodSeconds: 0, containers },
  });
  const startTime = new Date(Date.now() - AGE * 1_000).toISOString();
  const status = { phase, startTime, podIP: "10.244.0.9", podIPs: [{ ip: "10.244.0.9" }] };
  await api.patch(PODS, pod.metadata, { status }, "status");
  return { namespace: "default", name, uid: pod.metadata.uid };
}

const setClaim = (name, status) =>
  api.patch(AERO_CLAIMS, { namespace: "default", name }, { status }, "status");

async function addClaim(name, status) {
  await api.create(AERO_CLAIMS, { metadata: { namespace: "default", name }, spec: {} });
  await setClaim(name, { prefixes: ["10.244.0.9/32"], ...status });
}

function startRemover(t, vacancyMs?) {
  const warnings = [];
  const warn = ({ name }, _, message) => warnings.push(`${name}: ${message}`);
  const remover = new PodRemover({ api: asAgent, log, warn, vacancyMs });
  t.after(() => remover.stop());
  return { remover, warnings };
}

test("a pod is deleted if a controller replaces it, stopped if none does, and left if it has finished", async (t) => {
  const { remover, warnings } = startRemover(t);
  const finished = await addPod("finished", OWNED, "Succeeded");
  const [owned, bare] = [await addPod("owned", OWNED), await addPod("bare")];
  for (const pod of [finished, owned, bare]) remover.remove(pod);
  await site.goes(PODS, owned);
  await eventually(() => assert.match(warnings.join(), /^bare: .* It stops now\.$/));
  await remover.stop();
  const { spec, status } = await api.get(PODS, bare);
  assert.ok(Date.parse(status.startTime) + spec.activeDeadlineSeconds * 1_000 <= Date.now());
  assert.equal(await deadlineOf(finished), undefined);
});

test("a pod is replaced if its claim is gone, has no prefixes, or is held by the lost veth, but not by a newer one", async (t) => {
  const { remover } = startRemover(t, 0);
  const pods = {};
  for (const name of ["gone", "withdrawn", "held", "restarted"]) pods[name] = await addPod(name, OWNED);
  await addClaim("withdrawn", { prefixes: [], lastPod: pods.withdrawn.uid });
  await addClaim("held", heldBy(pods.held.uid, LOST_ID));
  await addClaim("restarted", heldBy(pods.restarted.uid));
  for (const pod of Object.values(pods)) remover.remove(pod, lost(pod.name));
  for (const pod of [pods.gone, pods.withdrawn, pods.held]) await site.goes(PODS, pod);
  await remover.stop();
  assert.ok(await api.get(PODS, pods.restarted));
});

test("after a move, a pod is replaced only once its claim has been vacant for a while", async (t) => {
  const [old, vacated] = [await addPod("old", OWNED), await addPod("vacated", OWNED)];
  await addClaim("taken", { ...heldBy("newer"), pastPods: [old.uid] });
  // Its status does not show the move yet.
  await addClaim("vacant", { lastPod: vacated.uid });
  const [hasty, patient] = [startRemover(t, 0).remover, startRemover(t).remover];
  // A marker goes in a pass that also looks at the pod.
  for (const [remover, pod, claim] of [
    [hasty, old, "taken"],
    [patient, vacated, "vacant"],
  ]) {
    const marker = await addPod(`marker-${claim}`, OWNED);
    remover.remove(pod, lost(claim));
    remover.remove(marker, lost("missing"));
    await site.goes(PODS, marker);
  }
  await patient.stop();
  for (const pod of [old, vacated]) assert.ok(await api.get(PODS, pod), pod.name);
  await setClaim("taken", { holder: null });
  await site.goes(PODS, old);
});

test("an agent that starts gives ten minutes to a pod whose claim has moved, unless it has another network", async (t) => {
  const annotations = { [ANNOTATIONS.claim]: "vm" };
  const source = await addPod("source", { annotations });
  const standby = await addPod("standby", { annotations });
  const multus = await addPod("multus", {
    annotations: { ...annotations, "k8s.v1.cni.cncf.io/networks": "migration" },
  });
  await addClaim("vm", { ...heldBy("newer"), pastPods: [source.uid, multus.uid] });
  const keysDir = mkdtempSync(join(tmpdir(), "keys-"));
  const cluster = new Cluster(asAgent, "n1", { log }, keysDir);
  t.after(() => cluster.stop().then(() => rmSync(keysDir, { recursive: true })));
  cluster.start();
  await eventually(async () => assert.ok((await deadlineOf(source)) >= AGE + 600));
  await cluster.stop();
  assert.deepEqual([await deadlineOf(standby), await deadlineOf(multus)], [undefined, undefined]);

  const addressed = new Map((await cluster.addressedPods()).map((it) => [it.identity.name, it]));
  const expected = { identity: source, addresses: [parseAddress("10.244.0.9")], claim: "vm" };
  assert.deepEqual([addressed.get("source"), addressed.get("agent")], [expected, undefined]);
});
