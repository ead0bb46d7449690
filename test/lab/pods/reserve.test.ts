import assert from "node:assert/strict";
import { test } from "node:test";
import { RESERVE_NAMESPACE } from "../../../api/names.ts";
import { RESERVE_SIZE } from "../../../cni/agent/pods/reserve.ts";
import { killContainer } from "../../../lab/kubernetes/node.ts";
import { SLOW } from "../../support/slow.ts";
import { aeroctlOn } from "../support/aeroctl.ts";
import { cluster, isReady, lab, waitFor, workspace } from "../support/index.ts";
import { assertReaches, componentPods, FAMILIES, settled } from "../support/link.ts";

const NODE = "c1-n2";
const PATIENCE = { timeoutMs: 90_000, intervalMs: 500 };

const aeroctl = aeroctlOn(cluster);
await settled();
const space = await workspace();
const [witness] = await space.startPods([{ name: "witness", node: "c1-n1" }]);

async function prefixesOf(fields) {
  const leases = await cluster.list("aeroleases", `--field-selector=spec.link=default,${fields}`);
  return leases.map(({ spec }) => spec.prefix).sort();
}

function fullReserve() {
  const check = async () => {
    const prefixes = await prefixesOf(`spec.client=${NODE},spec.pod.namespace=${RESERVE_NAMESPACE}`);
    return prefixes.length === FAMILIES.length * RESERVE_SIZE && prefixes;
  };
  return waitFor("the node's reserve to be full", check, PATIENCE);
}

/** It refuses every write but those to its own pods, as any webhook must that is ever to start. */
async function addDeadWebhook(t) {
  await cluster.apply({
    apiVersion: "admissionregistration.k8s.io/v1",
    kind: "ValidatingWebhookConfiguration",
    metadata: { name: space.name },
    webhooks: [
      {
        name: "dead.example.com",
        admissionReviewVersions: ["v1"],
        sideEffects: "None",
        failurePolicy: "Fail",
        clientConfig: { service: { namespace: space.name, name: "webhook" } },
        rules: [{ apiGroups: ["*"], apiVersions: ["*"], operations: ["*"], resources: ["*"] }],
        objectSelector: { matchExpressions: [{ key: "webhook", operator: "DoesNotExist" }] },
      },
    ],
  });
  const remove = () =>
    cluster.kubectl(["delete", "validatingwebhookconfiguration", space.name, "--ignore-not-found"]);
  t.after(remove);
  const write = () => space.kubectl(["create", "configmap", "trial", "--dry-run=server"]);
  await waitFor("the webhook to refuse writes", () =>
    write().then(
      () => false,
      () => true,
    ),
  );
  return remove;
}

async function restartAgent() {
  const agent = async () => (await componentPods("agent")).find(({ spec }) => spec.nodeName === NODE);
  const { containerID } = (await agent()).status.containerStatuses[0];
  await killContainer(lab.host(NODE), containerID.replace("containerd://", ""));
  const isBack = async () => {
    const pod = await agent();
    return isReady(pod) && pod.status.containerStatuses[0].containerID !== containerID;
  };
  await waitFor("the agent to be back", isBack, PATIENCE);
}

for (const restarts of [false, true]) {
  const name = `a dead webhook's own pod starts${restarts ? " after the agent's restart" : ""}, and its records follow`;
  test(name, restarts ? SLOW : {}, async (t) => {
    const reserve = await fullReserve();
    const removeWebhook = await addDeadWebhook(t);
    if (restarts) await restartAgent();
    const [pod] = await space.startPods([
      { name: `own-${restarts}`, node: NODE, labels: { webhook: "own" } },
    ]);
    assert.ok(pod.prefixes.every((prefix) => reserve.includes(prefix)));
    for (const family of FAMILIES) await assertReaches(await witness.network(), pod.address(family));
    const recorded = () => prefixesOf(`spec.pod.namespace=${space.name},spec.pod.name=${pod.name}`);
    assert.deepEqual(await recorded(), []);

    await removeWebhook();
    await waitFor("the pod's records", async () => (await recorded()).length === FAMILIES.length, PATIENCE);
    assert.deepEqual(await recorded(), pod.prefixes.toSorted());
  });
}

test("aeroctl lists a reserve only when asked", async () => {
  const reserve = await fullReserve();
  const listed = async (...flags) =>
    (await aeroctl.json("leases", `--node=${NODE}`, "--link=default", ...flags)).items;
  const rows = await listed("--reserved");
  assert.deepEqual(rows.map(({ prefix }) => prefix).sort(), reserve);
  assert.ok(rows.every(({ holder }) => holder === `reserve/${NODE}`));
  assert.ok((await listed()).every(({ prefix }) => !reserve.includes(prefix)));
});
