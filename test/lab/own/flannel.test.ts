/** An install on a cluster that another pod network serves, in a lab of its own. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { isReady, readyCondition } from "../../../kube/resources/conditions.ts";
import { Workspace } from "../../../lab/fixtures/pods.ts";
import { deploy, IN_NAMESPACE, loadProductImage } from "../../../lab/install.ts";
import { labDown, labUp } from "../../../lab/lifecycle.ts";
import { imagePrograms, referencePlugins } from "../../../lab/programs.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { DEFAULT_OPTIONS } from "../../../lab/topology.ts";
import { waitFor } from "../../../process/wait.ts";

process.env.AEROLINK_LAB = "flannel";

const FOLDER = "/etc/cni/net.d";
const PATIENCE = { timeoutMs: 180_000, intervalMs: 1_000 };

await labDown();
after(() => labDown());
const lab = await labUp({ ...DEFAULT_OPTIONS, nodes: 1 }, { install: false });
const cluster = lab.cluster();
const image = await loadProductImage(lab);
const [nodeName] = cluster.nodes;
const node = lab.host(nodeName);
const space = await Workspace.create(cluster, "shop");

// The reference plugins stand in for Flannel, under its file name and with its range.
const plugins = await referencePlugins();
await node.run(["cp", join(plugins, "ptp"), join(plugins, "host-local"), "/opt/cni/bin/"]);
await node.run(["cp", join(await imagePrograms(["loopback"]), "loopback"), "/opt/cni/bin/"]);
const ipam = {
  type: "host-local",
  subnet: "10.244.0.0/24",
  dataDir: "/run/ipam",
  routes: [{ dst: "0.0.0.0/0" }],
};
await node.run(["tee", `${FOLDER}/10-flannel.conflist`], {
  input: JSON.stringify({ cniVersion: "1.0.0", name: "cbr0", plugins: [{ type: "ptp", ipam }] }),
});

async function start(name) {
  await space.createPods([{ name }]);
  const running = async () => {
    const pod = await cluster.get("pod", name, space.flag);
    return isReady(pod) && pod.status.podIP;
  };
  return waitFor(`pod ${name}`, running, PATIENCE);
}
const pingFrom = (name, address) => space.kubectl(["exec", name, "--", "ping", "-c1", "-W5", address]);
const says = (kind, name, pattern) =>
  waitFor(
    `${kind} ${name} to say ${pattern}`,
    async () => {
      assert.match(readyCondition(await cluster.get(kind, name)).message, pattern);
      return true;
    },
    PATIENCE,
  );

const old = await start("old");

test("an install with no values leaves the node and its new pods to the other network", async () => {
  await deploy(cluster, join(PROJECT_DIR, "charts/aerolink"), image);
  await says("aerolink", "default", /another pod network uses 10\.244\.0\.0\/16.*free range/);
  await says("aeroclient", `${nodeName}.default`, /stay on the network of 10-flannel\.conflist/);
  assert.match(await start("new"), /^10\.244\.0\./);
  await pingFrom("new", old);
  assert.equal(await node.run(["ls", FOLDER]), "10-flannel.conflist\n");
  assert.equal(await node.run(["ip", "route", "show", "table", "all", "proto", "174"]), "");
});

test("with a free range, the documented move works, and clears NetworkUnavailable", async () => {
  await node.run(["cp", `${FOLDER}/10-flannel.conflist`, `${FOLDER}/05-flannel.conflist`]);
  const values = "--set=defaultLink.ipv4.cidr=10.245.0.0/16,networkPolicy.enabled=false";
  await deploy(cluster, join(PROJECT_DIR, "charts/aerolink"), image, [values]);
  await cluster.kubectl(["wait", "aerolink/default", "--for=condition=Ready", "--timeout=3m"]);
  await cluster.kubectl([IN_NAMESPACE, "rollout", "status", "daemonset/aerolink-agent", "--timeout=3m"]);
  const conditions = [{ type: "NetworkUnavailable", status: "True", reason: "CalicoIsDown" }];
  await cluster.kubectl([
    "patch",
    "node",
    nodeName,
    "--subresource=status",
    `--patch=${JSON.stringify({ status: { conditions } })}`,
  ]);

  await node.run(["rm", `${FOLDER}/05-flannel.conflist`]);
  await cluster.kubectl([
    "wait",
    `node/${nodeName}`,
    "--for=condition=NetworkUnavailable=False",
    "--timeout=1m",
  ]);
  assert.match(await start("moved"), /^10\.245\./);
  await pingFrom("moved", old);
});

test("the AeroClient and the link stop saying Ready while the node has no agent", async () => {
  const select = (nodeSelector) =>
    cluster.kubectl([
      IN_NAMESPACE,
      "patch",
      "daemonset",
      "aerolink-agent",
      `--patch=${JSON.stringify({ spec: { template: { spec: { nodeSelector } } } })}`,
    ]);
  await select({ nowhere: "true" });
  await says("aeroclient", `${nodeName}.default`, /no agent's pod/);
  await says("aerolink", "default", /no agent's pod/);
  await select({ nowhere: null });
  await says("aeroclient", `${nodeName}.default`, /can attach pods/);
});
