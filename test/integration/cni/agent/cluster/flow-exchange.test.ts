/** Passing a claim's connections between agents, under the chart's RBAC and admission policy. */
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { pino } from "pino";
import { AERO_CLAIMS, PODS } from "../../../../../api/kinds.ts";
import { MAX_HANDOVER_FLOWS } from "../../../../../api/limits.ts";
import { FlowExchange } from "../../../../../cni/agent/cluster/flow-exchange.ts";
import { ApiClient } from "../../../../../kube/client/client.ts";
import { inCluster } from "../../../../../kube/client/connection.ts";
import { Installation, NAMESPACE } from "../../../../support/cluster/installation.ts";
import { eventually } from "../../../../support/eventually.ts";

const CLAIM = { namespace: "default", name: "vm" };
const NEW_POD = { namespace: "default", name: "new" };
const HOLDER = { pod: "old", uid: "old-uid", node: "n1", id: "0" };
const containers = [{ name: "main", image: "none" }];
let site: Installation;
/** By node. */
const agents = {};

const write = (node, status) => agents[node].api.patch(AERO_CLAIMS, CLAIM, { status }, "status");
const statusNow = async () => (await site.api.get(AERO_CLAIMS, CLAIM)).status;

before(async () => {
  site = await Installation.start();
  for (const nodeName of ["n1", "n2", "n3"]) {
    await site.addNode(nodeName, `192.0.2.${nodeName[1]}`);
    const name = `agent-${nodeName}`;
    const spec = { nodeName, serviceAccountName: "aerolink-agent", containers };
    await site.api.create(PODS, { metadata: { name, namespace: NAMESPACE }, spec });
    const env = await site.server.envOf(NAMESPACE, "aerolink-agent", name);
    const api = new ApiClient(inCluster(env), { manager: "aerolink-agent" });
    agents[nodeName] = { api, exchange: new FlowExchange(api, nodeName, pino({ enabled: false })) };
  }
  const annotations = { "aerolink.dev/claim": "vm" };
  await site.api.create(PODS, {
    metadata: { ...NEW_POD, annotations },
    spec: { nodeName: "n2", containers },
  });
  await site.api.create(AERO_CLAIMS, { metadata: CLAIM, spec: {} });
  await site.api.patch(AERO_CLAIMS, CLAIM, { status: { holder: HOLDER, generation: 1 } }, "status");
  // The API server takes a moment to load an admission policy.
  let generation = 1;
  await eventually(() => assert.rejects(write("n1", { generation: ++generation }), /only status.handover/));
});
after(async () => {
  for (const { api, exchange } of Object.values(agents)) {
    await exchange.stop();
    api.close();
  }
  await site.stop();
});

test("only the holder's node can list connections, only when asked, and no agent can change anything else", async () => {
  const request = { node: "n2", pod: "new" };
  await assert.rejects(write("n1", { handover: { ...request, flows: "AAAA" } }), /only when asked/);
  await assert.rejects(write("n3", { handover: request }), /its own node's request/);
  await write("n2", { handover: request });
  for (const [node, status, message] of [
    ["n3", { handover: { flows: "AAAA" } }, /only the node that has an AeroClaim/],
    ["n2", { handover: { flows: "AAAA" } }, /only the node that has an AeroClaim/],
    ["n1", { handover: { node: "n3", flows: "AAAA" } }, /only when asked/],
    ["n3", { handover: null }, /its own node's request/],
    ["n3", { holder: { node: "n3" } }, /only status.handover/],
    ["n1", { holder: null }, /only status.handover/],
    ["n1", { prefixes: ["10.0.0.0/8"] }, /only status.handover/],
  ])
    await assert.rejects(write(node, status), message);
  await write("n1", { handover: { flows: "AAAA" } });
  await write("n2", { handover: null });
});

test("the new node gets the longest list there can be, and leaves nothing in the claim", async (t) => {
  const list = "A".repeat(80 * MAX_HANDOVER_FLOWS);
  const asked = [];
  agents.n1.exchange.serve(async (uid) => asked.push(uid) && list);
  t.after(() => agents.n1.exchange.serve(undefined));
  assert.equal(await agents.n2.exchange.ask(NEW_POD, "vm"), list);
  assert.deepEqual(asked, [HOLDER.uid]);
  assert.equal((await statusNow()).handover, undefined);
  assert.equal(await agents.n1.exchange.ask(NEW_POD, "vm"), undefined, "a move within a node needs no list");
});

test("a node that has no pod for the claim gets no answer, and gives up", async (t) => {
  agents.n1.exchange.serve(async () => "AAAA");
  t.after(() => agents.n1.exchange.serve(undefined));
  await assert.rejects(agents.n3.exchange.ask(NEW_POD, "vm"), /node n1 did not list them within 2 s/);
  assert.equal((await statusNow()).handover, undefined);
});
