import assert from "node:assert/strict";
import { after, test } from "node:test";
import { addressOn } from "../../../lab/topology.ts";
import { createNamespace } from "../../support/network-namespace.ts";
import { cluster, lab, tcpThroughput, waitFor, withShares, workspace } from "../support/index.ts";
import { editLink, FAMILIES, settled } from "../support/link.ts";
import { answers, ask, createService, SERVER_PORTS, serveOn, serverPod, sh } from "../support/services.ts";

const { status } = await settled();
const relays = status.relays.map(({ node }) => node);
const plainNode = cluster.nodes.find((node) => !relays.includes(node));
const space = await workspace();
const [far, near] = await space.startPods([
  serverPod("far", plainNode, { labels: { pod: "far" } }),
  serverPod("near", relays[0]),
]);
const service = await createService(
  space,
  "far",
  { pod: "far" },
  { type: "NodePort", externalTrafficPolicy: "Local" },
);
const networks = new Map([
  [far, await far.network()],
  [near, await near.network()],
]);
const h1 = lab.host("h1");
const servers = await Promise.all(["h1", relays[1]].map(serveOn));
after(() => Promise.all(servers.map((server) => server.stop())));

/** Covers the nodes as well as h1. */
const UNDERLAY = ["198.18.0.0/16", "FD00:198:18::/48"];

/** Makes h1 a router that sends the link's prefixes to one node. */
async function routeBack(t, node) {
  const routes = status.prefixes.map(
    (cidr) => `${cidr} via ${lab.address(node, cidr.includes(":") ? 6 : 4)}`,
  );
  t.after(() => sh(h1, status.prefixes.map((cidr) => `ip route delete ${cidr} || true`).join(";")));
  await sh(h1, routes.map((route) => `ip route replace ${route}`).join(";"));
}

async function assertSeen(host, pod, as: "pod" | "node") {
  for (const family of FAMILIES) {
    const source = as === "pod" ? pod.address(family) : lab.address(pod.node, family);
    await answers({ server: host, source }, networks.get(pod), lab.address(host, family));
  }
}

/** With each Relay as the return path in turn, the two directions cross different Relays at least once. */
async function assertSourcesKept(t) {
  for (const relay of relays) {
    await routeBack(t, relay);
    for (const pod of [far, near]) {
      await assertSeen("h1", pod, "pod");
      for (const family of FAMILIES)
        await answers({ server: pod.name, source: lab.address("h1", family) }, h1, pod.address(family));
    }
  }
  for (const pod of [far, near]) await assertSeen(relays[1], pod, "node");
}

/** Puts a host behind h1, over a hop of 1360 bytes, and sends it full-size packets. */
async function assertLearnsPathMtu(t, subnet) {
  const stems = { 4: `198.51.${subnet}.`, 6: `2001:db8:${subnet}::` };
  const each = (line) =>
    FAMILIES.map((family) => line(stems[family], family === 4 ? "24" : "64", family)).join(";");
  const remote = await createNamespace();
  t.after(async () => {
    await Promise.all(
      lab.nodes.map((node) =>
        sh(
          node,
          each((stem, length) => `ip route delete ${stem}0/${length}`),
        ),
      ),
    );
    await sh(h1, "ip link delete hop; sysctl -w net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0");
    await remote[Symbol.asyncDispose]();
  });
  await sh(
    h1,
    `ip link add hop mtu 1360 up type veth peer name eth0 mtu 1360 netns ${remote.pid}
    sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.hop.accept_dad=0
    ${each((stem, length) => `ip address add ${stem}1/${length} dev hop`)}`,
  );
  remote.sh(`sysctl -w net.ipv6.conf.eth0.accept_dad=0; ip link set eth0 up
    ${each((stem, length) => `ip address add ${stem}2/${length} dev eth0; ip route add default via ${stem}1`)}`);
  const viaH1 = each(
    (stem, length, family) => `ip route add ${stem}0/${length} via ${lab.address("h1", family)}`,
  );
  await Promise.all(lab.nodes.map((node) => sh(node, viaH1)));

  for (const stem of Object.values(stems)) {
    const learned = `ping -c1 -W1 -M do -s 1340 ${stem}2 || true; ip route get ${stem}2`;
    await waitFor(
      "the path MTU",
      async () => /cache.*mtu 1360|mtu 1360 pref/.test(await sh(networks.get(far), learned)),
      { timeoutMs: 10_000 },
    );
    await sh(networks.get(far), `ping -c1 -W3 -s 1340 ${stem}2`);
  }
}

test("by default the outside sees the node, and a pod learns of a 1360-byte hop", async (t) => {
  for (const pod of [far, near]) await assertSeen("h1", pod, "node");
  await assertLearnsPathMtu(t, 100);
});

test("a listed range sees the pod, but a node in that range still sees the node", async (t) => {
  await editLink(t, { outside: { nonMasqueradeCIDRs: UNDERLAY } });
  await assertSourcesKept(t);
  assert.equal(await sh(lab.host(plainNode), "ip rule list priority 174"), "");
  const [unlisted, source] = ["h1", plainNode].map((host) =>
    addressOn(lab.topology.management, lab.plan(host), 4),
  );
  assert.deepEqual(await ask(networks.get(far), unlisted), { server: "h1", source });
});

test("through the Relays", async (t) => {
  await editLink(t, { outside: { mode: "relays" } });

  await t.test(
    "the outside and the pods see each other's addresses, whichever Relay each direction takes",
    assertSourcesKept,
  );
  await routeBack(t, relays[1]);

  await t.test("bulk traffic crosses the link, in the kernel", async () => {
    for (const family of FAMILIES) {
      const route = { from: networks.get(far), to: h1, address: lab.address("h1", family) };
      const [rate, { kernel }] = await withShares([lab.host(plainNode)], () => tcpThroughput(route, 1));
      assert.ok(rate > 0 && kernel > 0.999, `${kernel} of the bytes stayed in the kernel`);
    }
  });

  await t.test("Services, the API server's among them, work as before", async () => {
    for (const family of FAMILIES) {
      await answers(
        { server: "far", source: lab.address("h1", family) },
        h1,
        lab.address(plainNode, family),
        service.nodePort,
      );
      await answers(
        { server: "far", source: near.address(family) },
        networks.get(near),
        service.address(family),
      );
    }
    assert.equal(
      await sh(
        networks.get(far),
        "curl --silent --insecure --noproxy '*' --max-time 5 https://10.96.0.1/livez",
      ),
      "ok",
    );
  });

  await t.test("a pod learns of a 1360-byte hop", (subtest) => assertLearnsPathMtu(subtest, 101));

  await t.test("deleted rules, routes and tables are back within 5 s", async () => {
    const damage = FAMILIES.map(
      (family) => `ip -${family} rule delete priority 174; ip -${family} route flush table all proto 174`,
    );
    await sh(lab.host(plainNode), damage.join(";"));
    await Promise.all(lab.nodes.map((node) => sh(node, "nft delete table inet aerolink")));
    for (const family of FAMILIES)
      await answers(
        { server: "h1", source: far.address(family) },
        networks.get(far),
        lab.address("h1", family),
        SERVER_PORTS.http,
        5_000,
      );
  });
});

test("back in the default mode, the rules and routes for the Relays are gone", async () => {
  await assertSeen("h1", far, "node");
  const leftovers = "ip rule; ip -6 rule; ip route show table all; ip -6 route show table all";
  await waitFor(
    "the rules to go",
    async () => !/(lookup|table) 174/.test(await sh(lab.host(plainNode), leftovers)),
  );
});
