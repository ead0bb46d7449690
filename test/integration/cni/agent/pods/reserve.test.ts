import assert from "node:assert/strict";
import { readFileSync, rmSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { RESERVE_SIZE } from "../../../../../cni/agent/pods/reserve.ts";
import { vethName } from "../../../../../cni/protocol/names.ts";
import { eventually } from "../../../../support/eventually.ts";
import { FakePolicySource, policy } from "../../../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess({ ownMounts: true });

const reservedIds = (node) => node.servers.reserved().map(({ holder }) => holder.id);
const fileOf = (node, id) => join(node.stateDir, "holders", `${id}.json`);

function filled(node) {
  return eventually(async () => {
    assert.equal(reservedIds(node).length, RESERVE_SIZE);
    for (const id of reservedIds(node))
      assert.match(readFileSync(fileOf(node, id), "utf8"), /"reserved":\[\{/);
  });
}

async function nodeWithReserve(t, specs?) {
  const node = TestNode.create(t, specs);
  node.servers.fillsReserves = true;
  await node.start();
  await node.settled();
  await filled(node);
  return node;
}

test("pods start from the reserve while no lease can be made, also after a restart, and it is filled again", async (t) => {
  const node = await nodeWithReserve(t);
  const ids = reservedIds(node);
  // An agent of state version 1 releases a holder that has no delegations.
  assert.deepEqual(JSON.parse(readFileSync(fileOf(node, ids[0]), "utf8")).holding.delegations, []);
  const { promise, resolve } = Promise.withResolvers();
  node.servers.gate = promise;
  node.servers.fillsReserves = false;
  const first = await node.pod("first");
  await node.stop();
  await node.start();
  await node.settled();
  const { held } = node.servers.starts.at(-1);
  const idle = held.filter(({ attachment }) => !attachment).map(({ holder }) => holder.id);
  assert.deepEqual(idle.sort(), reservedIds(node).sort());
  const second = await node.pod("second");
  assert.ok([first, second].every(({ veth }) => ids.map(vethName).includes(veth)));
  assert.equal(await first.cni("CHECK", { prevResult: first.result }), undefined);
  for (const pod of [first, second]) await pod.cni("DEL");
  assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);

  await node.stop();
  resolve();
  node.servers.fillsReserves = true;
  await node.start();
  await filled(node);
});

test("a pod that the reserve does not suit gets leases of its own, and the reserve stays", async (t) => {
  const node = await nodeWithReserve(t);
  const ids = reservedIds(node);
  node.servers.unsuited.add("apart");
  await node.pod("apart");
  await node.pod("large", { "aerolink.dev/prefix-length": "56" });
  await filled(node);
  assert.deepEqual([reservedIds(node), node.servers.podLeases().length], [ids, 2]);
});

test("a reserve that is lost, or whose file is, is released and replaced", async (t) => {
  const node = await nodeWithReserve(t);
  const [lost, wiped, damaged] = reservedIds(node);
  node.servers.starts.at(-1).onLost(lost, "recalled");
  await node.stop();
  rmSync(fileOf(node, wiped));
  truncateSync(fileOf(node, damaged));
  await node.start();
  await eventually(() => assert.ok([lost, wiped, damaged].every((id) => !node.servers.leases.has(id))));
  await filled(node);
});

test("a reserve that has been taken back is not filled again at once", async (t) => {
  const node = await nodeWithReserve(t);
  for (const id of reservedIds(node)) node.servers.starts.at(-1).onLost(id, "collected");
  const runs = async () => {
    const { values } = await node.registry.getSingleMetric("aerolink_controller_runs_total").get();
    return values.find(({ labels }) => labels.controller === "reserve").value;
  };
  const before = await runs();
  await eventually(async () => assert.ok((await runs()) >= before + 3));
  assert.deepEqual(reservedIds(node), []);
  await node.pod("web");
});

for (const hasReserve of [true, false]) {
  test(`a pod does not start with prefixes that were lost during its ADD, with ${hasReserve ? "a" : "no"} reserve`, async (t) => {
    const node = TestNode.create(t);
    const source = new FakePolicySource();
    node.policies = source;
    node.servers.fillsReserves = hasReserve;
    await node.start();
    await node.settled();
    if (hasReserve) await filled(node);
    // The ADD waits for the pod's labels.
    source.set(policy("all", {}));
    const pod = await node.sandbox("web");
    const adding = pod.cni("ADD");
    await eventually(() => assert.equal(node.servers.podLeases().length, 1));
    node.servers.starts.at(-1).onLost(node.servers.podLeases()[0].holder.id, "it was taken back");
    source.facts.set("web", { labels: {}, ports: [] });
    source.set(...source.list);
    assert.match((await adding).msg, /lost its prefixes .*taken back/);
    assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
    assert.equal((await pod.cni("ADD")).ips.length, 2);
  });
}

test("when the link gains a family, so does the reserve", async (t) => {
  const node = await nodeWithReserve(t, [linkSpec("default", 8060, ["10.244.0.0/16"])]);
  node.cluster.specs = [linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"])];
  const sizes = () => node.servers.reserved().map(({ delegations }) => delegations.length);
  await eventually(() => assert.deepEqual(sizes(), Array(RESERVE_SIZE).fill(2)));
});

test("a pod from the reserve is recovered without its file, and can be deleted without it", async (t) => {
  const node = await nodeWithReserve(t);
  const [kept, deleted] = [await node.pod("kept"), await node.pod("deleted")];
  await node.stop();
  for (const { holder } of node.servers.podLeases()) truncateSync(fileOf(node, holder.id));
  const { specs } = node.cluster;
  node.cluster.specs = undefined;
  await node.start();
  assert.equal(await deleted.cni("DEL"), undefined);
  node.cluster.specs = specs;
  await node.settled();
  assert.equal(await kept.cni("CHECK", { prevResult: kept.result }), undefined);
  const names = node.servers.podLeases().map(({ holder }) => holder.pod.name);
  assert.deepEqual([node.veths(), names], [[kept.veth], ["kept"]]);
});
