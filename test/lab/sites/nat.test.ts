/** Two nodes, each behind a NAT of its own. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { ExtraLink, onNode } from "../../../lab/fixtures/extra-link.ts";
import { peerClusters, unpeerClusters } from "../../../lab/fixtures/peers.ts";
import {
  assertReaches,
  becomeDirect,
  becomeRelayed,
  conditionBecomes,
  eventuallyReaches,
  FAMILIES,
  PORTS,
} from "../support/link.ts";
import { ask, echoes, serverPod } from "../support/services.ts";
import {
  c1,
  c3,
  capture,
  lab,
  NAMESPACE,
  natOf,
  ping,
  run,
  tcpThroughput,
  waitFor,
  withShares,
  workspaceIn,
  workspacesIn,
} from "./support.ts";

const space = await workspaceIn(c1);
const [a, b, outside] = await space.startPods([
  { name: "a", node: "c1-n2" },
  serverPod("b", "c1-n3"),
  { name: "outside", node: "c1-n1" },
]);
const [inA, inB, inOutside] = await Promise.all([a, b, outside].map((pod) => pod.network()));

test("through two port-preserving NATs, a direct path forms and carries TCP and UDP in the kernel", async () => {
  for (const family of FAMILIES) {
    await becomeDirect(a, b.address(family));
    await becomeDirect(b, a.address(family));
    const route = { from: inB, to: inA, address: a.address(family) };
    const [, shares] = await withShares([lab.host(a.node), lab.host(b.node)], () => tcpThroughput(route, 1));
    assert.ok(shares.direct > 0.99 && shares.kernel > 0.99, JSON.stringify(shares));
    assert.ok(await echoes(inA, b.address(family), "x".repeat(3000)));
  }
  for (const pod of [inA, inB]) assert.doesNotMatch(await run(pod.inNetwork(["nstat", "-as"])), /CsumErrors/);

  const packets = await capture(lab.host("switch"), () => ask(inA, b.address(4)));
  const ends = packets
    .filter(({ kind }) => kind === "TCP")
    .flatMap(({ source, destination }) => [source, destination]);
  const expected = [a, b].map(({ node }) => `${lab.publicAddress(node)} ${PORTS.client}`);
  assert.deepEqual(new Set(ends.map(({ address, port }) => `${address} ${port}`)), new Set(expected));
});

test("with a format that has flow entropy, traffic through a NAT still arrives, directly", async (t) => {
  const setFormat = (type) =>
    c1.kubectl([
      "patch",
      "aerolink",
      "default",
      "--type=merge",
      `--patch=${JSON.stringify({ spec: { encapsulation: { type } } })}`,
    ]);
  t.after(() => setFormat("auto"));
  await setFormat("gre-in-udp");
  for (const { node } of [a, b, outside])
    await waitFor(`${node} to open the format's port`, () =>
      run(lab.host(node).inNetwork(["ss", "-Hlun", "sport", "4754"])),
    );
  for (const [pod, other] of [
    [a, b],
    [a, outside],
    [outside, a],
  ]) {
    await becomeDirect(pod, other.address(4));
    await assertReaches(await pod.network(), other.address(4), { count: 15, intervalMs: 100 });
  }
});

test("through port-randomising NATs, traffic is relayed; a resync, a flush and a short memory do not end it", async (t) => {
  const nats = [a, b].map(({ node }) => natOf(t, node));
  await Promise.all(nats.map((nat) => nat.setKind("port-randomising")));
  await becomeRelayed(a, b.address(6));

  const stream = ping(inA, b.address(6), { count: 80, intervalMs: 100, flags: ["-w", "20"] });
  await c1.kubectl([
    "annotate",
    "--overwrite",
    "aeroclients,aerolinks,nodes",
    "--all",
    `resync=${Date.now()}`,
  ]);
  await c1.kubectl([
    "delete",
    "pods",
    `--namespace=${NAMESPACE}`,
    "--selector=app.kubernetes.io/component=operator",
  ]);
  assert.equal((await stream).length, 80);

  await nats[1].flush();
  await eventuallyReaches(inOutside, b.address(6), { timeoutMs: 10_000 });
  // As a NAT that forgets after 30 s is to a node that idles for 90 s.
  await nats[1].setTimeout(3);
  await sleep(9_000);
  await assertReaches(inA, b.address(6));
});

test("a Server and a Relay behind a 1:1 NAT work at their public address, for nodes and for a peer", async (t) => {
  await natOf(t, "c1-n3").setKind("one-to-one");
  const annotate = (value) =>
    c1.kubectl(["annotate", "--overwrite", "node", "c1-n3", `aerolink.dev/public-address${value}`]);
  const links = [c1, c3].map((cluster) => new ExtraLink(cluster, "hidden"));
  const [near, far] = await workspacesIn([c1, c3], t);
  t.after(async () => {
    await unpeerClusters(c1, c3);
    await Promise.all(links.map((link) => link.remove()));
    await annotate("-");
  });
  await annotate("=nonsense");
  const { message } = await conditionBecomes(c1, "aerolink", "default", "InvalidPublicAddress", {
    type: "UniqueAddresses",
  });
  assert.match(message, /of node c1-n3 has "nonsense"/);
  await annotate(`=${lab.publicAddress("c1-n3")}`);

  const placement = onNode("c1-n3");
  await Promise.all([
    links[0].create({ servers: placement, relays: placement }, ["10.250.0.0/16"]),
    links[1].create({}, ["10.251.0.0/16"]),
  ]);
  const { annotations } = links[0];
  const [[local], [remote]] = await Promise.all([
    near.startPods([{ name: "local", node: "c1-n2", annotations }]),
    far.startPods([{ name: "remote", node: "c3-n1", annotations }]),
  ]);
  const flags = ["--link", "hidden"];
  await peerClusters(c1, c3, { inviteFlags: flags, acceptFlags: flags });
  await becomeDirect(remote, local.address(4));
});
