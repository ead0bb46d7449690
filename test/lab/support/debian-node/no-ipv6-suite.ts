/** What must hold on the Debian node when its kernel has no IPv6 stack at all. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { Marker, wiretap } from "../../../../lab/probes/wiretap.ts";
import { lab } from "../index.ts";
import { createService, serverPod } from "../services.ts";
import {
  assertBulkArrives,
  assertEchoes,
  encryptLink,
  eventually,
  goesDirect,
  namespaceNode,
  node,
  nodeClient,
  PATIENCE,
  serves,
  space,
} from "./pods.ts";

const [near, far] = await space.startPods(
  [{ name: "near", node: node.name }, serverPod("far", namespaceNode, { labels: { pod: "far" } })],
  PATIENCE,
);
const toFar = await createService(space, "far", { pod: "far" }, { ipFamilyPolicy: "SingleStack" });

await test("the node is Ready, and says that its kernel has no IPv6", async () => {
  const { conditions } = (await nodeClient()).status;
  const of = (type) => conditions.find((it) => it.type === type);
  assert.deepEqual([of("Ready").status, of("IPv6Available").reason], ["True", "NotInKernel"]);
});

await test("its pods reach others by a direct path, and through a Service", async () => {
  await goesDirect(far, near.address(4));
  await assertBulkArrives(far, near, 4);
  await serves(far, near, toFar.address(4), 4);
});

await test("they do on an encrypted link too, and nothing shows on the wire", async () => {
  assert.equal(await encryptLink(), "tun");
  await serves(far, near, toFar.address(4), 4);
  const marker = new Marker();
  const recording = await wiretap(lab, () =>
    eventually("marked echoes", () => assertEchoes(far, near.address(4), marker.flags)),
  );
  assert.deepEqual(recording.find(marker, []), []);
  await assertBulkArrives(far, near, 4);
});
