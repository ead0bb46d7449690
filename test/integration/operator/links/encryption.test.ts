import assert from "node:assert/strict";
import { test } from "node:test";
import {
  AERO_CLIENTS,
  AERO_LINKS,
  DAEMON_SETS,
  DEPLOYMENTS,
  PODS,
  SERVICE_ACCOUNTS,
} from "../../../../api/kinds.ts";
import { Installation, NAMESPACE } from "../../../support/cluster/installation.ts";
import { eventually } from "../../../support/eventually.ts";

const PODS_NAME = { namespace: NAMESPACE, name: "aerolink-wireguard-default" };

test("a link's encryption follows its nodes' reports, and it has WireGuard pods only if one needs them", async (t) => {
  const site = await Installation.start();
  t.after(() => site.stop());
  const { api } = site;
  await site.addNode("n1", "192.0.2.1");
  await site.runPods();
  await site.startOperator();
  await site.reaches(AERO_LINKS, "default", "Ready");
  const report = (encryption) => api.patch(AERO_CLIENTS, "n1.default", { status: { encryption } }, "status");
  const reaches = (reason, message) => site.reaches(AERO_LINKS, "default", reason, message, "Encrypted");
  const capabilities = async () => {
    const { spec } = await api.get(DEPLOYMENTS, { namespace: NAMESPACE, name: "aerolink-server-default" });
    return spec.template.spec.containers[0].securityContext.capabilities.add;
  };

  await report({ stage: "Off" });
  await api.patch(AERO_LINKS, "default", { spec: { encryption: "wireguard" } });
  await reaches("Accepting", /Node n1: its agent has not reported/);
  await report({ stage: "Accepting", wireGuard: "kernel" });
  await reaches("Preferring", /Node n1/);
  assert.equal(await api.get(DAEMON_SETS, PODS_NAME), undefined);
  await report({ stage: "Preferring", wireGuard: "child" });
  await reaches("Enforcing", /Node n1/);
  await report({ stage: "Enforcing", wireGuard: null });
  await reaches("Encrypted");

  // A pod is replaced if it runs another program, and not for a new image or any other change of the template.
  const strategyIs = (type) =>
    eventually(async () =>
      assert.equal((await api.get(DAEMON_SETS, PODS_NAME)).spec.updateStrategy.type, type),
    );
  await strategyIs("OnDelete");
  const { metadata, spec } = (await api.get(DAEMON_SETS, PODS_NAME)).spec.template;
  const pod = await api.create(PODS, { metadata: { ...metadata, ...PODS_NAME }, spec });
  const annotate = (digest) =>
    api.patch(PODS, pod.metadata, { metadata: { annotations: { "aerolink.dev/program": digest } } });
  await annotate("older");
  await strategyIs("RollingUpdate");
  await annotate(pod.metadata.annotations["aerolink.dev/program"]);
  await strategyIs("OnDelete");
  const account = await api.get(SERVICE_ACCOUNTS, { namespace: NAMESPACE, name: "aerolink-wireguard" });
  const { ownerReferences } = (await api.get(DAEMON_SETS, PODS_NAME)).metadata;
  assert.deepEqual(
    ownerReferences.map(({ uid }) => uid),
    [account.metadata.uid],
  );

  await api.patch(AERO_LINKS, "default", { spec: { encryption: "none" } });
  await reaches("Preferring");
  await report({ stage: "Preferring" });
  await reaches("Accepting");
  assert.ok((await capabilities()).includes("NET_ADMIN"));
  await report({ stage: "Accepting" });
  await site.goes(DAEMON_SETS, PODS_NAME);
  await eventually(async () => assert.deepEqual(await capabilities(), ["BPF"]));
});
