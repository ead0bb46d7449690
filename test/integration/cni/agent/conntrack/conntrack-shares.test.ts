/** Each pod's share of conntrack. The table's real limit is the whole machine's, so these tests state a small one. */
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Registry } from "prom-client";
import { ConntrackShares } from "../../../../../cni/agent/conntrack/shares.ts";
import { conntrackUsage } from "../../../../../link/datapath/netlink/netfilter/conntrack.ts";
import { eventually } from "../../../../support/eventually.ts";
import { FakePolicySource, labelled, policy } from "../../../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";
import { realNode } from "../../../../support/node/real-node.ts";

isolateThisProcess({ ownBpfFs: true });

const LIMIT = 200;
/** Until a connection's last data is acknowledged, its entry has a shorter timeout. */
const DELAYED_ACK_MS = 250;
/** Echoes on port 7000. For each line of input it opens connections, or speaks on its first, and prints the outcomes. */
const PROGRAM = `
const net = require("node:net");
net.createServer((socket) => socket.on("error", () => {}).pipe(socket)).listen(7000, () => console.log("[]"));
let first;
const outcome = (socket, event) =>
  new Promise((resolve) => socket.once(event, () => resolve("ok")).once("error", ({ code }) => resolve(code)));
const echo = (socket) => (socket.write("x"), outcome(socket, "data"));
require("node:readline").createInterface(process.stdin).on("line", async (line) => {
  const { host, count = 0, close } = JSON.parse(line);
  const outcomes = new Set(host ? [] : [await echo(first)]);
  for (let i = 0; i < count; i++) {
    const socket = net.connect(7000, host);
    first ??= socket;
    outcomes.add(await echo(socket));
    if (close) await outcome(socket.end(), "close");
  }
  console.log(JSON.stringify([...outcomes]));
}).on("close", () => process.exit());`;

async function startProgram(t, pod) {
  const child = spawn("nsenter", [
    `--net=${pod.path}`,
    "timeout",
    "120",
    process.execPath,
    "--input-type=commonjs",
    "-e",
    PROGRAM,
  ]);
  t.after(() => child.stdin.end());
  const lines = createInterface(child.stdout);
  const answer = async () =>
    JSON.parse((await once(lines, "line", { signal: AbortSignal.timeout(30_000) }))[0]);
  await answer();
  const ask = (order) => child.stdin.write(`${JSON.stringify(order)}\n`) && answer();
  return {
    ...pod,
    connect: (host, count = 1, close = false) => ask({ host, count, close }),
    speakOnFirst: () => ask({}),
  };
}

/**
 * Under the real eBPF programs, and a policy that lets only `other` call `flood`.
 * The agent is stopped, so that the shares with the small limit are the only ones.
 */
async function setUp(t, { isLocal = true } = {}) {
  const policies = new FakePolicySource();
  const names = ["flood", "other", "server"];
  for (const app of names) policies.facts.set(app, { labels: { app }, ports: [] });
  policies.set(
    policy("guard", { ...labelled({ app: "flood" }), ingress: [{ from: [labelled({ app: "other" })] }] }),
  );
  const { node, pods } = await realNode(t, { names, policies });
  await eventually(async () => assert.match(await node.registry.metrics(), /^aerolink_policy_in_sync 1$/m));
  await node.stop();
  sh("conntrack -F");
  const allocations = node.servers.podLeases().map((lease) => ({ ...lease, sandbox: {} }));
  const registry = new Registry();
  const shares = new ConntrackShares({
    usage: () => ({ ...conntrackUsage(), limit: LIMIT }),
    ranges: () => node.cluster.specs[0].config.settings.servicePrefixes,
    store: { pods: () => allocations.filter(({ holder }) => isLocal || holder.pod.name !== "flood") },
    cluster: node.cluster,
    registry,
  });
  const programs = await Promise.all(pods.map((pod) => startProgram(t, pod)));
  return { node, shares, registry, flood: programs[0], other: programs[1], server: programs[2] };
}

const tracked = (address) => sh(`conntrack -L -p tcp -s ${address}`).split("\n").length - 1;

