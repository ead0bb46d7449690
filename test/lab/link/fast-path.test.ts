/** Across nodes, established flows skip both nodes' stacks, and a policy holds whatever becomes of the rules. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { labelled } from "../../support/fixtures/policies.ts";
import { converse } from "../../support/network/conversation.ts";
import { cluster, lab, ping, waitFor, workspace } from "../support/index.ts";
import { FAMILIES } from "../support/link.ts";
import { policyEnforcer } from "../support/policy.ts";
import { createService, SERVER_PORTS, sh } from "../support/services.ts";

const [home, away] = cluster.nodes;
const hosts = [home, away].map((node) => lab.host(node));
const space = await workspace();
const pods = await space.startPods([
  { name: "server", node: home, labels: { app: "server" }, command: ["iperf3", "--server"] },
  { name: "client", node: away, labels: { app: "client" } },
]);
const [server, client] = await Promise.all(pods.map((pod) => pod.network()));
const service = await createService(space, "server", { app: "server" }, { type: "NodePort" });
const enforce = policyEnforcer(space, hosts);
const PORTS = { TCP: SERVER_PORTS.http, UDP: SERVER_PORTS.udpEcho };

await waitFor("kube-proxy to have the Service", async () => {
  for (const host of hosts) {
    for (const family of FAMILIES)
      await sh(host, `iperf3 --client ${service.address(family)} --bytes 1 --connect-timeout 500`);
  }
  return true;
});

/** Gives how many of the servers' packets the two nodes' stacks have forwarded. */
async function countForwarded(t) {
  const rules = ["sport", "dport"].map((end) => `th ${end} { ${Object.values(PORTS)} } counter;`).join(" ");
  for (const host of hosts) {
    await sh(host, `nft 'table inet test { chain c { type filter hook forward priority 0; ${rules} }; }'`);
    t.after(() => sh(host, "nft delete table inet test"));
  }
  return async () => {
    const listings = await Promise.all(hosts.map((host) => sh(host, "nft list table inet test")));
    return [...listings.join().matchAll(/packets (\d+)/g)].reduce((sum, [, count]) => sum + Number(count), 0);
  };
}

async function openFlows(t) {
  const flows = [];
  for (const address of FAMILIES.flatMap((family) => [pods[0].address(family), service.address(family)])) {
    for (const [protocol, port] of Object.entries(PORTS))
      flows.push(await converse(t, { client, server, address, protocol, port }));
  }
  return flows;
}

async function assertCarried(flows, forwarded) {
  const before = await forwarded();
  assert.ok(before > 0);
  for (const flow of flows) await flow.exchange(3);
  assert.equal(await forwarded(), before);
}

test("a call from the outside to a NodePort skips both stacks, with the backend on either node", async (t) => {
  const forwarded = await countForwarded(t);
  const call = { client: lab.host("h1"), server, port: PORTS.TCP, calledPort: service.nodePort };
  const flows = [];
  for (const node of [home, away]) {
    for (const family of FAMILIES)
      flows.push(await converse(t, { ...call, address: lab.address(node, family) }));
  }
  await assertCarried(flows, forwarded);
});

test("flows to a pod and its Service skip both stacks under a policy, and end when one denies them", async (t) => {
  const forwarded = await countForwarded(t);
  const flows = await openFlows(t);
  await assertCarried(flows, forwarded);

  const [toServer, fromClient] = [labelled({ app: "server" }), labelled({ app: "client" })];
  await t.test("allowed", async (t) => {
    await enforce(t, { podSelector: {}, ingress: [{ from: [fromClient] }], egress: [{ to: [toServer] }] });
    for (const flow of flows) await flow.exchange();
    await assertCarried(flows, forwarded);
  });
  await t.test("denied", async (t) => {
    await enforce(t, { ...toServer, policyTypes: ["Ingress"] });
    for (const { caller, called } of flows) for (const end of [called, caller]) end.say("denied");
    await sleep(500);
    assert.deepEqual(
      flows.filter(({ caller, called }) => /denied/.test(caller.heard + called.heard)),
      [],
    );
  });
});

test("no ping reaches a closed pod while its node's policy table is deleted again and again", async (t) => {
  await enforce(t, { ...labelled({ app: "server" }), policyTypes: ["Ingress"] });
  const echoes = () => sh(server, "nstat --ignore --noupdate --zeros IcmpInEchos");
  const count = async () => /IcmpInEchos +(\d+)/.exec(await echoes())[1];
  const before = await count();
  const pinging = ping(client, pods[0].address(4), { count: 2000, intervalMs: 2, flags: ["-w", "4"] });
  for (let round = 0; round < 3; round++)
    await waitFor("the table to be there", () =>
      sh(hosts[0], "nft delete table inet aerolink_policy").then(() => true),
    );
  assert.deepEqual([await pinging, await count()], [[], before]);
});
