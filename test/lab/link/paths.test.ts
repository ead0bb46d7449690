import assert from "node:assert/strict";
import { test } from "node:test";
import {
  capture,
  dropOnWire,
  isDirect as isBetweenClients,
  isOmni,
  lab,
  ping,
  run,
  tcpThroughput,
  waitFor,
  withShares,
  workspace,
} from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  becomeRelayed,
  DIRECT,
  editLink,
  FAMILIES,
  forceFragments,
  growthOf,
  PORTS,
  settled,
} from "../support/link.ts";

await forceFragments();

const isEcho = ({ kind }) => kind.startsWith("echo");
const isDirect = (packet) => isBetweenClients(packet, PORTS.client);

async function podOnEachNode(t) {
  const space = await workspace(t);
  return space.startPods(lab.nodes.map(({ name }) => ({ name: `on-${name}`, node: name })));
}

const pairsOf = (pods) => pods.flatMap((from) => pods.filter((to) => to !== from).map((to) => [from, to]));

async function assertAllTalk(pods) {
  for (const [from, to] of pairsOf(pods)) {
    for (const family of FAMILIES) await assertReaches(await from.network(), to.address(family));
  }
}

test("a capture shows DHCPv6, Predirect, Redirect, and then data between the two nodes alone", async (t) => {
  const { status } = await settled();
  // On a node with no Server, every message of the exchange crosses the wire.
  const node = lab.nodes.find(({ name }) => !status.servers.some((server) => server.node === name));
  const other = lab.nodes.find(({ name }) => name !== node.name);
  const space = await workspace(t);
  let a;
  let b;
  const packets = await capture(
    node,
    async () => {
      [a, b] = await space.startPods([
        { name: "a", node: node.name },
        { name: "b", node: other.name },
      ]);
      for (const family of FAMILIES)
        await assertReaches(await a.network(), b.address(family), { count: 200, intervalMs: 2 });
    },
    { fields: ["dhcpv6.iaprefix.pref_addr", "_ws.malformed", "omni.checksum.status"] },
  );

  const dhcp = packets.filter(({ kind }) => kind === "DHCPv6");
  const types = dhcp.map(({ fields }) => fields["dhcpv6.msgtype"][0]);
  const request = isOmni ? "1" : "3";
  assert.ok(
    types.indexOf(request) >= 0 && types.indexOf(request) < types.lastIndexOf("7"),
    `a Request, then a Reply: ${types}`,
  );
  const delegated = a.prefixes.find((prefix) => prefix.endsWith("/64")).replace("/64", "");
  assert.ok(dhcp.some(({ fields }) => fields["dhcpv6.iaprefix.pref_addr"]?.includes(delegated)));
  const GOOD = "1";
  for (const { kind, fields } of packets) {
    assert.equal(fields["_ws.malformed"], undefined, kind);
    if (isOmni && /DHCPv6|edirect|Neighbor/.test(kind))
      assert.equal(fields["omni.checksum.status"][0], GOOD, kind);
    if (isOmni) continue;
    if (kind === "DHCPv6") assert.equal(fields["udp.checksum.status"].at(-1), GOOD);
    if (/edirect|Neighbor/.test(kind)) assert.equal(fields["icmpv6.checksum.status"][0], GOOD, kind);
  }

  for (const family of FAMILIES) {
    const sent = packets.filter(
      ({ kind, inner }) => kind === "echo request" && inner.source === a.address(family),
    );
    const first = sent.findIndex(isDirect);
    assert.equal(sent[0].destination.port, PORTS.server);
    assert.ok(first > 0 && sent.slice(first).every(isDirect), "once direct, it stays direct");
    assert.equal(sent[first].destination.address, lab.address(other.name));
    assert.equal(sent.at(-1).form, "plain");
    const between = packets
      .slice(packets.indexOf(sent[0]), packets.indexOf(sent[first]))
      .map(({ kind }) => kind);
    assert.ok(between.includes("Predirect") && between.includes("Redirect"), between.join());
    t.diagnostic(`IPv${family} turned direct after ${(sent[first].timeMs - sent[0].timeMs).toFixed(1)} ms`);
  }
});

test("bulk TCP goes directly and stays in the kernel", async (t) => {
  const [a, b] = await podOnEachNode(t);
  for (const family of FAMILIES) {
    const route = { from: await a.network(), to: await b.network(), address: b.address(family) };
    await becomeDirect(a, route.address);
    const [, shares] = await withShares(lab.nodes, () => tcpThroughput(route, 1));
    assert.ok(shares.kernel > 0.999 && shares.direct > 0.999, JSON.stringify(shares));
  }
});

