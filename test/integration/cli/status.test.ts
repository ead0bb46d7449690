/** `status` and `doctor` on a real API server, where the test reports in place of the kubelet, the operator and the agent. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { AERO_CLIENTS, AERO_LINKS, AERO_PREFIXES, EVENTS, NODES, PODS } from "../../../api/kinds.ts";
import { LABELS } from "../../../api/names.ts";
import { withInstallation } from "../../../cli/inspect/cluster/installation.ts";
import { examine } from "../../../cli/inspect/doctor/examine.ts";
import { statusOf } from "../../../cli/inspect/status.ts";
import { ApiServer } from "../../support/cluster/api-server.ts";

const server = await ApiServer.start();
after(() => server.stop());
const api = server.admin;
// With no kubeconfig, aeroctl takes the service account that this names.
Object.assign(process.env, server.env, { KUBECONFIG: "/nonexistent" });

const condition = (type, status = "True", message = "fine") => ({
  type,
  status,
  message,
  reason: "Test",
  lastTransitionTime: "2020-01-01T00:00:00Z",
});
const report = (kind, ref, ...conditions) => api.patch(kind, ref, { status: { conditions } }, "status");
const RUNNING = {
  name: "main",
  image: "none",
  imageID: "",
  ready: true,
  restartCount: 0,
  state: { running: {} },
};

async function addPod(
  name,
  labels = {},
  status = { phase: "Running", conditions: [condition("Ready")], containerStatuses: [RUNNING] },
) {
  const { metadata } = await api.create(PODS, {
    metadata: { namespace: "default", name, labels },
    spec: {
      nodeName: "n1",
      hostNetwork: LABELS.name in labels,
      containers: [{ name: "main", image: "none" }],
    },
  });
  await api.patch(PODS, metadata, { status }, "status");
  return { namespace: "default", name, uid: metadata.uid };
}

const addNode = (name) =>
  api.create(NODES, {
    metadata: { name, labels: { "kubernetes.io/os": "linux" } },
    status: { conditions: [condition("Ready")] },
  });
const role = (name) => addPod(name, { [LABELS.name]: "aerolink", [LABELS.component]: name });
await addNode("n1");
const [agent] = [await role("agent"), await role("operator")];
await api.create(AERO_LINKS, { metadata: { name: "default" }, spec: {} });
await api.create(AERO_CLIENTS, {
  metadata: { name: "n1.default" },
  spec: { link: "default", node: "n1", addresses: ["192.0.2.1"] },
});
await report(AERO_LINKS, "default", condition("Ready"));
await report(AERO_CLIENTS, "n1.default", condition("Ready"));

const inspect = (task) => withInstallation({ systemNamespace: "default" }, task);

async function assertFinds(severity, pattern) {
  const { healthy, findings } = await inspect(statusOf);
  const found = findings.find(({ cause }) => pattern.test(cause));
  assert.deepEqual([healthy, found?.severity], [severity === "warning", severity], JSON.stringify(findings));
  return found;
}

/** Changes an object's conditions for the length of a test. */
async function during(t, kind, ref, ...conditions) {
  t.after(() => report(kind, ref, condition("Ready")));
  await report(kind, ref, ...conditions);
}

test("a sound cluster has no finding, also with a feature that its link turns off", async (t) => {
  const disabled = { ...condition("KernelForwarding", "False"), reason: "Disabled" };
  await during(t, AERO_CLIENTS, "n1.default", condition("Ready"), disabled);
  assert.deepEqual((await inspect(statusOf)).findings, []);
});

test("a full pool fails", async (t) => {
  await api.create(AERO_PREFIXES, { metadata: { name: "tiny" }, spec: { cidr: "10.9.0.0/32" } });
  t.after(() => api.delete(AERO_PREFIXES, "tiny"));
  await report(AERO_PREFIXES, "tiny", condition("Accepted"), condition("Full", "True", "it is full"));
  await assertFinds("failure", /it is full/);
});

