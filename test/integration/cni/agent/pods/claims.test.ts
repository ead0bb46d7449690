import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { ANNOTATIONS } from "../../../../../api/names.ts";
import { parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const PREFIXES = ["10.244.9.9/32", "fd00:ae:0:99::/64"];
const NAMES_IT = { [ANNOTATIONS.claim]: "vm" };
const isRouted = () => sh("ip -4 route show proto 174").includes("10.244.9.9 ");

/** A node whose namespace has one claim, which a pod elsewhere holds. */
async function nodeWithClaim(t) {
  const node = TestNode.create(t);
  const claim = {
    metadata: { name: "vm" },
    spec: { link: "default" },
    status: { prefixes: PREFIXES, holder: { uid: "old" } },
  };
  const state = { started: false, requests: 0, requestsWhenAsked: [], listFlows: undefined };
  node.cluster.flowExchange = {
    ask: async () => void state.requestsWhenAsked.push(state.requests),
    serve: (list) => (state.listFlows = list),
  };
  node.cluster.findClaim = async ({ name }) => (name === "vm" ? claim : undefined);
  node.cluster.hasStarted = () => state.started;
  const { startRuntime } = node.servers;
  node.servers.startRuntime = async (options) => {
    const client = await startRuntime(options);
    const request = async (holder, ...rest) => {
      if (!holder.claim) return client.request(holder, ...rest);
      state.requests++;
      return {
        kind: "granted",
        delegations: PREFIXES.map((text) => ({ prefix: parsePrefix(text), generation: 5 })),
      };
    };
    // A pod that has stood by is attached a second time, with its veth up.
    const attach = (id, attachment) => node.servers.attached.has(id) || client.attach(id, attachment);
    return { ...client, request, attach };
  };
  await node.start();
  await node.settled();
  return { node, claim, state };
}

test("a pod stands by with the addresses, over a restart too, and takes the claim once it has started", async (t) => {
  const { node, state } = await nodeWithClaim(t);
  const pod = await node.pod("new", NAMES_IT);
  assert.deepEqual([pod.v4, pod.v6], ["10.244.9.9", "fd00:ae:0:99::1"]);
  await node.stop();
  await node.start();
  await node.settled();
  await sleep(600);
  assert.deepEqual(node.servers.starts.at(-1).held.find(({ holder }) => holder.claim).delegations, []);
  assert.deepEqual([state.requests, isRouted()], [0, false]);

  state.started = true;
  await eventually(() => assert.ok(isRouted()));
  assert.equal(state.requests, 1);
  assert.deepEqual(state.requestsWhenAsked, [0], "it asks for the connections before it draws the traffic");
  await eventually(() => assert.ok(state.listFlows, "it then answers for them itself"));
  assert.deepEqual(node.cluster.events, []);
  assert.equal(await pod.cni("CHECK", { prevResult: pod.result }), undefined);
});

test("a pod that stands by takes a claim that has become free", async (t) => {
  const { node, claim } = await nodeWithClaim(t);
  await node.pod("new", NAMES_IT);
  claim.status.holder = undefined;
  await eventually(() => assert.ok(isRouted()));
});

test("a pod that loses its claim is cut off and told why", async (t) => {
  const { node, claim } = await nodeWithClaim(t);
  claim.status.holder = undefined;
  await node.pod("old", NAMES_IT);
  assert.ok(isRouted());
  node.servers.starts.at(-1).onLost([...node.servers.attached.keys()].at(-1), "it has moved");
  assert.ok(!isRouted());
  await eventually(() => assert.deepEqual(node.veths(), []));
  assert.partialDeepStrictEqual(node.cluster.events, [{ pod: "old", reason: "ClaimLost" }]);
});

test("ADD names what is wrong with a pod's claim", async (t) => {
  const { node, claim } = await nodeWithClaim(t);
  const failure = async (name, annotations) => (await (await node.sandbox(name, annotations)).cni("ADD")).msg;
  assert.match(await failure("a", { [ANNOTATIONS.claim]: "other/vm" }), /pod's own namespace/);
  assert.match(
    await failure("b", { ...NAMES_IT, [ANNOTATIONS.link]: "blue" }),
    /is on link default, not blue/,
  );
  claim.status.pastPods = ["uid-c"];
  assert.match(await failure("c", NAMES_IT), /cannot take it back/);
  claim.status = { conditions: [{ type: "Ready", message: "it is in use" }] };
  assert.match(await failure("d", NAMES_IT), /has no prefixes: it is in use/);
  assert.deepEqual(node.veths(), []);
});
