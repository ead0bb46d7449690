/** The agent's side of the Kubernetes API, against a real API server. */
import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { pino } from "pino";
import { AERO_CLIENTS, AERO_LINKS, EVENTS, PODS } from "../../../../../api/kinds.ts";
import { Cluster } from "../../../../../cni/agent/cluster/cluster.ts";
import { STATUS } from "../../../../../cni/protocol/methods.ts";
import { PrivateKey } from "../../../../../link/trust/keys.ts";
import { nodeId } from "../../../../../link/wire/aero/identity.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { ApiServer, eventually } from "../../../../support/cluster/api-server.ts";

const keysDir = mkdtempSync(join(tmpdir(), "keys-"));
let server: ApiServer;
let cluster: Cluster;
before(async () => {
  server = await ApiServer.start();
  cluster = new Cluster(server.admin, "n1", { log: pino({ level: "silent" }) }, keysDir);
  assert.equal(cluster.links(), undefined);
  cluster.start();
});
after(async () => {
  await cluster.stop();
  await server.stop();
  rmSync(keysDir, { recursive: true });
});

async function createPod(name, annotations = {}, nodeName = "n1") {
  const spec = { nodeName, containers: [{ name: "main", image: "none" }] };
  const { metadata } = await server.admin.create(PODS, {
    metadata: { name, namespace: "default", annotations },
    spec,
  });
  return { namespace: "default", name, uid: metadata.uid };
}

async function createLink(name, node, port) {
  await server.admin.create(AERO_LINKS, { metadata: { name } });
  await server.admin.patch(AERO_LINKS, name, { status: { port, prefixes: ["10.244.0.0/16"] } }, "status");
  const spec = { link: name, node, addresses: ["192.0.2.1"] };
  await server.admin.create(AERO_CLIENTS, { metadata: { name: `${node}.${name}` }, spec });
}

test("the node's links are those with a port, for which it has an AeroClient", async () => {
  await createLink("theirs", "n2", 8070);
  await createLink("portless", "n1", undefined);
  await createLink("ours", "n1", 8060);
  await eventually(() =>
    assert.deepEqual(
      cluster.links().map(({ name }) => name),
      ["ours"],
    ),
  );
  const [{ ports, config }] = cluster.links();
  assert.deepEqual(
    [ports.client, config.addresses, config.settings.servicePrefixes],
    [8061, [parseAddress("192.0.2.1")], [parsePrefix("10.244.0.0/16")]],
  );
});

test("a link's settings and keys are parsed once for each of its versions", async () => {
  await createLink("keyed", "n1", 8090);
  const setStatus = (status) => server.admin.patch(AERO_LINKS, "keyed", { status }, "status");
  const [first, second] = [PrivateKey.generate(), PrivateKey.generate()].map((key) => key.publicKey.text);
  const identity = "0123456789abcdef";
  const servers = [{ id: 1, node: "n2", addresses: ["192.0.2.2"] }];
  const read = () => {
    const { settings, keyring } = cluster.links().find(({ name }) => name === "keyed").config;
    return { settings, key: keyring.find(nodeId(identity, "server", 1)).keys[0] };
  };
  await setStatus({ identity, authentication: "required", servers, publicKeys: [first] });
  await eventually(() => assert.equal(read().key.text, first));
  const [earlier, later] = [read(), read()];
  assert.equal(later.settings, earlier.settings);
  assert.equal(later.key, earlier.key);

  await setStatus({ publicKeys: [second], prefixes: ["10.245.0.0/16"] });
  await eventually(() => assert.equal(read().key.text, second));
  assert.deepEqual(read().settings.servicePrefixes, [parsePrefix("10.245.0.0/16")]);
});

test("a Client's status is written once for each change", async (t) => {
  await createLink("reported", "n1", 8080);
  const reported = {
    servers: [{ id: 1, address: "192.0.2.2:8080", state: "up" }],
    dataPath: { mode: "kernel" },
  };
  const verdict = { ok: true, reason: "Joined", message: "Fine." };
  const apply = t.mock.method(server.admin, "apply");
  await eventually(async () => {
    apply.mock.resetCalls();
    const stored = (await server.admin.get(AERO_CLIENTS, "n1.reported")).status;
    await cluster.publishStatus("reported", verdict, reported);
    assert.deepEqual(
      [stored?.servers, stored?.conditions[0].status, apply.mock.callCount()],
      [reported.servers, "True", 0],
    );
  });
  await cluster.publishStatus("reported", { ok: false, reason: "NotJoined", message: "No." }, undefined);
  const { status } = await server.admin.get(AERO_CLIENTS, "n1.reported");
  assert.deepEqual([status.servers, status.conditions[0].reason], [undefined, "NotJoined"]);
});

test("a pod is found by its uid, with no uid, or by its static pod's", async () => {
  const pod = await createPod("web", {
    "aerolink.dev/link": "ours",
    "kubernetes.io/config.mirror": "static",
  });
  for (const uid of [pod.uid, "", "static"]) {
    const { identity, annotations } = await cluster.findPod({ ...pod, uid });
    assert.deepEqual([identity, annotations["aerolink.dev/link"]], [pod, "ours"]);
  }
  await assert.rejects(cluster.findPod({ ...pod, uid: "earlier" }), {
    status: STATUS.unavailable,
    message: /uid earlier/,
  });
  await assert.rejects(cluster.findPod(await createPod("far", {}, "n2")), /not scheduled to node n1/);
});

test("prefixes and warnings reach the pod, and not a namesake", async () => {
  const pod = await createPod("db");
  const annotation = async () =>
    (await server.admin.get(PODS, pod)).metadata.annotations?.["aerolink.dev/prefixes"];
  await eventually(async () => {
    await cluster.publishPrefixes(pod, "10.244.0.2/32");
    assert.equal(await annotation(), "10.244.0.2/32");
  });
  await cluster.publishPrefixes({ ...pod, uid: "earlier" }, "10.244.0.1/32");
  assert.equal(await annotation(), "10.244.0.2/32");

  cluster.warn(pod, "AttachFailed", "the pool is full");
  await eventually(async () => {
    const [event] = await server.admin.list(EVENTS, { fieldSelector: `involvedObject.uid=${pod.uid}` });
    assert.deepEqual([event.type, event.message], ["Warning", "the pool is full"]);
  });
});

test("other nodes are watched only while their addresses are needed", async (t) => {
  const watch = t.mock.method(server.admin, "watch");
  const spec = { link: "theirs", node: "n9", addresses: ["2001:DB8::9"] };
  await server.admin.create(AERO_CLIENTS, { metadata: { name: "n9.theirs" }, spec });
  assert.deepEqual([cluster.nodeAddresses(false), cluster.nodeAddresses(true)], [[], undefined]);
  await eventually(() =>
    assert.deepEqual(cluster.nodeAddresses(true), ["192.0.2.1", "2001:db8::9"].map(parseAddress)),
  );
  await server.admin.delete(AERO_CLIENTS, "n9.theirs");
  await eventually(() => assert.deepEqual(cluster.nodeAddresses(true), [parseAddress("192.0.2.1")]));

  cluster.nodeAddresses(false);
  const unfiltered = watch.mock.calls.filter(
    ({ arguments: [kind, options] }) => kind === AERO_CLIENTS && !options.fieldSelector,
  );
  assert.deepEqual(
    unfiltered.map((call) => call.arguments[1].signal.aborted),
    [true],
  );
});
