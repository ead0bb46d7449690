import assert from "node:assert/strict";
import { test } from "node:test";
import { RESERVE_POD } from "../../../../kube/resources/reserve.ts";
import { whyGarbage } from "../../../../operator/leases/garbage.ts";
import {
  describeHolders,
  isPodLease,
  leasesWithin,
  measureUsage,
} from "../../../../operator/prefixes/usage.ts";
import { aLease, aLink, aNode, aPod, aPrefix } from "../../../support/fixtures/resources.ts";

test("usage counts whole delegations, whatever the lengths of the leases", () => {
  const prefix = aPrefix("a", "10.0.0.0/24", { delegationLength: 28 });
  const leases = [
    ...["10.0.0.0/26", "10.0.0.64/28", "10.0.0.80/32", "10.0.0.81/32", "10.0.1.0/28"].map((cidr) =>
      aLease(cidr),
    ),
    aLease("10.0.0.128/28", undefined, "other"),
    aLease("10.0.0.144/28", RESERVE_POD),
  ];
  assert.deepEqual(measureUsage(prefix, leasesWithin(prefix, leases)), {
    delegationLength: 28,
    capacity: 16,
    leases: 4,
    reserved: 1,
    available: 10,
  });
});

test("a range too large to count exactly still gives an integer", () => {
  assert.equal(measureUsage(aPrefix("a", "fd00::/8"), []).capacity, Number.MAX_SAFE_INTEGER);
});

test("a deletion names a few of the pods that it waits for, each once", () => {
  const leases = [..."eddcba"].map((name) => aLease("10.0.0.1/32", { namespace: "ns", name }));
  assert.match(describeHolders(leases), /In use by ns\/a, ns\/b, ns\/c and 2 more$/);
});

test("a pod's lease is garbage only when that very pod is done", () => {
  const lease = aLease("10.0.0.1/32", { namespace: "ns", name: "web", uid: "uid-web" });
  for (const [pod, reason] of [
    [aPod("web", "n1"), undefined],
    [aPod("web", "n1", {}, { deletionTimestamp: "now" }), undefined],
    [
      aPod("web", "n1", {}, { uid: "mirror", annotations: { "kubernetes.io/config.mirror": "uid-web" } }),
      undefined,
    ],
    [aPod("web", "n1", {}, { uid: "successor" }), /replaced/],
    [aPod("web", "n1", { phase: "Failed" }), /finished/],
    [undefined, /does not exist/],
  ]) {
    assert.match(whyGarbage(lease, { node: aNode("n1"), pod }) ?? "", reason ?? /^$/);
  }
});

test("a reserved lease lasts as the node's own does, and holds up no deletion", () => {
  const lease = aLease("10.0.0.1/32", RESERVE_POD);
  assert.equal(whyGarbage(lease, { node: aNode("n1"), link: aLink("default") }), undefined);
  assert.equal(whyGarbage(lease, { node: aNode("n1") }), "node n1 has left link default");
  assert.equal(whyGarbage(lease, {}), "node n1 does not exist");
  assert.deepEqual([isPodLease(lease), describeHolders([lease])], [false, "It is being deleted"]);
});

test("a node's own lease is garbage when the node has left the link for good", () => {
  const why = (holders) =>
    whyGarbage(aLease("10.0.0.1/32"), {
      node: aNode("n1"),
      link: aLink("default"),
      ...holders,
    });
  const choosy = aLink("default", { nodeSelector: { a: "b" } });
  assert.equal(why({}), undefined);
  assert.equal(why({ link: choosy, client: { spec: { node: "n1" } } }), undefined);
  assert.equal(why({ link: choosy }), "node n1 has left link default");
  assert.equal(why({ link: undefined }), "node n1 has left link default");
  assert.equal(why({ node: undefined }), "node n1 does not exist");
});
