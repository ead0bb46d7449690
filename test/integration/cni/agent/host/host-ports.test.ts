/** No `portmap` runs here, so the node is as it is after its rules have been flushed. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";
import { addOutside, call, NODE, serve, THIS_NAMESPACE } from "../../../../support/node/uplink.ts";

isolateThisProcess();

test("a pod's host ports come back after a flush, and go with the pod", async (t) => {
  const node = await TestNode.ready(t);
  const [web, other, outside] = [await node.pod("web"), await node.pod("other"), await addOutside(node)];
  await Promise.all([serve(t, web, "tcp", 80), serve(t, web, "udp", 53)]);
  // portmap sets this, and a flush leaves it.
  sh(`sysctl -w net.ipv4.conf.${web.veth}.route_localnet=1; ip addr add 192.0.2.9/24 dev uplink`);

  // The agent that started the pod has recorded nothing of its ports.
  await node.stop();
  node.cluster.hostPorts.set("web", [
    { protocol: "TCP", hostPort: 8080, containerPort: 80 },
    { protocol: "TCP", hostPort: 8081, containerPort: 80, hostIP: "192.0.2.9" },
    { protocol: "TCP", hostPort: 8082, containerPort: 80, hostIP: "1; flush ruleset" },
    { protocol: "UDP", hostPort: 5353, containerPort: 53, hostIP: "0.0.0.0" },
    { protocol: "SCTP", hostPort: 9000, containerPort: 9000 },
  ]);
  const sameUdpFlow = () => call(outside, "udp", NODE.v4, 5353, ",sourceport=4000,reuseaddr");
  await assert.rejects(sameUdpFlow());
  await node.start();
  await eventually(sameUdpFlow, 10_000);

  sh("nft flush ruleset");
  const seen = await eventually(() => call(outside, "tcp", NODE.v4, 8080), 10_000);
  assert.match(seen, /ffff:c000:0202]$/, "the pod should see the client's own address");
  await node.settled();
  for (const from of [outside, other, web, THIS_NAMESPACE])
    for (const address of [NODE.v4, NODE.v6]) await call(from, "tcp", address, 8080);
  await call(THIS_NAMESPACE, "tcp", "127.0.0.1", 8080);
  await call(outside, "tcp", "192.0.2.9", 8081);
  for (const port of [8081, 8082]) await assert.rejects(call(outside, "tcp", NODE.v4, port));

  await web.cni("DEL");
  await serve(t, THIS_NAMESPACE, "udp", 5353);
  await eventually(() => assert.doesNotMatch(sh("nft list tables"), /host_ports/));
  await eventually(sameUdpFlow);
});
