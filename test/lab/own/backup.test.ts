/** docs/backup.md with a live peering, in a lab of its own. Each test starts where the last ended. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { awaitPeer, peerClusters } from "../../../lab/fixtures/peers.ts";
import { Workspace } from "../../../lab/fixtures/pods.ts";
import { awaitAerolink, IN_NAMESPACE, loadProductImage, NAMESPACE, RELEASE } from "../../../lab/install.ts";
import { labDown, labUp } from "../../../lab/lifecycle.ts";
import { ping } from "../../../lab/probes/traffic.ts";
import { statePath } from "../../../lab/state.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { DEFAULT_OPTIONS } from "../../../lab/topology.ts";
import { waitFor } from "../../../process/wait.ts";
import { BackupPage } from "../../support/cluster/backup.ts";

process.env.AEROLINK_LAB = "backup";

await labDown();
after(() => labDown());
const lab = await labUp({ ...DEFAULT_OPTIONS, clusters: 2, nodes: [2, 1] }, { install: true });
const image = await loadProductImage(lab);
const [east, west] = lab.clusters;
const page = new BackupPage(statePath("programs"), east.kubeconfig);
after(() => page.remove());

// Both clusters start with the same IPv4 range, so east retires its own.
const range = { link: "default", cidr: "10.245.0.0/16" };
await east.apply({
  apiVersion: "aerolink.dev/v1alpha1",
  kind: "AeroPrefix",
  metadata: { name: "pods" },
  spec: range,
});
await east.kubectl(["delete", "aeroprefix", "default-ipv4"]);
await peerClusters(east, west);
const [here, there] = await Workspace.createAcross([east, west], "test");
const [far] = await there.startPods([{ name: "far" }]);

async function state() {
  const { identity, publicKeys, prefixes } = (await east.get("aerolink", "default")).status;
  return { identity, publicKeys, prefixes };
}

async function reaches(from, to) {
  const network = await from.network();
  for (const family of [4, 6])
    await waitFor(
      `${to.name} to answer`,
      async () => (await ping(network, to.address(family), { count: 3 })).length === 3,
    );
}

async function assertRestored(name) {
  await waitFor("the link to be as it was", async () => assert.deepEqual(await state(), original) ?? true);
  await awaitAerolink(lab, image);
  await Promise.all([awaitPeer(east, west), awaitPeer(west, east)]);
  const [near] = await here.startPods([{ name, node: "c1-n2" }]);
  await reaches(near, far);
  return near;
}

/** As docs/install.md says. */
async function uninstall() {
  await here.kubectl(["delete", "pods,replicasets", "--all"]);
  await east.helm(["uninstall", RELEASE, IN_NAMESPACE, "--wait"]);
  await east.helm([
    ...["install", "cleanup", join(PROJECT_DIR, "charts/aerolink-cleanup"), IN_NAMESPACE, "--wait"],
    `--set-string=image.repository=${image.repository},image.tag=${image.tag}`,
  ]);
  await east.helm(["uninstall", "cleanup", IN_NAMESPACE]);
  await east.kubectl(["delete", "crd", `--selector=app.kubernetes.io/name=${RELEASE}`]);
  await east.kubectl(["delete", "namespace", NAMESPACE]);
}

const original = await state();
await page.follow("Back up");

test("a backup that is restored before the install gives the same cluster, and its peer needs no change", async () => {
  await uninstall();
  await page.follow("Restore");
  await assertRestored("first");
});

test("so does one that is restored over a running install, whose pods are moved to the restored ranges", async () => {
  await uninstall();
  const values = `--values=${join(page.folder, "aerolink-values.yaml")}`;
  await east.helm([
    "install",
    RELEASE,
    join(PROJECT_DIR, "charts/aerolink"),
    IN_NAMESPACE,
    "--create-namespace",
    values,
  ]);
  await awaitAerolink(lab, image);
  await here.startPods([{ name: "model", labels: { app: "early" } }]);
  const { spec } = await east.get("pod", "model", here.flag);
  // The ReplicaSet adopts the pod.
  const labels = { app: "early" };
  const template = { metadata: { labels }, spec };
  const metadata = { name: "early", namespace: here.name };
  await east.apply({
    apiVersion: "apps/v1",
    kind: "ReplicaSet",
    metadata,
    spec: { selector: { matchLabels: labels }, template },
  });
  assert.notEqual((await state()).identity, original.identity);

  await page
    .follow("Restore over an install")
    .catch(({ stderr }) => assert.match(stderr, /"default-ipv6" is invalid/));
  await assertRestored("second");
  await waitFor("the early pod's replacement", async () => {
    const [{ status }] = await east.list("pods", here.flag, "--selector=app=early");
    return status.podIPs.length === 2 && status.podIP.startsWith("10.245.");
  });
});

test("a deletion of the link is undone, and its pods and its peering work again", async () => {
  const [a, b] = await here.startPods(east.nodes.map((node) => ({ name: `on-${node}`, node })));
  await east.kubectl(["delete", "aerolink", "default", "--wait=false"]);
  await page.follow("Undoing a deletion");
  await assertRestored("third");
  await reaches(a, b);
  await reaches(a, far);
});