test("a pod past its share is refused at once and told, while its old connections and other pods go on", async (t) => {
  const { node, shares, registry, flood, other, server } = await setUp(t);
  await flood.connect(server.v4, 45);
  await flood.connect(server.v6, 45);
  await shares.enforce();
  assert.equal(shares.verdict().ok, true);
  assert.deepEqual(await flood.connect(server.v4, 20), ["ok"]);

  await shares.enforce();
  for (const address of [server.v4, server.v6]) {
    assert.deepEqual(await flood.connect(address, 5), ["ECONNREFUSED"]);
    assert.deepEqual(await other.connect(address), ["ok"]);
  }
  assert.throws(() => flood.sh(`ping -c1 -W5 ${server.v4} >&2`), /Packet filtered/);
  assert.equal(tracked(flood.v4), 65, "a refused connection takes no entry");
  assert.deepEqual(await flood.speakOnFirst(), ["ok"]);
  assert.deepEqual(await other.connect(flood.v4), ["ok"], "it can still be called");

  assert.match(shares.verdict().message, /from pod shop\/flood are refused.* 200 entries/);
  assert.deepEqual(
    node.cluster.events.map(({ pod, reason }) => [pod, reason]),
    [["flood", "TooManyConnections"]],
  );
  assert.match(await registry.metrics(), /^aerolink_agent_conntrack_refused_pods 1$/m);
  assert.match(
    sh("nft list table inet aerolink_conntrack"),
    /expires/,
    "a refusal lapses if the agent stops",
  );

  sh("conntrack -F");
  await shares.enforce();
  assert.deepEqual(await flood.connect(server.v4), ["ok"]);
  assert.equal(shares.verdict().ok, true);
  assert.doesNotMatch(sh("nft list tables"), /aerolink_conntrack/);
});

test("at the far end of a flood that fills the table, its source is cut back and an idle connection stays", async (t) => {
  const { node, shares, flood, other, server } = await setUp(t, { isLocal: false });
  // The setting is this namespace's own. With the agent stopped, nobody else passes it on to the eBPF programs.
  const setTimeoutOfTcp = (seconds) => {
    sh(`sysctl -w net.netfilter.nf_conntrack_tcp_timeout_established=${seconds}`);
    node.fastPath.sync();
  };
  // As if these two had been silent for an hour.
  setTimeoutOfTcp(428_400);
  await flood.connect(server.v4);
  await other.connect(server.v4);
  await sleep(DELAYED_ACK_MS);
  setTimeoutOfTcp(432_000);
  await flood.connect(server.v4, 190);
  await sleep(DELAYED_ACK_MS);
  await shares.enforce();
  assert.ok(tracked(flood.v4) <= LIMIT / 2, `${tracked(flood.v4)} entries are left`);
  assert.deepEqual(await flood.connect(server.v4), ["ECONNREFUSED"]);
  assert.deepEqual(await other.connect(server.v4), ["ok"]);
  for (const pod of [flood, other]) assert.deepEqual(await pod.speakOnFirst(), ["ok"]);
  assert.ok(shares.verdict().message.includes(`${flood.v4}/32`));
});

test("a flood of unanswered SYNs costs its pod no established connection", async (t) => {
  const { shares, flood, server } = await setUp(t);
  await flood.connect(server.v4);
  sh(`for port in $(seq 190); do
    echo -I -p tcp -s ${flood.v4} -d ${server.v4} --sport $port --dport 9 --state SYN_SENT -t 120
  done | conntrack --load-file -`);
  await shares.enforce();
  assert.equal(tracked(flood.v4), LIMIT / 2);
  assert.deepEqual(await flood.speakOnFirst(), ["ok"]);
});

test("a pod that opens and closes connections briskly is never refused, and its idle one outlives them", async (t) => {
  const { shares, flood, server } = await setUp(t);
  await flood.connect(server.v4);
  for (let round = 0; round < 3; round++) {
    assert.deepEqual(await flood.connect(server.v4, 110, true), ["ok"]);
    await shares.enforce();
    assert.ok(tracked(flood.v4) < 5, `${tracked(flood.v4)} entries are left`);
  }
  assert.deepEqual(await flood.speakOnFirst(), ["ok"]);
});

test("an agent reports how full the real table is, and removes the refusals that an earlier one left", async (t) => {
  execFileSync("nft", ["add table inet aerolink_conntrack"]);
  const node = await TestNode.ready(t);
  (await node.pod("a")).sh(`ping -c1 ${(await node.pod("b")).v4}`);
  await eventually(async () => {
    assert.doesNotMatch(sh("nft list tables"), /aerolink_conntrack/);
    const [{ value }] = (await node.registry.getSingleMetric("aerolink_agent_conntrack_fill_ratio").get())
      .values;
    assert.equal(value, conntrackUsage().entries / conntrackUsage().limit);
    assert.ok(value > 0);
  });
});
