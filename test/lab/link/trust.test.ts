import assert from "node:assert/strict";
import { test } from "node:test";
import { PrivateKey } from "../../../link/trust/keys.ts";
import { addMac, removeSignature } from "../../../link/wire/aero/signature.ts";
import { parseIp } from "../../../link/wire/ip/ip.ts";
import { capture, cluster, lab, NAMESPACE, ping, run, waitFor, workspace } from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  componentPods,
  conditionBecomes,
  eventuallyReaches,
  growthOf,
  PORTS,
  patchOf,
  sendOnUnderlay,
  settled,
} from "../support/link.ts";

const link = await settled();
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n1" },
  { name: "b", node: "c1-n2" },
]);
const from = await a.network();
const keyOf = async (node) => (await cluster.get("aeroclient", `${node}.default`)).spec.publicKey;

test("a default install requires signatures, and its nodes' clocks are in order", async () => {
  await conditionBecomes(cluster, "aerolink", "default", "Required", { type: "Authenticated" });
  await conditionBecomes(cluster, "aeroclient", "c1-n1.default", "InSync", { type: "ClockInSync" });
});

test("a replayed, an unsigned and a forged message are each counted, and move no path", async () => {
  const { node: server } = link.status.servers.find(({ node }) => node !== b.node);
  // A Server that carries nothing is probed every 1.5 s.
  const pinging = () => ping(from, b.address(4), { count: 8, intervalMs: 400 });
  const packets = await capture(lab.host(b.node), pinging, { fields: ["udp.payload"] });
  const probe = packets.find(
    ({ kind, destination }) =>
      kind === "Neighbor Solicitation" &&
      destination.port === PORTS.server &&
      destination.address === lab.address(server),
  );
  const replayed = parseIp(Buffer.from(probe.fields["udp.payload"][0].replaceAll(":", ""), "hex"));
  const { kind, packet, block, tag } = removeSignature(replayed);
  assert.equal(kind, "tagged", "a routine probe has a MAC");
  const fresh = { ...block, sequence: block.sequence + 500, timestamp: Date.now() };
  const forged = addMac(packet, fresh, () => tag);

  const growth = await growthOf([server], PORTS.serverMetrics, async () => {
    await sendOnUnderlay("h1", server, PORTS.client, PORTS.server, [replayed.bytes, packet.bytes, forged]);
    await assertReaches(from, b.address(4));
  });
  for (const reason of ["replayed", "unsigned", "bad_signature"])
    assert.equal(growth.sum("aerolink_drops_total", { reason }), 1, reason);
  assert.equal(growth.sum("aerolink_paths"), 0);
});

test("BGP is in TLS, and no pod can connect to a Relay as its node's Server", async () => {
  const { servers, relays } = link.status;
  assert.deepEqual(new Set([...servers, ...relays].map(({ bgp }) => bgp)), new Set(["tls"]));
  const pod = [a, b].find(({ node }) => servers.some((server) => server.node === node));
  const hangUp = (address) => [
    "socat",
    "-u",
    "/dev/null",
    `TCP:${address.includes(":") ? `[${address}]` : address}:${PORTS.relay},connect-timeout=1`,
  ];
  const inPod = await pod.network();
  await Promise.all(
    relays
      .flatMap(({ addresses }) => addresses)
      .map(async (address) => {
        await run(lab.host(pod.node).inNetwork(hangUp(address)));
        await assert.rejects(run(inPod.inNetwork(hangUp(address))), /timed out/);
      }),
  );
});

test("a host is not enrolled on an unencrypted link unless that is asked for", async () => {
  const enrol = ["host", "enrol", "laptop", "--public-key", PrivateKey.generate().publicKey.text];
  await assert.rejects(cluster.aeroctl(enrol), /has no encryption.*--allow-unencrypted/);
});

test("a node's credentials cannot register another node's key", async () => {
  const [{ metadata }] = await componentPods("agent", "c1-n1");
  const bound = ["--bound-object-kind=Pod", `--bound-object-name=${metadata.name}`];
  const token = await cluster.kubectl([
    "create",
    "token",
    "aerolink-agent",
    `--namespace=${NAMESPACE}`,
    ...bound,
  ]);
  const server = await cluster.kubectl(["config", "view", "--output=jsonpath={.clusters[0].cluster.server}"]);
  const patch = JSON.stringify({ spec: { publicKey: await keyOf("c1-n1") } });
  // kubectl would read the object first, which an agent may not.
  const answer = await run([
    ...["curl", "--silent", "--insecure", "--noproxy", "*", "--request", "PATCH", "--data", patch],
    ...["--header", "Content-Type: application/merge-patch+json"],
    ...["--header", `Authorization: Bearer ${token.trim()}`],
    `${server}/apis/aerolink.dev/v1alpha1/aeroclients/c1-n2.default`,
  ]);
  assert.match(JSON.parse(answer).message, /may change only what belongs to that node/);
});

test("every node's key and the link's rotate, and no packet is lost", async () => {
  await becomeDirect(a, b.address(6));
  const before = await Promise.all(cluster.nodes.map(keyOf));
  const stream = ping(from, b.address(6), { count: 300, intervalMs: 50, flags: ["-w", "40"] });
  const { keys } = link.spec;
  const since = `--since-time=${new Date().toISOString()}`;
  await patchOf(cluster, "aerolink", "default", {
    spec: { keys: { link: keys.link + 1, nodes: keys.nodes + 1, overlapSeconds: 3 } },
  });
  await waitFor("the keys to change", async () => {
    const { publicKeys } = (await cluster.get("aerolink", "default")).status;
    const now = await Promise.all(cluster.nodes.map(keyOf));
    return !publicKeys.includes(link.status.publicKeys[0]) && now.every((key) => !before.includes(key));
  });
  assert.equal((await stream).length, 300);
  for (const { metadata } of await componentPods("relay")) {
    const log = await cluster.kubectl(["logs", `--namespace=${NAMESPACE}`, metadata.name, since]);
    assert.match(log, /BGP session replaced/);
    assert.doesNotMatch(log, /BGP session down/);
  }
  await space.startPods([{ name: "later", node: "c1-n3" }]);
});

test("deleting a node's AeroClient revokes its key; the node is enrolled anew, and its pods keep their addresses", async () => {
  const old = await keyOf(b.node);
  await cluster.kubectl(["delete", "aeroclient", `${b.node}.default`]);
  await waitFor("a new key", async () => ![old, undefined].includes(await keyOf(b.node)));
  assert.ok((await cluster.get("aerolink", "default")).status.revoked.length > 0);
  await eventuallyReaches(from, b.address(6));
  await becomeDirect(a, b.address(6));
  await settled();
});
