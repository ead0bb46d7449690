/** Objects that are removed from under running pods. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { RELEASED_ANNOTATION } from "../../../ipam/database.ts";
import { ExtraLink, onNode } from "../../../lab/fixtures/extra-link.ts";
import { cluster, waitFor, workspace } from "../support/index.ts";
import { componentPods, eventuallyReaches, FAMILIES, getLink, patchOf } from "../support/link.ts";

const link = new ExtraLink(cluster, "replaced");
const { annotations } = link;
const space = await workspace();
after(() => link.remove());
const spec = { servers: onNode("c1-n1"), relays: onNode("c1-n1") };
const create = () => link.create(spec, ["10.249.0.0/16", "fd12:3456:7a00::/40"]);
await create();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n2", annotations },
  { name: "b", node: "c1-n3", annotations },
]);

const agents = async () =>
  (await componentPods("agent")).map(({ status }) => status.containerStatuses[0].containerID);

test("a link that is deleted, finalizer and all, and created again carries old and new pods with no agent restarted", async () => {
  const before = [(await getLink(link.name)).status.identity, await agents()];
  await cluster.kubectl(["delete", "aerolink", link.name, "--wait=false"]);
  await patchOf(cluster, "aerolink", link.name, { metadata: { finalizers: null } });
  const clients = () => cluster.list("aeroclients", `--field-selector=spec.link=${link.name}`);
  await waitFor("the nodes to lose their enrolments", async () => (await clients()).length === 0);
  await create();
  const [c] = await space.startPods([{ name: "c", node: "c1-n1", annotations }]);
  for (const to of [b, c])
    for (const family of FAMILIES) await eventuallyReaches(await a.network(), to.address(family));
  assert.deepEqual([(await getLink(link.name)).status.identity, await agents()], before);
});

test("a pod whose lease cannot be restored is stopped, and not left Running with no network", async () => {
  const [{ metadata }] = await cluster.list(
    "aeroleases",
    `--field-selector=spec.pod.name=b,spec.link=${link.name}`,
  );
  // Servers do not restore a lease that is marked as released.
  await cluster.kubectl(["annotate", "aerolease", metadata.name, `${RELEASED_ANNOTATION}=true`]);
  await cluster.kubectl(["delete", "aerolease", metadata.name]);
  // It has no controller, so it is kept.
  await space.kubectl(["wait", "pod/b", "--for=jsonpath={.status.phase}=Failed", "--timeout=60s"]);
  assert.match((await space.warnings()).join("\n"), /^b: The pod has lost/m);
});
