import assert from "node:assert/strict";
import { mkdirSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { parseAllocation } from "../../../../../cni/agent/state/allocation.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/cluster/api-server.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess({ ownMounts: true });

const routes = () => sh("ip -4 route show proto 174; ip -6 route show table all proto 174");
const empty = (node) => assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);

test("a restart prunes nothing before the API answers, and then hands every holder to the Client", async (t) => {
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

const holdersOf = (node) => join(node.stateDir, "holders");
const filesOf = (node) => readdirSync(holdersOf(node)).map((name) => join(holdersOf(node), name));
const contentsOf = (node) => filesOf(node).map((file) => parseAllocation(readFileSync(file, "utf8")));
const DAMAGES = {
  "cut short": (file) => truncateSync(file, 90),
  emptied: (file) => truncateSync(file, 0),
  deleted: (file) => rmSync(file),
};

for (const [damage, inflict] of Object.entries(DAMAGES)) {
  test(`state files that are ${damage} are made anew from the kernel and the API`, async (t) => {
    const node = await TestNode.ready(t);
    const pod = await node.pod("web");
    await node.stop();
    const [before, held] = [routes(), contentsOf(node)];
    for (const file of filesOf(node)) inflict(file);

    const { leases } = node.cluster;
    node.cluster.leases = () => Promise.reject(new Error("the API server is busy"));
    await node.start();
    await sleep(750);
    assert.deepEqual([routes(), node.servers.starts.length, node.servers.leases.size], [before, 1, 3]);

    node.cluster.leases = leases;
    await node.settled();
    await eventually(() => assert.deepEqual(contentsOf(node), held));
    assert.equal(routes(), before);
    assert.equal(node.servers.starts.at(-1).held.length, 3);
    assert.equal(await pod.cni("CHECK", { prevResult: pod.result }), undefined);
    await pod.cni("DEL");
    empty(node);
  });
}

test("a pod from before veths had aliases gets one", async (t) => {
  const node = await TestNode.ready(t);
  const { veth } = await node.pod("web");
  const before = sh(`ip link show ${veth}`);
  assert.match(before, /alias .*"container":"web-1"/);
  sh(`ip link set ${veth} alias ""`);
  await eventually(() => assert.equal(sh(`ip link show ${veth}`), before));
});

test("a damaged file gives no address that is now another's: it is named, and DEL still cleans up", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("web");
  const [lease] = node.servers.podLeases();
  const { id } = lease.holder;
  await node.stop();
  truncateSync(join(holdersOf(node), `${id}.json`), 90);
  lease.holder = { ...lease.holder, id: "0".repeat(32) };
  await node.start();
  await eventually(() =>
    assert.match(node.cluster.verdicts.get("default").message, new RegExp(`${id}.json`)),
  );
  assert.ok(!node.servers.starts.at(-1).held.some((it) => it.holder.pod));
  await pod.cni("DEL");
  empty(node);
});

test("a pod that cannot be recovered is ended, and no other", async (t) => {
  const node = await TestNode.ready(t);
  const report = (name, address) =>
    node.cluster.pods.push({
      identity: { namespace: "shop", name, uid: `uid-${name}` },
      addresses: [parseAddress(address)],
    });
  const pods = {};
  for (const name of ["sound", "unleased", "unrouted", "vm"]) {
    pods[name] = await node.pod(name);
    report(name, pods[name].v4);
  }
  report("foreign", "10.99.0.1");
  await node.stop();
  rmSync(holdersOf(node), { recursive: true });
  for (const { holder } of node.servers.podLeases())
    if (["unleased", "vm"].includes(holder.pod.name)) node.servers.leases.delete(holder.id);
  sh(`ip -4 route flush dev ${pods.unrouted.veth}; ip -6 route flush dev ${pods.unrouted.veth}`);
  pods.vm.sh("ip address flush dev eth0");
  pods.unleased.sh(`ip address add ${pods.sound.v4}/32 dev eth0`);
  await node.start();
  await node.settled();
  assert.deepEqual(node.cluster.removed, ["unleased", "unrouted", "vm"]);
  assert.deepEqual(
    node.cluster.events.map(({ pod, reason }) => [pod, reason]),
    node.cluster.removed.map((pod) => [pod, "PrefixLost"]),
  );
});

test("with the disk full, ADD names the cause and takes no lease, and DEL works", async (t) => {
  const node = TestNode.create(t);
  mkdirSync(node.stateDir);
  sh(`mount -t tmpfs -o size=64k tmpfs ${node.stateDir}`);
  try {
    await node.start();
    await node.settled();
    const pod = await node.pod("web");
    const filler = join(node.stateDir, "filler");
    assert.throws(() => writeFileSync(filler, Buffer.alloc(1 << 16)), { code: "ENOSPC" });
    const late = await node.sandbox("late");
    assert.match((await late.cni("ADD")).msg, /cannot write the state file .*no space left/);
    await eventually(() => assert.match(node.agent.whyNotReady(), /no space left/));
    await eventually(() => assert.equal(node.cluster.verdicts.get("default").reason, "HostSetupFailed"));
    assert.equal(await pod.cni("DEL"), undefined);
    empty(node);
    rmSync(filler);
    assert.equal((await late.cni("ADD")).ips.length, 2);
    await node.settled();
  } finally {
    await node.stop();
    sh(`umount ${node.stateDir}`);
  }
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
  const toLink = () => routes().replaceAll(/^(throw|blackhole) .*\n/gm, "");
  await eventually(() => assert.match(toLink(), expected));
  assert.doesNotMatch(sh("ip addr"), /10.244/);

  const ids = [...node.servers.leases.keys()];
  node.servers.leases.clear();
  for (const id of ids) node.servers.starts[0].onLost(id, "its lease was deleted");
  await eventually(() => assert.equal(node.servers.leases.size, 2));
  await eventually(() => assert.match(toLink(), expected));
});
