/** The machine's nft stands for the image's: both are Debian 12's 1.0.6. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { cleanNode } from "../../../../../cni/cleanup/clean-node.ts";
import { dumpNetwork } from "../../../../../image/tools/node.ts";
import { attribute } from "../../../../../link/datapath/netlink/message.ts";
import { Netfilter } from "../../../../../link/datapath/netlink/netfilter/netfilter.ts";
import { countRules } from "../../../../../link/datapath/netlink/netfilter/nftables.ts";
import { eventually } from "../../../../support/eventually.ts";
import { FakePolicySource, policy } from "../../../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess({ ownBpfFs: true });

/** What nft 1.1.3 sends for `add set inet theirs newer { type ipv4_addr; }`. Attribute 13 is the set's user data. */
function addSetOfNewerNft() {
  const hex = (type, text) => attribute.bytes(type, Buffer.from(text, "hex"));
  const parts = [
    attribute.text(1, "theirs"),
    attribute.text(2, "newer"),
    hex(4, "00000007"),
    hex(5, "00000004"),
    hex(10, "00000001"),
    hex(13, "00040200000003080004040000000100"),
  ];
  using netfilter = new Netfilter();
  netfilter.transact("add a set", 1, { type: (10 << 8) | 9, mode: "create", parts });
}

test("rules are written, changed, shown and removed beside a set that a newer nft has made", async (t) => {
  sh("nft add table inet theirs; nft add chain inet theirs theirs");
  addSetOfNewerNft();
  assert.throws(() => sh("ulimit -c 0; nft list ruleset"), { status: 139 }, "the set should crash this nft");

  const node = TestNode.create(t);
  const source = new FakePolicySource();
  node.policies = source;
  for (const name of ["a", "b"]) source.facts.set(name, { labels: { app: name }, ports: [] });
  await node.start();
  await node.settled();
  const [a, b] = [await node.pod("a"), await node.pod("b")];
  const ping = () => a.sh(`ping -c1 -W0.2 ${b.v4}`);
  const admitting = (cidr) =>
    policy("only", { policyTypes: ["Ingress"], ingress: [{ from: [{ ipBlock: { cidr } }] }] });

  source.set(admitting("192.0.2.0/24"));
  await eventually(() => assert.throws(ping));
  const counted = [];
  await eventually(async () => {
    assert.throws(ping);
    await node.agent.policy.denials.poll({ count: ({ source }) => counted.push(source) });
    assert.equal(counted[0], a.v4);
  });
  source.set(admitting(`${a.v4}/32`));
  await eventually(ping);

  const shown = (await dumpNetwork())["nftables.txt"];
  for (const part of [/^table inet aerolink {/m, /^table inet aerolink_policy {/m, /^# .*inet theirs/m])
    assert.match(shown, part);

  source.set();
  await eventually(() => assert.equal(countRules("aerolink_policy"), 0));
  await node.stop();
  const [binDir, configDir, helpersDir] = ["bin", "net.d", "image"].map((name) => join(node.dir, name));
  await cleanNode({ install: { binDir, configDir, helpersDir, plugin: "" }, folders: [] });
  assert.equal(countRules("aerolink"), 0);
});
