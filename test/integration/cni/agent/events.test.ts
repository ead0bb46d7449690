/** Repairs that do not wait for an interval. The intervals run in virtual time, and stand still unless a test moves it. */
import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { eventually } from "../../../support/eventually.ts";
import { FakePolicySource, policy } from "../../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";
import { installPaths } from "../../../support/node/cni-files.ts";
import { sh, TestNode } from "../../../support/node/cni-node.ts";

isolateThisProcess();

const INTERVAL_MS = 3_000;
/** Longer than a wake is ever held back. */
const QUIET_MS = 1_200;

/** Gives an agent that has just had all its intervals, and has come to rest. */
async function restingNode(t, policies?) {
  t.mock.timers.enable({ apis: ["setInterval"] });
  const node = TestNode.create(t);
  Object.assign(node, { repairIntervalMs: INTERVAL_MS, policies });
  const runs = async (name) => {
    const { values } = await node.registry.getSingleMetric("aerolink_controller_runs_total").get();
    return values.filter(({ labels }) => labels.controller === name).reduce((sum, it) => sum + it.value, 0);
  };
  const rest = async (untilIntervalMs = INTERVAL_MS) => {
    t.mock.timers.tick(untilIntervalMs);
    const counts = () => Promise.all(["routing", "tables", "policy", "files"].map(runs));
    await eventually(async () => {
      const before = await counts();
      await sleep(QUIET_MS);
      assert.deepEqual(await counts(), before);
    });
  };
  await node.start();
  await eventually(() => {
    t.mock.timers.tick(INTERVAL_MS);
    assert.equal(node.agent.whyNotReady(), undefined);
  });
  await node.settled();
  const pod = await node.pod("a");
  await rest();
  return { node, pod, runs, rest };
}

test("routes, rules, devices and files come back on the kernel's word", async (t) => {
  const { node, pod } = await restingNode(t);
  const routing = () => sh(`ip route show table all proto 174; ip rule; ip -br link show ${pod.veth}`);
  const whole = routing();
  for (const damage of [
    `ip route del ${pod.v4}`,
    "ip route flush table all proto 174",
    "ip rule del priority 1",
    `ip link set ${pod.veth} down`,
  ]) {
    sh(damage);
    await eventually(() => assert.equal(routing(), whole, damage));
  }

  const holders = join(node.stateDir, "holders");
  const files = readdirSync(holders);
  for (const path of [node.socket, holders, `${holders}/*`]) {
    sh(`rm -r ${path}`);
    await eventually(() => assert.deepEqual([existsSync(node.socket), readdirSync(holders)], [true, files]));
    await sleep(QUIET_MS);
  }
});

test("a flushed chain, set or map of our tables, or a dormant table, is back after a quarter of a second", async (t) => {
  const source = new FakePolicySource();
  source.facts.set("a", { labels: {}, ports: [] });
  source.set(policy("deny", { policyTypes: ["Ingress"] }));
  const { rest } = await restingNode(t, source);
  // Each writing of the policy table has a generation of its own, in the high half of a mark.
  const listing = (table) =>
    sh(`nft --stateless list table inet ${table}`).replaceAll(/0x\w{4}(?=100[57])/g, "");
  for (const damages of [
    {
      aerolink: "flush chain inet aerolink guard",
      aerolink_policy: "flush map inet aerolink_policy ingress",
    },
    {
      aerolink: "flush set inet aerolink service4",
      aerolink_policy: "flush chain inet aerolink_policy input",
    },
    { aerolink: "add table inet aerolink { flags dormant; }" },
  ]) {
    const tables = Object.keys(damages);
    const whole = tables.map(listing);
    for (const damage of Object.values(damages)) sh(`nft '${damage}'`);
    t.mock.timers.tick(250);
    await eventually(() => assert.deepEqual(tables.map(listing), whole));
    await rest(INTERVAL_MS - 250);
  }
});

test("a calm agent leaves out its checks of files and tables, and repairs them as soon as ever", async (t) => {
  const { node, runs } = await restingNode(t);
  const now = performance.now.bind(performance);
  let aheadMs = 0;
  t.mock.method(performance, "now", () => now() + aheadMs);
  const counts = () => Promise.all(["install", "tables", "links"].map(runs));
  // A repair is itself a change of the files, so it takes a few intervals.
  const becomeCalm = async () => {
    for (let interval = 0; interval < 10; interval++) {
      aheadMs += 60_000;
      const before = await counts();
      t.mock.timers.tick(INTERVAL_MS);
      await sleep(300);
      if (isDeepStrictEqual(await counts(), before)) return;
    }
    assert.fail("the checks go on");
  };
  const { binDir, configDir } = installPaths(node.dir);
  const state = () =>
    sh(`cat ${binDir}/aerolink.d/current/* ${binDir}/portmap ${configDir}/* 2>&1 || true
      nft --stateless list chain inet aerolink guard`);
  const whole = state();
  for (const [damage, intervalMs] of [
    [`echo >> ${binDir}/aerolink.d/current/ld.so`, 1_000],
    [`rm -r ${binDir}`, 1_000],
    [`rm ${configDir}/*`, 1_000],
    // The quick look at the tables counts their rules, and so misses this one.
    [
      `nft replace rule inet aerolink guard handle $(nft -a list chain inet aerolink guard | sed -n '4s/.* //p') accept`,
      INTERVAL_MS,
    ],
  ]) {
    await becomeCalm();
    sh(damage);
    assert.notEqual(state(), whole, damage);
    await sleep(100);
    t.mock.timers.tick(intervalMs);
    await eventually(() => assert.equal(state(), whole, damage));
  }
});

test("pods that come and go, and others' devices, routes and tables, cause no repair", async (t) => {
  const { node, pod, runs } = await restingNode(t);
  const counts = () => Promise.all(["routing", "tables"].map(runs));
  const before = await counts();
  await node.pod("b");
  await pod.cni("DEL");
  sh("ip link add other up type bridge; ip route add 192.0.2.0/24 dev other; nft add table ip other");
  t.mock.timers.tick(250);
  await sleep(QUIET_MS);
  assert.deepEqual(await counts(), before);
});

test("a stream of changes causes one repair a second", async (t) => {
  const { pod, runs } = await restingNode(t);
  const [before, began] = [await runs("routing"), performance.now()];
  for (let i = 0; i < 20; i++) {
    sh(`ip route flush ${pod.v4}`);
    await sleep(75);
  }
  const repairs = (await runs("routing")) - before;
  assert.ok(repairs >= 1 && repairs <= Math.ceil((performance.now() - began) / 1000), `${repairs} repairs`);
});
