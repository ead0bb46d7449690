/** Peering of three default installs, whose IPv4 ranges are equal. The tests build on each other. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { formatToken, parseToken } from "../../../kube/settings/peer-token.ts";
import {
  acceptArguments,
  awaitPeer,
  inviteArguments,
  peerClusters,
  unpeerClusters,
} from "../../../lab/fixtures/peers.ts";
import {
  assertReaches,
  becomeDirect,
  becomeUnreachable,
  conditionBecomes,
  eventuallyReaches,
  growthOf,
  PORTS,
  patchOf,
} from "../support/link.ts";
import {
  c1,
  c2,
  c3,
  lab,
  Metrics,
  NAMESPACE,
  ping,
  readyCondition,
  run,
  tcpThroughput,
  waitFor,
  withShares,
  workspacesIn,
} from "./support.ts";

const spaces = await workspacesIn([c1, c2, c3]);
const [[a], [b], [c]] = await Promise.all(
  ["c1-n2", "c2-n2", "c3-n1"].map((node, index) => spaces[index].startPods([{ name: "pod", node }])),
);
const [inA, inB, inC] = await Promise.all([a, b, c].map((pod) => pod.network()));
after(() => Promise.all([c1, c2, c3].map((cluster) => cluster.kubectl(["delete", "aeropeers", "--all"]))));

const links = await Promise.all([c1, c2, c3].map((cluster) => cluster.get("aerolink", "default")));
const [range1, range2, range3] = links.map(({ status }) => status.prefixes.find((it) => it.includes(":")));
const relayNodes = links.map(({ status }) => status.relays.map(({ node }) => node));
const refusals = async (index, reason) =>
  (
    await Metrics.scrape(
      relayNodes[index].map((node) => lab.host(node)),
      PORTS.relayMetrics,
    )
  ).sum("aerolink_peer_refusals_total", { reason });
const editPeer = (cluster, name, spec) => patchOf(cluster, "aeropeer", name, { spec });
let token;

test("peering over a link with no encryption has to be asked for by name", async () => {
  await assert.rejects(c2.aeroctl(["peer", "invite"]), /has no encryption.*--allow-unencrypted/);
  const spec = { publicKeys: links[2].status.publicKeys, acceptPrefixes: [range3] };
  await c2.apply({ apiVersion: "aerolink.dev/v1alpha1", kind: "AeroPeer", metadata: { name: "c3" }, spec });
  await conditionBecomes(c2, "aeropeer", "c3", "UnencryptedNotAllowed");
  await c2.kubectl(["delete", "aeropeer", "c3"]);
});

test("an expired or damaged token joins nothing, whatever the guest makes of it", async () => {
  const expired = await c2.aeroctl([...inviteArguments(c3), "--ttl", "1s"]);
  await sleep(2_100);
  await assert.rejects(c3.aeroctl(acceptArguments(c2, expired)), /the token expired at/);
  await assert.rejects(c3.aeroctl(acceptArguments(c2, expired.slice(0, -40))), /damaged or incomplete/);
  const renewed = formatToken({ ...parseToken(expired), expires: 2 ** 32 });
  await assert.rejects(c3.aeroctl(acceptArguments(c2, renewed)), /The peer refuses: The token expired/);
  assert.ok((await refusals(1, "TokenExpired")) > 0);
  assert.deepEqual(await c3.list("aeropeers"), []);
  await conditionBecomes(c2, "aeropeer", "c3", "InvitationExpired");
  await unpeerClusters(c2, c3);
});

test("two commands join IPv6, and the condition says why not IPv4", async () => {
  const printed = await c2.aeroctl(inviteArguments(c3));
  assert.match(printed, /^\S+\n$/);
  token = printed.trim();
  assert.match(await c3.aeroctl(acceptArguments(c2, token)), new RegExp(`Joined to ${range2} of c2`));
  const peer = await awaitPeer(c2, c3);
  assert.deepEqual(peer.status.acceptedPrefixes, [range3]);
  assert.match(readyCondition(peer).message, /10\.244\.0\.0\/16 overlaps this cluster's 10\.244\.0\.0\/16/);
  assert.ok(!JSON.stringify([peer, await c3.get("aeropeer", "c2")]).includes(parseToken(token).secret));
  await eventuallyReaches(inB, c.address(6));
});

test("bulk traffic goes from node to node, in the kernel", async () => {
  await becomeDirect(b, c.address(6));
  await becomeDirect(c, b.address(6));
  const nodes = [b, c].map(({ node }) => lab.host(node));
  const [, shares] = await withShares(nodes, () =>
    tcpThroughput({ from: inB, to: inC, address: c.address(6) }, 1),
  );
  assert.ok(shares.direct > 0.99 && shares.kernel > 0.99, JSON.stringify(shares));
});

test("an ipBlock over a part of a peer pod's prefix means what it does inside a cluster", async (t) => {
  const spare = c.address(6).replace(/::1$/, "::beef");
  await run(inC.inNetwork(["ip", "address", "add", spare, "dev", "eth0", "nodad", "preferred_lft", "0"]));
  const ipBlock = { cidr: c.prefixes.find((it) => it.includes(":")), except: [`${c.address(6)}/128`] };
  t.after(async () => {
    await spaces[1].kubectl(["delete", "networkpolicy", "part"]);
    await eventuallyReaches(inC, b.address(6));
  });
  await c2.apply({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "part", namespace: spaces[1].name },
    spec: { podSelector: {}, ingress: [{ from: [{ ipBlock }] }] },
  });
  await becomeUnreachable(inC, b.address(6));
  await assertReaches(inC, b.address(6), { flags: ["-I", spare] });
});

test("a used token changes nothing, and is counted", async () => {
  const before = (await c2.get("aeropeer", "c3")).status;
  await assert.rejects(c1.aeroctl(acceptArguments(c2, token)), /The token has been used already/);
  assert.ok((await refusals(1, "TokenUsed")) > 0);
  assert.deepEqual(await c1.list("aeropeers"), []);
  const { admission, remote } = (await c2.get("aeropeer", "c3")).status;
  assert.deepEqual([admission, remote], [before.admission, before.remote]);
});

test("a range that equals, holds or lies within ours, or covers Services or nodes, is refused by name", async () => {
  const clashes = {
    [range2]: range2,
    "10.244.0.0/14": "10.244.0.0/16",
    "10.244.7.0/24": "10.244.0.0/16",
    "10.96.0.0/24": "10.96.0.0/16",
    "198.18.0.0/24": "198.18.0.5",
  };
  await editPeer(c2, "c3", { acceptPrefixes: [range3, ...Object.keys(clashes)] });
  const { status } = await waitFor("the ranges to be judged", async () => {
    const peer = await c2.get("aeropeer", "c3");
    return peer.status.observedGeneration === peer.metadata.generation && peer;
  });
  for (const [range, ours] of Object.entries(clashes)) {
    const { message } = status.refusedPrefixes.find(({ prefix }) => prefix === range);
    assert.ok(message.startsWith(`${range} overlaps`) && message.includes(ours, range.length), message);
  }
  assert.deepEqual((await c2.get("aerolink", "default")).status.peerPrefixes, [range3]);
  await editPeer(c2, "c3", { acceptPrefixes: [range3] });
});

test("what a peer announces and may not is ignored and counted; past the limit, its sessions end", async (t) => {
  const before = await refusals(1, "RouteRefused");
  const spec = { link: "default", cidr: "fd77:1::/40" };
  await c3.apply({
    apiVersion: "aerolink.dev/v1alpha1",
    kind: "AeroPrefix",
    metadata: { name: "unlisted" },
    spec,
  });
  t.after(() => c3.kubectl(["delete", "aeroprefix", "unlisted"]));
  await waitFor("the route to be refused", async () => (await refusals(1, "RouteRefused")) > before);
  const { message } = await conditionBecomes(c2, "aeropeer", "c3", "NotListed", { type: "PrefixesAccepted" });
  await waitFor("the condition to name it", async () =>
    readyCondition(await c2.get("aeropeer", "c3")).message.includes("fd77:1::/40"),
  );
  t.diagnostic(message);
  assert.doesNotMatch(await lab.host(b.node).run(["ip", "-6", "route"]), /fd77:1::/);
  await assertReaches(inB, c.address(6));

  await editPeer(c2, "c3", { routeLimit: 2 });
  await conditionBecomes(c2, "aeropeer", "c3", "RouteLimitExceeded");
  await editPeer(c2, "c3", { routeLimit: 1000 });
  await Promise.all([awaitPeer(c2, c3), awaitPeer(c3, c2)]);
});

test("the peer follows a rotation of the link's key with no loss, and meets the Relays again under the new one", async () => {
  const [old] = links[2].status.publicKeys;
  const stream = ping(inB, c.address(6), { count: 160, intervalMs: 100, flags: ["-w", "30"] });
  const { keys } = links[2].spec;
  await patchOf(c3, "aerolink", "default", { spec: { keys: { link: keys.link + 1, overlapSeconds: 5 } } });
  await waitFor(
    "c2 to drop the old key",
    async () => !(await c2.get("aeropeer", "c3")).status.remote.publicKeys.includes(old),
  );
  assert.equal((await stream).length, 160);
  await c3.kubectl([
    "delete",
    "pods",
    `--namespace=${NAMESPACE}`,
    "--selector=app.kubernetes.io/component=relay",
  ]);
  await waitFor(
    "a session with the new Relay",
    async () =>
      (await Metrics.scrape([lab.host("c3-n1")], PORTS.relayMetrics)).sum("aerolink_peer_sessions") === 2,
  );
});

test("through a hub, a node behind a NAT reaches a third cluster, and then goes around the hub", async () => {
  await editPeer(c2, "c3", { transit: true });
  await editPeer(c3, "c2", { acceptPrefixes: [range1, range2] });
  await peerClusters(c2, c1, {
    inviteFlags: ["--transit"],
    acceptFlags: ["--accept-prefix", range2, range3],
  });
  await eventuallyReaches(inA, c.address(6));
  await becomeDirect(a, c.address(6));
  const growth = await growthOf(relayNodes[1], PORTS.relayMetrics, () =>
    becomeDirect(c, a.address(6)).then(() => {}),
  );
  assert.equal(growth.sum("aerolink_drops_total", { reason: "loop" }), 0);
  const { clusters } = (await c1.get("aeropeer", "c2")).status;
  assert.deepEqual(
    clusters.map(({ name, hubs }) => [name, hubs.length]),
    [
      ["c2", 0],
      ["c3", 1],
    ],
  );
});

test("manifests close the ring; with every cluster a hub, nothing loops and one link can go", async () => {
  const manifest = async (other, acceptPrefixes) => {
    const { publicKeys, relays } = (await other.get("aerolink", "default")).status;
    const spec = {
      publicKeys,
      acceptPrefixes,
      endpoints: [relays[0].addresses[0]],
      transit: true,
      allowUnencrypted: true,
    };
    return { apiVersion: "aerolink.dev/v1alpha1", kind: "AeroPeer", metadata: { name: other.name }, spec };
  };
  await c1.apply(await manifest(c3, [range2, range3]));
  await c3.apply(await manifest(c1, [range1, range2]));
  for (const cluster of [c1, c3]) await editPeer(cluster, "c2", { transit: true });
  await editPeer(c2, "c1", { acceptPrefixes: [range1, range3] });
  await editPeer(c2, "c3", { acceptPrefixes: [range1, range3] });
  await waitFor("every route to be announced", async () => {
    const peers = (await Promise.all([c1, c2, c3].map((cluster) => cluster.list("aeropeers")))).flat();
    return peers.every(({ status }) => status.routes === 2 && status.clusters.length === 1);
  });

  const nobody = range3.replace(/::\/\d+$/, ":fff0::1");
  const growth = await growthOf(relayNodes.flat(), PORTS.relayMetrics, () => ping(inB, nobody, { count: 1 }));
  assert.ok(growth.sum("aerolink_packets_total") <= 3, `${growth.sum("aerolink_packets_total")} hops`);

  await unpeerClusters(c2, c3);
  const [fresh] = await spaces[1].startPods([{ name: "fresh", node: "c2-n1" }]);
  await eventuallyReaches(await fresh.network(), c.address(6));
});

test("deleting an AeroPeer on one side ends the traffic, direct paths too", async () => {
  await becomeDirect(c, b.address(6));
  await c2.kubectl(["delete", "aeropeer", "c1"]);
  await becomeUnreachable(inC, b.address(6));
  assert.equal((await c2.get("aerolink", "default")).status.peerPrefixes, undefined);
  await conditionBecomes(c1, "aeropeer", "c2", "UnknownToken");
});