test("with the direct path blocked pods still talk, and they return to it", async (t) => {
  const [a, b] = await podOnEachNode(t);
  await becomeDirect(a, b.address(4));
  const heal = await dropOnWire(t, ...Object.values(DIRECT).flat());
  // The proven path fails under a running flow. The other family's is never proven.
  await waitFor(
    "the flow to move to a Server",
    async () => (await ping(await a.network(), b.address(4))).length === 3,
  );
  for (const family of FAMILIES) {
    const route = { from: await a.network(), to: await b.network(), address: b.address(family) };
    const [rate, shares] = await withShares(lab.nodes, () => tcpThroughput(route, 1));
    assert.ok(rate > 0 && shares.direct === 0 && shares.kernel > 0.999, JSON.stringify(shares));
  }
  await heal();
  await becomeDirect(a, b.address(6));
});

test("a neighbor whose underlay address is routed into the link is reached by a Server, and nothing is nested", async (t) => {
  const { status } = await settled();
  // The Server on the sender's node loses its own path to the neighbor too, in one direction.
  const pods = await podOnEachNode(t);
  const b = pods.find(({ node }) => !status.servers.some((server) => server.node === node));
  const a = pods.find((pod) => pod !== b);
  await becomeDirect(a, b.address(4));
  const node = lab.host(a.node);
  const route = async (verb) => {
    const device = `aerolink${PORTS.client}`;
    for (const family of FAMILIES)
      await run(node.inNetwork(["ip", "route", verb, lab.address(b.node, family), "dev", device]));
  };
  await route("add");
  try {
    await becomeRelayed(a, b.address(4));
    const packets = await capture(node, async () => assertReaches(await a.network(), b.address(4)));
    const isNested = ({ inner }) => FAMILIES.some((it) => inner?.destination === lab.address(b.node, it));
    assert.ok(packets.some(isEcho));
    assert.deepEqual(
      packets.filter((it) => isNested(it) || (it.kind === "echo request" && isDirect(it))),
      [],
    );
  } finally {
    await route("delete");
  }
  await becomeDirect(a, b.address(4));
  await settled();
});

test("pods whose nodes use different Servers talk through a Relay", async (t) => {
  const { status } = await editLink(t, { servers: { replicas: 3, perClient: 1 }, routeOptimization: "none" });
  const relays = status.relays.map(({ node }) => node);
  const pods = await podOnEachNode(t);

  // The pods' leases come from their nodes' reserves, and a former Server forwards to those for 10 s more.
  await waitFor("every echo to cross a Relay", async () => {
    const relayed = await growthOf(relays, PORTS.relayMetrics, () => assertAllTalk(pods));
    const echoes = pairsOf(pods).length * FAMILIES.length * 3 * 2;
    assert.equal(relayed.sum("aerolink_packets_total", { action: "forwarded", path: "kernel" }), echoes);
    return true;
  });

  await t.test("a full-size packet crosses both Servers and the Relay in fragments", async () => {
    for (const [from, to] of pairsOf(pods)) {
      await assertReaches(await from.network(), to.address(6), { flags: ["-s", "1452", "-M", "do"] });
    }
  });
  await t.test("the Predirect and Redirect that crossed the Relay give a direct path", async (t) => {
    await editLink(t, { routeOptimization: "direct" });
    for (const [from, to] of pairsOf(pods)) await becomeDirect(from, to.address(6));
  });
  await t.test("a Server can be the target of redirection, and the Relay is then left out", async (t) => {
    await editLink(t, { routeOptimization: "server" });
    for (const [from, to] of pairsOf(pods)) await becomeDirect(from, to.address(4));
    const [a, b] = pods;
    let packets;
    const growth = await growthOf(relays, PORTS.relayMetrics, async () => {
      packets = await capture(lab.host(a.node), async () => assertReaches(await a.network(), b.address(4)));
    });
    const hops = packets
      .filter(isEcho)
      .map(({ source, destination }) => `${source.port}>${destination.port}`);
    assert.deepEqual([...new Set(hops)], [`${PORTS.client}>${PORTS.server}`]);
    assert.equal(growth.sum("aerolink_packets_total"), 0);
  });
});

test("with route optimization off, nothing goes directly", async (t) => {
  await editLink(t, { routeOptimization: "none" });
  const pods = await podOnEachNode(t);
  const packets = await capture(lab.nodes[0], () => assertAllTalk(pods));
  assert.ok(packets.some(isEcho));
  assert.deepEqual(
    packets.filter((packet) => (isEcho(packet) && isDirect(packet)) || packet.kind === "Predirect"),
    [],
  );
});

test("an address that nobody holds is reported unreachable", async (t) => {
  const [pod] = await podOnEachNode(t);
  const unheld = ["10.244.200.200", pod.address(6).replace(/^(\w+:\w+):(\w+?)\w\w:.*/, "$1:$2ff:ffff::1")];
  for (const address of unheld) {
    const { stdout } = await pod.attempt(["ping", "-c", "1", "-W", "3", address]);
    assert.match(stdout, /Host Unreachable|Address unreachable/, address);
  }
});
