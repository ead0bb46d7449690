import assert from "node:assert/strict";
import { after, test } from "node:test";
import { RovingClaim } from "../../../lab/fixtures/claims.ts";
import { TOOLS_IMAGE } from "../../../lab/images/lab-images.ts";
import { cluster, waitFor, workspace } from "../support/index.ts";
import { assertReaches, becomeDirect, conditionBecomes, FAMILIES, settled } from "../support/link.ts";

await settled();
const claim = new RovingClaim("vm");
after(() => claim[Symbol.asyncDispose]());
const space = await workspace();
const [sender] = await space.startPods([{ name: "sender", node: "c1-n1" }]);
const from = await sender.network();
await claim.create(space, [], { prefixLength: 60, ipv4PrefixLength: 30 });
await claim.settle({ workspace: space, node: "c1-n2" });
const { prefixes } = claim.holder;

for (const [where, node, family] of [
  ["another node", "c1-n3", 6],
  ["another pod of that node", "c1-n3", 4],
  ["its correspondent's node", "c1-n1", 4],
  ["a node that it has had before", "c1-n2", 6],
]) {
  test(`a claim moves to ${where}, and exactly one pod answers at any time`, async (t) => {
    const former = claim.holder;
    const report = await claim.move({ workspace: space, node }, from, former.address(family));
    t.diagnostic(JSON.stringify(report));
    assert.deepEqual([report.answeredBy, report.duplicates], [[former.name, claim.holder.name], 0]);
    assert.deepEqual(claim.holder.prefixes, prefixes);
    for (const each of FAMILIES) await assertReaches(await claim.holder.network(), sender.address(each));
  });
}

test("afterwards, its correspondent has a direct path again", () =>
  becomeDirect(sender, claim.holder.address(6)));

test("a pod of another namespace cannot take it, nor a claim there its prefixes", async (t) => {
  const other = await workspace(t);
  await other.createPods([{ name: "thief", node: "c1-n3", annotations: { "aerolink.dev/claim": "vm" } }]);
  const metadata = { name: "copy", namespace: other.name };
  await cluster.apply({
    apiVersion: "aerolink.dev/v1alpha1",
    kind: "AeroClaim",
    metadata,
    spec: { prefixes },
  });
  await conditionBecomes(cluster, "aeroclaim", "copy", "InUse", { flags: [other.flag] });
  await waitFor("the pod's event", async () =>
    (await other.warnings()).some((it) => it.includes("has no AeroClaim vm")),
  );
  await assertReaches(from, claim.holder.address(4));
});

test("each replica of a StatefulSet keeps its addresses on another node", async () => {
  const set = (nodeName) => ({
    apiVersion: "apps/v1",
    kind: "StatefulSet",
    metadata: { name: "db", namespace: space.name },
    spec: {
      replicas: 2,
      podManagementPolicy: "Parallel",
      selector: { matchLabels: { app: "db" } },
      template: {
        metadata: { labels: { app: "db" }, annotations: { "aerolink.dev/claim-template": "net" } },
        spec: {
          nodeName,
          terminationGracePeriodSeconds: 1,
          containers: [{ name: "db", image: TOOLS_IMAGE, imagePullPolicy: "Never" }],
        },
      },
    },
  });
  const addressesOn = async (node) => {
    await cluster.apply(set(node));
    return waitFor(`the replicas to run on ${node}`, async () => {
      const pods = await cluster.list("pods", space.flag, "--selector=app=db");
      const there = pods.filter(({ spec, status }) => spec.nodeName === node && status.phase === "Running");
      return there.length === 2 && there.map(({ status }) => status.podIPs.map(({ ip }) => ip));
    });
  };
  const before = await addressesOn("c1-n2");
  assert.equal(new Set(before.flat()).size, 4);
  assert.deepEqual(await addressesOn("c1-n3"), before);
  for (const address of before.flat()) await assertReaches(from, address);
  await space.kubectl(["delete", "statefulset", "db"]);
});
