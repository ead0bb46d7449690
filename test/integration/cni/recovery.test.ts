import assert from "node:assert/strict";
import { readdirSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { eventually } from "../../support/api-server.ts";
import { linkSpec, sh, TestNode } from "../../support/cni-node.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";

isolateThisProcess();

const routes = () => sh("ip -4 route show proto 174; ip -6 route show table all proto 174");
const empty = (node) => assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);

test("a restart prunes nothing before the API answers, and then hands every holder to the station", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  const snapshot = () => routes() + sh("ip -br addr; nft list ruleset");
  const before = snapshot();
  await node.stop();

  const { specs } = node.cluster;
  node.cluster.specs = undefined;
  await node.start();
  await sleep(750);
  assert.equal(snapshot(), before);
  assert.equal((await (await node.sandbox("early")).cni("ADD")).code, 11);

  node.cluster.specs = specs;
  await node.settled();
  assert.equal(snapshot(), before);
  const { held } = node.servers.starts.at(-1);
  assert.equal(held.length, 3);
  for (const { holder, delegations, attachment } of held) {
    assert.deepEqual({ link: "default", holder, delegations }, node.servers.leases.get(holder.id));
    assert.deepEqual(attachment, node.servers.attached.get(holder.id));
  }
  assert.equal(await pod.cni("CHECK", { prevResult: pod.result }), undefined);
});

test("a DEL with the agent down succeeds, and is carried out when it is back", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  await node.stop();
  assert.equal(await pod.cni("DEL", {}, { CNI_NETNS: "" }), undefined);
  assert.equal(await pod.cni("DEL", {}, { CNI_NETNS: undefined }), undefined);
  assert.equal(await pod.cni("DEL", {}, { CNI_CONTAINERID: "never-added" }), undefined);
  await node.start();
  await eventually(() => empty(node));

  assert.equal((await pod.cni("ADD")).ips.length, 2);
  await eventually(() => assert.deepEqual(readdirSync(join(node.stateDir, "deleted")), []));
  assert.equal(node.veths().length, 1);
});

test("with the agent down, STATUS fails unless it is to keep a node with pods ready", async (t) => {
  const node = TestNode.create(t);
  assert.equal((await node.cni("STATUS", { keepNodeReady: true })).code, 50);
  await node.start();
  await node.settled();
  await node.pod("web");
  await node.stop();
  assert.equal((await node.cni("STATUS")).code, 50);
  assert.equal(await node.cni("STATUS", { keepNodeReady: true }), undefined);
});

test("a full pool serves as many new pods after each of five reboots", async (t) => {
  // Of these eight addresses the fake skips the first and the node takes one.
  const node = await TestNode.ready(t, [linkSpec("default", 8060, ["10.244.0.0/29"])]);
  for (let boot = 0; boot < 5; boot++) {
    for (const name of "abcdef") await node.pod(name, {}, `${name}-${boot}`);
    assert.match((await (await node.sandbox("extra")).cni("ADD")).msg, /is full/);
    await node.stop();
    for (const name of [...node.veths(), "aerolink8061"]) sh(`ip link del ${name}`);
    sh("nft flush ruleset");
    await node.start();
    await node.settled();
    empty(node);
  }
});

test("a sandbox that goes with no DEL is found", async (t) => {
  const node = await TestNode.ready(t);
  await (await node.pod("web"))[Symbol.asyncDispose]();
  await eventually(() => empty(node));
});

test("a Release that was lost is sent again after a restart", async (t) => {
  const node = await TestNode.ready(t);
  node.servers.losesReleases = true;
  await (await node.pod("web")).cni("DEL");
  await node.stop();
  assert.equal(node.servers.podLeases().length, 1);
  node.servers.losesReleases = false;
  await node.start();
  await eventually(() => empty(node));
});

test("a damaged state file is named, its pod keeps its routes, and its DEL still frees the lease", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  const [{ holder }] = node.servers.podLeases();
  const before = routes();
  await node.stop();
  truncateSync(join(node.stateDir, "holders", `${holder.id}.json`), 90);
  await node.start();
  await eventually(() =>
    assert.match(node.cluster.verdicts.get("default").message, new RegExp(`${holder.id}.json`)),
  );
  await sleep(500);
  assert.equal(routes(), before);
  assert.ok(!node.servers.starts.at(-1).held.some((it) => it.holder.id === holder.id));
  await pod.cni("DEL");
  empty(node);
});

test("a link that moves to other ports keeps its delegations", async (t) => {
  const node = await TestNode.ready(t);
  await node.pod("web");
  const before = routes();
  node.cluster.specs = [linkSpec("default", 9000, ["10.244.0.0/16", "fd00:ae::/40"])];
  await eventually(() => assert.equal(routes(), before.replaceAll("aerolink8061", "aerolink9001")));
  await eventually(() => assert.doesNotMatch(sh("ip link; nft list ruleset"), /aerolink8061|8060-8069/));
  assert.equal(node.servers.starts.at(-1).held.length, 3);
});

test("the node leaves a link once its last pod has", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  node.cluster.specs = [];
  await sleep(750);
  assert.equal(await pod.cni("CHECK", { prevResult: pod.result }), undefined);
  await pod.cni("DEL");
  await eventually(() => assert.doesNotMatch(sh("ip link; nft list ruleset"), /aero/));
  assert.equal(node.servers.leases.size, 0);
});

test("a link that was left while the agent was down is cleared away", async (t) => {
  const node = await TestNode.ready(t);
  await node.stop();
  node.cluster.specs = [];
  await node.start();
  await eventually(() => assert.doesNotMatch(sh("ip link; nft list ruleset"), /aero/));
  await eventually(() => assert.deepEqual(readdirSync(join(node.stateDir, "holders")), []));
});

test("the node's addresses follow the link's prefixes, and come back if lost", async (t) => {
  const node = await TestNode.ready(t, [linkSpec("default", 8060, ["10.244.0.0/16"])]);
  node.cluster.specs = [linkSpec("default", 8060, ["10.9.0.0/24", "fd00:ae::/40"])];
  const expected =
    /^10.9.0.0\/24 .*src 10.9.0.1 .*\nlocal fd00:ae:0:1::\/64 .*\nfd00:ae::\/40 .*src fd00:ae:0:1::1 .*\n$/;
  await eventually(() => assert.match(routes(), expected));
  assert.doesNotMatch(sh("ip addr"), /10.244/);

  const ids = [...node.servers.leases.keys()];
  node.servers.leases.clear();
  for (const id of ids) node.servers.starts[0].onLost(id, "its lease was deleted");
  await eventually(() => assert.equal(node.servers.leases.size, 2));
  await eventually(() => assert.match(routes(), expected));
});
