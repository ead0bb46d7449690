/** Services of type LoadBalancer. The tests play the balancer's controller, and h1 is its router or its proxy. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { hostAndPort } from "../../../lab/topology.ts";
import { labelled } from "../../support/fixtures/policies.ts";
import { attempt, cluster, lab, startUntil, waitFor, workspace } from "../support/index.ts";
import { FAMILIES, settled } from "../support/link.ts";
import {
  answers,
  ask,
  createService,
  linkAddress,
  SERVER_PORTS,
  serverPod,
  sh,
} from "../support/services.ts";

await settled();
const space = await workspace();
const [backend, client, stranger] = await space.startPods([
  serverPod("backend", "c1-n2", { labels: { pod: "backend" } }),
  { name: "client", node: "c1-n1", labels: { pod: "client" } },
  { name: "stranger", node: "c1-n1" },
]);
const [from, h1] = [await client.network(), lab.host("h1")];
const IDLE_NODE = "c1-n3";

const inEachFamily = (check) => Promise.all(FAMILIES.map(check));
const seenAs = (source) => ({ server: "backend", source });

/** Creates the Service, and writes its addresses into the status. */
async function loadBalancer(name, externalTrafficPolicy, ipMode, address) {
  const spec = { type: "LoadBalancer", externalTrafficPolicy };
  const { nodePort } = await createService(space, name, { pod: "backend" }, spec);
  const status = { loadBalancer: { ingress: FAMILIES.map((family) => ({ ip: address(family), ipMode })) } };
  await space.kubectl([
    "patch",
    "service",
    name,
    "--subresource=status",
    `--patch=${JSON.stringify({ status })}`,
  ]);
  return { name, address, nodePort };
}

const virtual = (id) => (family) => (family === 4 ? `203.0.113.${id}` : `2001:db8:1b::${id}`);
const ofH1 = (family) => lab.address("h1", family);
const [anyNode, local, anyNodeByProxy, localByProxy] = await Promise.all([
  loadBalancer("cluster", "Cluster", "VIP", virtual(1)),
  loadBalancer("local", "Local", "VIP", virtual(2)),
  loadBalancer("cluster-proxy", "Cluster", "Proxy", ofH1),
  loadBalancer("local-proxy", "Local", "Proxy", ofH1),
]);

/** Has h1 send the address's packets to that node, as after an announcement by ARP or BGP. */
async function announce(t, { address }, node) {
  const each = (command) => sh(h1, FAMILIES.map(command).join(";"));
  t.after(() => each((family) => `ip route delete ${address(family)}`));
  await each((family) => `ip route replace ${address(family)} via ${lab.address(node, family)}`);
}

test("with the policy Cluster, any node serves the address", async (t) => {
  await announce(t, anyNode, IDLE_NODE);
  await inEachFamily(async (family) =>
    answers(seenAs(await linkAddress(IDLE_NODE, family)), h1, anyNode.address(family)),
  );
});

test("with the policy Local, the backend's node serves the address, and keeps the client's", async (t) => {
  await announce(t, local, backend.node);
  await inEachFamily((family) => answers(seenAs(ofH1(family)), h1, local.address(family)));
});

test("with the policy Local, a node with no backend fails the health check, and serves no outside client", async (t) => {
  const { healthCheckNodePort } = (await cluster.get("service", local.name, space.flag)).spec;
  const curl = ["curl", "--silent", "--noproxy", "*", "--max-time", "2", "--output", "/dev/null"];
  const healthOf = async (node, family) => {
    const url = `http://${hostAndPort(lab.address(node, family), healthCheckNodePort)}/healthz`;
    return (await attempt(h1.inNetwork([...curl, "--write-out", "%{http_code}", url]))).stdout;
  };
  await announce(t, local, IDLE_NODE);
  await inEachFamily(async (family) => {
    await waitFor("the health checks", async () => {
      const codes = await Promise.all([backend.node, IDLE_NODE].map((node) => healthOf(node, family)));
      assert.deepEqual(codes, ["200", "503"]);
      return true;
    });
    assert.equal(await ask(h1, local.address(family)), undefined);
  });
});

for (const [service, node, sourceOf] of [
  [anyNodeByProxy, IDLE_NODE, (family) => linkAddress(IDLE_NODE, family)],
  [localByProxy, backend.node, ofH1],
]) {
  test(`a balancer in mode Proxy gets pods' traffic too, and reaches ${service.name} by its NodePort`, (t) =>
    inEachFamily(async (family) => {
      const listen = `TCP${family}-LISTEN:${SERVER_PORTS.http},fork,reuseaddr${family === 6 ? ",ipv6only=1" : ""}`;
      const target = `TCP:${hostAndPort(lab.address(node, family), service.nodePort)}`;
      const proxy = await startUntil(h1.inNetwork(["socat", "-d", "-d", listen, target]), /listening on/);
      t.after(() => proxy.stop());
      await answers(seenAs(await sourceOf(family)), from, service.address(family));
    }));
}

test("a pod on a node with no backend is served as itself under both policies, also by a NetworkPolicy", async () => {
  const targets = FAMILIES.flatMap((family) =>
    [anyNode, local].flatMap(({ address, nodePort }) => [
      [family, address(family), SERVER_PORTS.http],
      [family, lab.address(client.node, family), nodePort],
    ]),
  );
  const other = await stranger.network();
  const served = (pod, place) =>
    Promise.all(targets.map(([family, ...target]) => answers(seenAs(pod.address(family)), place, ...target)));
  await served(stranger, other);
  await cluster.apply({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "client-only", namespace: space.name },
    spec: { ...labelled({ pod: "backend" }), ingress: [{ from: [labelled({ pod: "client" })] }] },
  });
  await Promise.all(targets.map(([, ...target]) => answers(undefined, other, ...target)));
  await served(client, from);
});
