/** A cluster that has, or has had, another pod network. */
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { AERO_CLIENTS, AERO_LINKS, AERO_PREFIXES, NODES, PODS } from "../../../../api/kinds.ts";
import { findCondition, nextCondition } from "../../../../kube/resources/conditions.ts";
import { Installation } from "../../../support/cluster/installation.ts";
import { eventually } from "../../../support/eventually.ts";

let site: Installation;
let flannelPod;
let operator;

async function runPod(name, ip, phase = "Running") {
  const pod = await site.addPod(name, "n1");
  await site.api.patch(PODS, pod, { status: { phase, podIP: ip, podIPs: [{ ip }] } }, "status");
  return pod;
}

/** As the node's agent would. */
async function report(node, verdict) {
  const client = await eventually(async () => {
    const found = await site.api.get(AERO_CLIENTS, `${node}.default`);
    assert.ok(found);
    return found;
  });
  const status = { conditions: [nextCondition(client, "Ready", { message: "-", ...verdict })] };
  await site.api.patch(AERO_CLIENTS, client.metadata.name, { status }, "status");
}

before(async () => {
  site = await Installation.start();
  await site.addNode("n1", "192.0.2.1");
  await site.addNode("n2", "192.0.2.2");
  flannelPod = await runPod("on-flannel", "10.244.1.7");
  await runPod("ended", "10.244.1.8", "Succeeded");
  const restored = await runPod("restored", "10.244.0.9");
  await site.api.patch(PODS, restored, {
    metadata: { annotations: { "aerolink.dev/prefixes": "10.244.0.9/32" } },
  });
  operator = await site.startOperator();
});
after(() => site.stop());

test("a default install takes no range while Flannel's pods are in one, and says what to do", async () => {
  const advice = /uses 10\.244\.0\.0\/16, as for pod default\/on-flannel.*give the link a free range/;
  for (const name of ["default-ipv4", "default-ipv6"])
    await site.reaches(AERO_PREFIXES, name, "OverlapsPodNetwork", advice);
  await eventually(async () => {
    const link = await site.api.get(AERO_LINKS, "default");
    assert.match(findCondition(link, "Ready").message, advice);
    assert.deepEqual(link.status.prefixes ?? [], []);
  });
});

test("a free range is accepted beside Flannel, and Flannel's own once its last pod has gone", async () => {
  operator.child.kill("SIGTERM");
  await Promise.all([operator.exited, site.helmInstall(["--set=defaultLink.ipv4.cidr=10.245.0.0/16"])]);
  await site.startOperator();
  await site.reaches(AERO_PREFIXES, "default-ipv4", "Ready", /10\.245\.0\.0/);
  await site.reaches(AERO_PREFIXES, "default-ipv6", "Ready");

  await site.addPrefix("old", "default", "10.244.0.0/16");
  await site.reaches(AERO_PREFIXES, "old", "OverlapsPodNetwork");
  await site.api.delete(PODS, flannelPod);
  await site.reaches(AERO_PREFIXES, "old", "Ready");
});

test("the NetworkUnavailable that Calico left is cleared, on the nodes that are on the link", async () => {
  const conditions = [
    { type: "NetworkUnavailable", status: "True", reason: "CalicoIsDown" },
    { type: "Ready", status: "True", reason: "KubeletReady" },
  ];
  const leave = (node) => site.api.patch(NODES, node, { status: { conditions } }, "status");
  const reasons = async (node) =>
    (await site.api.get(NODES, node)).status.conditions.map((it) => `${it.status} ${it.reason}`);
  const cleared = () =>
    eventually(async () =>
      assert.deepEqual((await reasons("n1")).sort(), ["False AerolinkIsUp", "True KubeletReady"]),
    );
  await leave("n2");
  await report("n2", { ok: false, reason: "NotConnected" });
  await leave("n1");
  await report("n1", { ok: true, reason: "Joined" });
  await cleared();
  await leave("n1");
  await cleared();
  assert.deepEqual(await reasons("n2"), ["True CalicoIsDown", "True KubeletReady"]);
});