test("a user who may not list nodes is told what was left out, and still sees a node that is cut off", async (t) => {
  const resources = "aerolinks,aeroclients,aeroprefixes,aeropeers,aerotunnels";
  for (const command of [
    "create serviceaccount viewer",
    `create clusterrole viewer --verb=list --resource=${resources}`,
    "create clusterrolebinding viewer --clusterrole=viewer --serviceaccount=default:viewer",
    "create role viewer --verb=list --resource=pods",
    "create rolebinding viewer --role=viewer --serviceaccount=default:viewer",
  ])
    await server.kubectl(command.split(" "));
  t.after(() => Object.assign(process.env, server.env));
  Object.assign(process.env, await server.envOf("default", "viewer"));
  await assertFinds("warning", /its nodes could not be checked/);
  await during(t, AERO_CLIENTS, "n1.default", condition("Ready", "False", "no Server answers"));
  await assertFinds("failure", /no Server answers/);
});

test("a node whose runtime has no network fails both commands, whatever its agent says", async (t) => {
  const message = "container runtime network not ready: NetworkReady=false reason:NetworkPluginNotReady";
  await during(t, NODES, "n1", condition("Ready", "False", message));
  const finding = await assertFinds("failure", /runtime has no network/);
  // With no pods to ask, the doctor makes no call to a kubelet.
  const { findings } = await inspect((it) => examine({ ...it, pods: [] }, [], { pods: false, maxNodes: 1 }));
  assert.deepEqual(
    findings.find(({ check }) => check === "cni"),
    finding,
  );
});

test("a node that is down fails, though its AeroClient still says Ready", async (t) => {
  await during(t, NODES, "n1", condition("Ready", "Unknown", "Kubelet stopped posting node status."));
  await assertFinds("failure", /not Ready: Kubelet stopped/);
});

test("a node with NetworkUnavailable fails", async (t) => {
  await during(
    t,
    NODES,
    "n1",
    condition("Ready"),
    condition("NetworkUnavailable", "True", "Calico is shutting down"),
  );
  await assertFinds("failure", /NetworkUnavailable.*Calico/);
});

test("a node that has not joined its link fails", async (t) => {
  await addNode("n2");
  t.after(() => api.delete(NODES, "n2"));
  assert.equal((await assertFinds("failure", /has no AeroClient/)).subject, "node n2");
});

test("any other false condition of a node or of the chart's values is a warning", async (t) => {
  await during(t, AERO_CLIENTS, "n1.default", condition("Ready"), condition("Other", "False", "it is slow"));
  await during(
    t,
    AERO_LINKS,
    "default",
    condition("Ready"),
    condition("ChartValuesApplied", "False", "mtu is edited"),
  );
  for (const pattern of [/it is slow/, /mtu is edited/]) await assertFinds("warning", pattern);
});

test("a warning about the clock does not hide an agent that is not ready", async (t) => {
  await during(
    t,
    AERO_CLIENTS,
    "n1.default",
    condition("Ready"),
    condition("ClockInSync", "False", "20 s off"),
  );
  await during(t, PODS, agent, condition("Ready", "False"));
  await assertFinds("failure", /its agent is not ready/);
});

test("a pod that gets no network fails its node, until a later pod starts there", async () => {
  const stuck = await addPod("stuck", {}, { conditions: [condition("PodReadyToStartContainers", "False")] });
  assert.deepEqual((await inspect(statusOf)).findings, []);
  await api.create(EVENTS, {
    metadata: { namespace: "default", name: "stuck" },
    involvedObject: { kind: "Pod", ...stuck },
    reason: "FailedCreatePodSandBox",
    message: `Failed to create pod sandbox: rpc error: code = Unknown desc = failed to setup network for sandbox "0a": plugin type="aerolink" failed (add): failed to find plugin "aerolink" in path [/usr/lib/cni]`,
  });
  const { mend } = await assertFinds("failure", /^pod default\/stuck cannot start: failed to find plugin/);
  assert.match(mend, /cniBinDir/);
  // Creation times are in whole seconds.
  await new Promise((resolve) => setTimeout(resolve, 1_000));
  await addPod("later", {}, { phase: "Running", conditions: [condition("PodReadyToStartContainers")] });
  await assertFinds("warning", /stuck cannot start/);
});

test("a Multus that ran out of memory is named", async () => {
  const lastState = { terminated: { exitCode: 137, reason: "OOMKilled" } };
  await addPod(
    "multus",
    { app: "multus" },
    { phase: "Running", containerStatuses: [{ ...RUNNING, lastState }] },
  );
  await assertFinds("warning", /Multus.* ran out of memory/);
});

test("a node whose agent is being stopped fails", async () => {
  await api.delete(PODS, agent);
  await assertFinds("failure", /its agent is not running/);
});
