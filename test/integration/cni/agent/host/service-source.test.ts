/** The rules that keep a Service's caller, under the real eBPF programs and a policy. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { LOCAL_SERVICE_TABLE } from "../../../../../cni/agent/host/tables/local-service-table.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/eventually.ts";
import { FakePolicySource, labelled, policy } from "../../../../support/fixtures/policies.ts";
import { converse, nextPort } from "../../../../support/network/conversation.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh } from "../../../../support/node/cni-node.ts";
import { addServices, forwardedPackets, realNode, SERVICE } from "../../../../support/node/real-node.ts";

isolateThisProcess({ ownBpfFs: true });

test("a flow that kube-proxy took for the node's is admitted as the pod's, and carried in eBPF", async (t) => {
  const policies = new FakePolicySource();
  for (const app of ["a", "b"]) policies.facts.set(app, { labels: { app }, ports: [] });
  policies.set(
    policy("from-a", { ...labelled({ app: "b" }), ingress: [{ from: [labelled({ app: "a" })] }] }),
  );
  const { node, pods } = await realNode(t, { policies });
  const [a, b] = pods;
  const port = nextPort();
  const frontends = Object.values(SERVICE).map((it) => ({
    address: parseAddress(it),
    protocol: "tcp",
    port,
  }));
  node.localServices = { frontends: () => frontends, onChange() {} };
  await node.stop();
  await node.start();
  addServices(b);
  // As kube-proxy treats an outside address under the policy Local, on a node with no backend.
  sh(`nft 'insert rule inet proxy in fib saddr type != local drop
    add rule inet proxy out ct status dnat masquerade'`);
  await eventually(() =>
    sh(`nft list table inet ${LOCAL_SERVICE_TABLE}; nft list table inet aerolink_policy`),
  );

  for (const family of [4, 6]) {
    const serverOptions = family === 6 ? ",ipv6only=1" : "";
    const { exchange } = await converse(t, {
      client: a,
      server: b,
      address: SERVICE[family],
      port,
      serverOptions,
    });
    assert.ok(b.sh(`ss -Htn${family} state established sport = ${port}`).includes(a[`v${family}`]));
    await exchange();
    const before = forwardedPackets();
    await exchange(5);
    assert.equal(forwardedPackets(), before);
  }
});
