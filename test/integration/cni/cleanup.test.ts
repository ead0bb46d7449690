import assert from "node:assert/strict";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { cleanNode } from "../../../cni/cleanup/clean-node.ts";
import { Dispatcher } from "../../../link/datapath/dispatcher.ts";
import { routerTable } from "../../../link/runtime/infra/router-table.ts";
import { eventually } from "../../support/eventually.ts";
import { FakePolicySource, policy } from "../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";
import { installPaths } from "../../support/node/cni-files.ts";
import { sh, TestNode } from "../../support/node/cni-node.ts";

isolateThisProcess({ ownBpfFs: true });

const snapshot = () =>
  sh(`ip -br link; ip rule; ip -6 rule; ip -4 route show table all; nft --stateless list ruleset
    ls /sys/fs/bpf; for d in plain shared; do tc qdisc show dev $d; tc filter show dev $d ingress; done`);
const indexOf = (name) => JSON.parse(sh(`ip -j link show ${name}`))[0].ifindex;

function clean(node) {
  return cleanNode({ install: installPaths(node.dir), folders: [node.stateDir] });
}
const filesIn = (node, ...folders) => folders.flatMap((folder) => readdirSync(join(node.dir, folder)));

test("a node is as it was before, with all that is others' still there", async (t) => {
  const node = TestNode.create(t);
  sh(`ip link add plain type veth peer name shared; ip link set plain up; ip link set shared up
    ip addr add 192.0.2.1/24 dev plain; ip route add 198.51.100.0/24 dev plain proto bgp
    tc qdisc add dev shared clsact; tc filter add dev shared ingress prio 9 bpf bytecode '1,6 0 0 0'
    iptables-nft -P FORWARD DROP; ip6tables-nft -P FORWARD ACCEPT; nft add table inet theirs`);
  await eventually(() => assert.doesNotMatch(sh("ip -br link"), /LAYERDOWN/));
  const before = snapshot();

  node.policies = new FakePolicySource();
  node.policies.facts.set("web", { labels: {}, ports: [] });
  node.policies.set(policy("deny", { policyTypes: ["Ingress"] }));
  node.localServices = { frontends: () => [{ protocol: "tcp", port: 30_080 }], onChange() {} };
  await node.start();
  await node.settled();
  await node.pod("web");
  await eventually(() => assert.match(snapshot(), /aerolink_local_services/));
  await node.stop();
  const dispatcher = Dispatcher.install();
  for (const name of ["plain", "shared"]) dispatcher.hook("underlay", indexOf(name));
  sh(`ip rule add from 10.244.0.0/16 fwmark 0x20/0x20 lookup 9 protocol 174; ip route add default dev plain table 9 proto 174
    ip route add 203.0.113.0/24 dev plain proto bgp table ${routerTable(8060)}; ip tuntap add wg-aero8066 mode tun
    ip link add aerovx8061 type vxlan external dstport 8063; ip link add aerocut8061a type veth peer name aerocut8061b`);
  for (const sign of [/aerolink_policy/, /aero\*/, /from_wire/]) assert.match(snapshot(), sign);

  for (const _ of ["once", "again"]) {
    await clean(node);
    assert.equal(snapshot(), before);
    assert.deepEqual(filesIn(node, "bin", "net.d", "state"), []);
  }
});

test("a helper stays if it is not our copy, or if another network may need it", async (t) => {
  const node = await TestNode.ready(t);
  await node.stop();
  writeFileSync(join(node.dir, "net.d/20-other.conflist"), "{}");
  await clean(node);
  assert.deepEqual(filesIn(node, "bin", "net.d"), ["loopback", "portmap", "20-other.conflist"]);

  sh(`rm ${node.dir}/net.d/*; echo theirs >${node.dir}/bin/portmap`);
  await clean(node);
  assert.deepEqual(filesIn(node, "bin"), ["portmap"]);
});
