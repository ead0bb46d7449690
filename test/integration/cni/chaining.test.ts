import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { writePlugin } from "../../support/cni-files.ts";
import { sh, TestNode } from "../../support/cni-node.ts";
import { eventually } from "../../support/eventually.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";

isolateThisProcess();

const INGRESS = { "kubernetes.io/ingress-bandwidth": "10M" };
const EGRESS = { "kubernetes.io/egress-bandwidth": "10M" };

async function withBandwidth(t, settings = {}) {
  const node = TestNode.create(t);
  node.role = { primary: true, chained: [{ type: "bandwidth", ...settings }] };
  writePlugin(join(node.dir, "bin/bandwidth"));
  await node.start();
  await node.settled();
  return node;
}

const isShaped = (node, pod) => node.servers.diverted("shaping").includes(pod.veth);

test("a pod that asks for an ingress limit crosses the stack from its ADD on, and no other does", async (t) => {
  const node = await withBandwidth(t);
  const [limited, free] = [await node.pod("limited", INGRESS), await node.pod("free")];
  assert.deepEqual([isShaped(node, limited), isShaped(node, free), node.cluster.events], [true, false, []]);
});

test("a pod crosses the stack for as long as anyone has a qdisc on its veth", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  sh(`tc qdisc add dev ${pod.veth} root tbf rate 1mbit burst 10k latency 10ms`);
  await eventually(() => assert.ok(isShaped(node, pod)));
  sh(`tc qdisc delete dev ${pod.veth} root`);
  const later = Date.now() + 120_000;
  t.mock.method(Date, "now", () => later);
  await eventually(() => assert.ok(!isShaped(node, pod)));
});

for (const [settings, annotations, origin] of [
  [{}, EGRESS, "annotation kubernetes.io/egress-bandwidth"],
  [{ egressRate: 1e6 }, {}, "the configuration's egressRate"],
]) {
  test(`${origin} is refused with the reason`, async (t) => {
    const node = await withBandwidth(t, settings);
    const { msg } = await (await node.sandbox("web", annotations)).cni("ADD");
    assert.match(msg, new RegExp(`${origin} is not supported: .*clsact`));
    assert.deepEqual([node.cluster.events.map(({ reason }) => reason), node.veths()], [["AttachFailed"], []]);
  });
}

test("with no bandwidth plugin in the chain, a pod that asks for a limit starts and is told", async (t) => {
  const node = await TestNode.ready(t);
  await node.pod("web", EGRESS);
  const [{ reason, message }] = node.cluster.events;
  assert.match(
    `${reason}: ${message}`,
    /^BandwidthNotLimited: annotation kubernetes.io\/egress-bandwidth has no effect/,
  );
});
