/** When a real agent lets a new pod start, while it is still reading what the pod's policies need. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "../../../support/eventually.ts";
import { FakePolicySource, labelled, policy } from "../../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../support/node/cni-node.ts";

isolateThisProcess();

test("a selected pod waits for its policies, its labels and its peers, and no other pod waits for peers", async (t) => {
  const source = new FakePolicySource();
  const node = TestNode.create(t);
  node.policies = source;
  await node.start();
  await node.settled();
  const followed = t.mock.method(source, "follow").mock;
  const asked = t.mock.method(source, "policiesIn", () => undefined).mock;
  const stillWaits = async () => {
    asked.resetCalls();
    await eventually(() => assert.ok(asked.callCount() >= 2));
    assert.deepEqual(node.veths(), []);
  };

  const adding = node.pod("db");
  await stillWaits();
  assert.deepEqual(followed.calls.at(-1).arguments, [[{ namespace: "shop", name: "db", uid: "uid-db" }]]);
  asked.mockImplementation(() => source.list);
  source.set(policy("db", labelled({ app: "db" })));
  await stillWaits();
  source.facts.set("db", { labels: { app: "db" }, ports: [] });
  source.peersSynced = false;
  source.set(...source.list);
  await stillWaits();

  source.facts.set("web", { labels: { app: "web" }, ports: [] });
  const web = await node.pod("web");
  assert.deepEqual(node.veths(), [web.veth]);

  source.peersSynced = true;
  source.set(...source.list);
  const db = await adding;
  assert.ok(sh("nft list table inet aerolink_policy").includes(db.veth));
});
