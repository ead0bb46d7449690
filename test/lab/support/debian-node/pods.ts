/** The pods that the Debian node's tests share, and ways to probe them that allow for emulation. */
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { EMULATION_PATIENCE } from "../../../../lab/debian-node/machine.ts";
import { Workspace } from "../../../../lab/fixtures/pods.ts";
import { podsOf } from "../../../../lab/probes/components.ts";
import { hostAndPort } from "../../../../lab/topology.ts";
import { cluster, isReady, lab, Metrics, ping, run, waitFor } from "../index.ts";
import { PORTS, patchOf } from "../link.ts";
import { ask, serverPod } from "../services.ts";

export const node = lab.debianNode;
export const [namespaceNode] = cluster.nodes;
export const space = await Workspace.createUnique(cluster, "test");

/** Long enough for a busy emulated CPU, and short enough to leave the file's other tests their time. */
export const PATIENCE = { ...EMULATION_PATIENCE, timeoutMs: 300_000 };
const ANSWER_SECONDS = "10";
const BULK_PORT = 8082;

export const eventually = (what, check) => waitFor(what, async () => (await check()) ?? true, PATIENCE);

/** Starts them, or finds them again with their present addresses. `far` is on the namespace node. */
export async function startPods() {
  const plans = Object.entries({ server: node.name, near: node.name, far: namespaceNode }).map(
    ([name, where]) => serverPod(name, where, { labels: { pod: name } }),
  );
  const [server, near, far] = await space.startPods(plans, PATIENCE);
  return { server, near, far };
}

/** A pod of the Debian node is entered by `kubectl exec`. */
export const inside = async (pod) =>
  pod.node === node.name ? { inNetwork: (it) => pod.execCommand(it) } : pod.network();

export const askFrom = async (pod, address, port?) =>
  ask(await inside(pod), address, port, ["--max-time", ANSWER_SECONDS]);

/** Waits until `server` answers at the address, and sees the client's own address. */
export const serves = (server, client, address, family) =>
  eventually(`${server.name} to answer ${client.name} at ${address}`, async () =>
    assert.deepEqual(await askFrom(client, address), { server: server.name, source: client.address(family) }),
  );

export async function assertEchoes(pod, address, flags = []) {
  const options = { count: 3, intervalMs: 200, flags: ["-w", ANSWER_SECONDS, ...flags] };
  assert.equal((await ping(await inside(pod), address, options)).length, 3, `echoes answered by ${address}`);
}

/** Two megabytes by TCP into the Debian node and back, which takes segmentation and checksum offloads. */
export async function assertBulkArrives(client, server, family) {
  const payload = randomBytes(1 << 20).toString("hex");
  const listen = [
    "timeout",
    "300",
    "socat",
    "-t",
    "60",
    `TCP${family}-LISTEN:${BULK_PORT},reuseaddr`,
    "EXEC:cat",
  ];
  const target = `TCP:${hostAndPort(server.address(family), BULK_PORT)},retry=120`;
  const [echo] = await Promise.all([
    run((await inside(client)).inNetwork(["timeout", "300", "socat", "-t", "120", "-", target]), {
      input: payload,
    }),
    server.exec(listen),
  ]);
  const digest = (text) => createHash("md5").update(text).digest("hex");
  assert.equal(digest(echo), digest(payload));
}

export const metrics = () => Metrics.scrape([node, lab.host(namespaceNode)]);

/** Waits until both nodes send the pods' packets straight to each other, in eBPF. */
export const goesDirect = (from, address) =>
  eventually(`a direct path to ${address}`, async () => {
    const before = await metrics();
    await assertEchoes(from, address);
    const growth = (await metrics()).since(before);
    const packets = (labels) => growth.sum("aerolink_packets_total", { role: "client", ...labels });
    assert.equal(packets({ action: "relayed" }), 0);
    assert.ok(packets({ action: "direct", path: "kernel" }) >= 6);
  });

export const agentPod = async () => (await podsOf(cluster, ["agent"], node.name))[0];

export async function nodeClient() {
  const clients = await cluster.list("aeroclients", "--field-selector=spec.link=default");
  return clients.find(({ metadata }) => metadata.name.includes(node.name));
}

export const agentIsReady = () =>
  eventually("the agent to be ready", async () => isReady(await agentPod()) && isReady(await nodeClient()));

/** Encrypts the default link, and returns the kind of the node's device: `tun` for wireguard-go. */
export async function encryptLink() {
  await patchOf(cluster, "aerolink", "default", { spec: { encryption: "wireguard" } });
  return eventually("the link to be encrypted", async () => {
    assert.equal((await cluster.get("aerolink", "default")).status.encryption.stage, "On");
    for (const pod of await podsOf(cluster, ["server", "relay"])) {
      assert.ok(
        isReady(pod) && pod.spec.containers[0].securityContext.capabilities.add.includes("NET_ADMIN"),
      );
    }
    const show = ["ip", "-json", "-details", "link", "show", `wg-aero${PORTS.server + 6}`];
    return JSON.parse(await node.run(show))[0].linkinfo.info_kind;
  });
}
