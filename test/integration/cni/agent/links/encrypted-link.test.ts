import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "../../../../support/cluster/api-server.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

test("no route can lead an encrypted link's packets off by the uplink", async (t) => {
  const spec = linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"]);
  const node = await TestNode.ready(t, [spec]);
  const pod = await node.pod("web");
  const outside = await node.namespace();
  sh(`ip link add uplink up type veth peer name eth0 netns ${outside.pid}
    ip addr add 192.0.2.1/24 dev uplink; ip addr add 2001:db8::1/64 dev uplink nodad
    ip route add 10.244.9.9 via 192.0.2.9; ip route add fd00:ae:0:99::9 via 2001:db8::9`);
  outside.sh(`ip link set eth0 up; ip addr add 192.0.2.9/24 dev eth0; ip addr add 2001:db8::9/64 dev eth0 nodad
    ip addr add 10.244.9.9 dev lo; ip addr add fd00:ae:0:99::9 dev lo
    ip route add default via 192.0.2.1; ip route add default via 2001:db8::1`);
  // A stranger's answer from an address of the link is dropped on any link, so this looks at what arrives outside.
  outside.sh(`nft 'add table inet seen; add counter inet seen echoes
    add chain inet seen in { type filter hook input priority 0; }
    add rule inet seen in icmp type echo-request counter name echoes
    add rule inet seen in icmpv6 type echo-request counter name echoes'`);
  const seen = () => outside.sh("nft list counter inet seen echoes");
  const leaks = [sh, pod.sh].flatMap((run) =>
    ["10.244.9.9", "fd00:ae:0:99::9"].map((address) => () => {
      const before = seen();
      run(`ping -c1 -W0.3 ${address} || true`);
      return seen() !== before;
    }),
  );
  for (const leak of leaks) await eventually(() => assert.ok(leak()));

  node.cluster.specs = [{ ...spec, config: { ...spec.config, encryption: "wireguard" } }];
  for (const leak of leaks) await eventually(() => assert.ok(!leak()));
  assert.match(await node.registry.metrics(), /^aerolink_agent_unencrypted_drops_total [1-9]/m);
  sh(`ping -c1 -W1 ${pod.v4}; ping -c1 -W1 192.0.2.9`);
});
