/** Services across two default installs, whose IPv4 ranges are equal. The tests build on each other. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { clustersetName, exportService, importedAddress } from "../../../lab/fixtures/exports.ts";
import { peerClusters } from "../../../lab/fixtures/peers.ts";
import { FAMILIES, PORTS } from "../support/link.ts";
import { ask, echoes, parseAnswer, SERVER_PORTS, serverPod } from "../support/services.ts";
import { c2, c3, capture, dropOnWire, lab, readyCondition, waitFor, workspacesIn } from "./support.ts";

const HTTP = { name: "http", port: 80, targetPort: SERVER_PORTS.http };
const ECHO = { name: "echo", port: SERVER_PORTS.udpEcho, protocol: "UDP" };
const CUT_OFF_MS = 30_000;

const [home, abroad] = await workspacesIn([c2, c3]);
const backend = (name, node) =>
  serverPod(name, node, {
    labels: { app: "web" },
    subdomain: "pods",
    readyIf: ["test", "!", "-e", "/tmp/ill"],
  });
const [unpeer, [client, near], [far]] = await Promise.all([
  peerClusters(c2, c3),
  home.startPods([{ name: "client", node: "c2-n2" }, backend("near", "c2-n1")]),
  abroad.startPods([backend("far", "c3-n1")]),
]);
after(unpeer);
const inClient = await client.network();

const HEADLESS = { selector: { app: "web" }, clusterIP: "None", ports: [HTTP] };
const [web, pods] = ["web", "pods"].map((name) => clustersetName(home, name));

async function resolve(name) {
  const { stdout } = await client.attempt(["getent", "ahosts", name]);
  return [...new Set(stdout.match(/^\S+/gm))].sort();
}

function resolves(name, addresses, timeoutMs?) {
  const check = async () => assert.deepEqual(await resolve(name), addresses.toSorted()) ?? true;
  return waitFor(`${name} to lead to ${addresses}`, check, { timeoutMs });
}

async function callByName(pod, name) {
  return parseAnswer(await pod.exec(["curl", "--silent", "--show-error", "--max-time", "3", name]));
}

/** Waits until twenty calls in a row are answered, by all of these pods and no other. */
async function isServedBy(names, timeoutMs?) {
  const address = await importedAddress(home, "web");
  const check = async () => {
    const servers = new Set();
    for (let call = 0; call < 20; call++) {
      const server = (await ask(inClient, address, HTTP.port))?.server;
      assert.ok(names.includes(server), `${server ?? "nobody"} answered`);
      servers.add(server);
    }
    return servers.size === names.length;
  };
  await waitFor(`${names} to serve web`, check, { timeoutMs });
}

test("a pod calls another cluster's IPv4 Service by name, and is seen at its own address", async () => {
  await exportService(abroad, "web", { ports: [HTTP, ECHO] });
  const address = await importedAddress(home, "web");
  await resolves(web, [address]);
  const answer = await waitFor(`${web} to answer`, () => callByName(client, web));
  assert.deepEqual(answer, { server: "far", source: client.address(6) });
  assert.ok(await echoes(inClient, address, "x".repeat(3000)));
  assert.deepEqual(await resolve(`web.${home.name}.svc.cluster.local`), []);
});

test("the calls go from node to node", async () => {
  const address = await importedAddress(home, "web");
  const nodes = new Map(
    [client, far].flatMap(({ node }) =>
      FAMILIES.map((family) => [`${lab.publicAddress(node, family)} ${PORTS.client}`, node]),
    ),
  );
  const nodeAt = ({ address, port }) => nodes.get(`${address} ${port}`) ?? `${address} ${port}`;
  await waitFor("a direct path", async () => {
    const packets = await capture(lab.host("switch"), () => ask(inClient, address, HTTP.port));
    const hops = packets
      .filter(
        ({ kind, inner }) => kind === "TCP" && [inner.source, inner.destination].includes(far.address(6)),
      )
      .map(({ source, destination }) => `${nodeAt(source)} > ${nodeAt(destination)}`);
    assert.deepEqual(new Set(hops), new Set(["c2-n2 > c3-n1", "c3-n1 > c2-n2"]));
    return true;
  });
});

test("exported by both, a Service leads to the pods of both, from both", async () => {
  await exportService(home, "web", { ports: [HTTP, ECHO] });
  await isServedBy(["near", "far"]);
  await waitFor("near to answer far", async () => (await callByName(far, web))?.server === "near");
});

test("a headless Service's name leads to each pod, and each pod has a name", async () => {
  await Promise.all([home, abroad].map((space) => exportService(space, "pods", HEADLESS)));
  await resolves(pods, [near.address(6), far.address(6)]);
  await resolves(`near.c2.${pods}`, [near.address(6)]);
  assert.equal((await callByName(client, `far.c3.${pods}:${SERVER_PORTS.http}`))?.server, "far");
});

test("a pod that is not ready gets no calls from the other cluster", async () => {
  await far.exec(["touch", "/tmp/ill"]);
  await resolves(pods, [near.address(6)]);
  await isServedBy(["near"]);
  await far.exec(["rm", "/tmp/ill"]);
  await isServedBy(["near", "far"]);
});

test("a cut-off cluster's endpoints leave within 30 s, and come back with it", async (t) => {
  const heal = await dropOnWire(t, 'iifname "c3-n1-*"');
  const cutAt = performance.now();
  await resolves(pods, [near.address(6)], CUT_OFF_MS);
  await isServedBy(["near"], CUT_OFF_MS - (performance.now() - cutAt));
  t.diagnostic(`they left after ${Math.round((performance.now() - cutAt) / 1000)} s`);
  const imported = await c2.get("serviceimport", "web", home.flag);
  assert.match(readyCondition(imported).message, /c3 cannot be reached/);

  await heal();
  await isServedBy(["near", "far"]);
});

test("an import goes with its last export, and with the peering", async () => {
  await home.kubectl(["delete", "serviceexports", "--all"]);
  await abroad.kubectl(["delete", "serviceexport", "pods"]);
  await resolves(pods, []);
  await isServedBy(["far"]);

  await unpeer();
  await resolves(web, []);
  const left = () => home.kubectl(["get", "serviceimports,services", "--output=name"]);
  await waitFor(
    "only our own Services to be left",
    async () => (await left()) === "service/pods\nservice/web\n",
  );
});
