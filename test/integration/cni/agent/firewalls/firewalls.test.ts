/** Firewalls that an administrator wrote by hand. real-firewalls.test.ts has firewalld and ufw. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { HostFirewalls } from "../../../../../cni/agent/firewalls/host-firewalls.ts";
import { NO_OPENINGS } from "../../../../../cni/agent/firewalls/openings.ts";
import { cleanNode } from "../../../../../cni/cleanup/clean-node.ts";
import { findClosedChains } from "../../../../../image/tools/node.ts";
import { eventually } from "../../../../support/eventually.ts";
import { FakePolicySource, policy } from "../../../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { installPaths } from "../../../../support/node/cni-files.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";
import { realNode } from "../../../../support/node/real-node.ts";
import { addOutside, call, NODE, serve, startIn, THIS_NAMESPACE } from "../../../../support/node/uplink.ts";

isolateThisProcess({ ownBpfFs: true });

const REJECT = "reject with icmpx admin-prohibited";
const ESTABLISHED = "ct state established,related accept; icmpv6 type { 135, 136 } accept";

/** Each firewall also has a rule that denies TCP port 81. */
function nftFirewall(policy, ending, chains = "") {
  const chain = (hook) =>
    `chain ${hook} { type filter hook ${hook} priority 10; policy ${policy}; ${ESTABLISHED}; ${ending}; }`;
  return {
    load: `nft 'table inet theirs {\n${chains}\n${chain("forward")}\n${chain("input")}\n}'`,
    show: "nft --stateless list table inet theirs",
    unload: "nft delete table inet theirs",
  };
}

function iptablesFirewall(backend, policy, ...endings) {
  const both = (...commands) =>
    ["iptables", "ip6tables"]
      .flatMap((name) => commands.map((it) => `${name}-${backend} -w ${it}`))
      .join("\n");
  const rules = [
    "-m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT",
    "-p 58 -m length --length 72 -j ACCEPT",
    "-p tcp --dport 81 -m comment --comment 'no -j \"81\"' -j REJECT",
    ...endings,
  ];
  const chains = ["FORWARD", "INPUT"];
  return {
    load: both(
      ...chains.flatMap((name) => [...rules.map((it) => `-A ${name} ${it}`), `-P ${name} ${policy}`]),
    ),
    show: both("-S"),
    unload: both("-F", ...chains.map((name) => `-P ${name} ACCEPT`)),
  };
}

const FIREWALLS = {
  "an nftables chain that ends in reject": nftFirewall("accept", `tcp dport 81 reject; ${REJECT}`),
  "an nftables chain whose policy is drop": nftFirewall(
    "drop",
    "tcp dport 81 reject; meta pkttype host reject",
  ),
  "an nftables chain that rejects new flows": nftFirewall(
    "accept",
    "tcp dport 81 reject; ct state new reject",
  ),
  "nftables zones, and a chain that only denies": nftFirewall(
    "accept",
    `jump public; ${REJECT}`,
    `chain deny { meta l4proto tcp reject with tcp reset; reject; }
     chain public { tcp dport 81 jump deny; limit rate 1/minute log; goto deny; }`,
  ),
  "iptables-nft chains that end in REJECT": iptablesFirewall(
    "nft",
    "ACCEPT",
    "-p tcp -j REJECT",
    "-j REJECT",
  ),
  "iptables-legacy chains that end in REJECT": iptablesFirewall(
    "legacy",
    "DROP",
    "-p tcp -j REJECT",
    "-j REJECT",
  ),
};

test("firewalls are opened for pods and links only, and left as they were", async (t) => {
  const node = await TestNode.ready(t);
  const [a, b, outside] = [await node.pod("a"), await node.pod("b"), await addOutside(node)];
  const listeners = [
    [b, "tcp", 80],
    [b, "tcp", 81],
    [outside, "tcp", 80],
    [THIS_NAMESPACE, "tcp", 80],
    [THIS_NAMESPACE, "tcp", 8062],
    [THIS_NAMESPACE, "udp", 8061],
  ];
  await Promise.all(listeners.map((it) => serve(t, ...it)));
  await call(a, "tcp", b.v4, 81);
  await call(outside, "tcp", NODE.v4, 80);

  for (const [name, { load, show, unload }] of Object.entries(FIREWALLS)) {
    await t.test(name, async (t) => {
      t.after(() => sh(unload));
      const before = sh(`${load}\n${show}`);
      await eventually(() =>
        assert.equal(sh(show).match(/aerolink-agent: tcp 8062/g)?.length, show.split("\n").length),
      );
      for (const family of ["v4", "v6"]) {
        await Promise.all([
          eventually(() => call(a, "tcp", b[family], 80)),
          eventually(() => call(a, "tcp", outside[family], 80)),
          eventually(() => call(a, "tcp", NODE[family], 80)),
          eventually(() => call(outside, "udp", NODE[family], 8061)),
          eventually(() => call(outside, "tcp", NODE[family], 8062)),
        ]);
        await assert.rejects(call(a, "tcp", b[family], 81));
        await assert.rejects(call(outside, "tcp", NODE[family], 80));
      }
      await node.stop();
      await new HostFirewalls(undefined).open(NO_OPENINGS);
      assert.equal(sh(show), before);
      await node.start();
    });
  }
});

test("behind a chain that ends in reject, a policy admits the pod that it allows and no other", async (t) => {
  const names = ["server", "allowed", "denied"];
  const policies = new FakePolicySource();
  for (const name of names) policies.facts.set(name, { labels: { app: name }, ports: [] });
  const [server, allowed, denied] = (await realNode(t, { names, policies })).pods;
  await serve(t, server, "tcp", 80);
  const ingress = [{ from: [{ ipBlock: { cidr: `${allowed.v4}/32` } }] }];
  policies.set(
    policy("only", { podSelector: { matchLabels: { app: "server" } }, policyTypes: ["Ingress"], ingress }),
  );
  const ping = () => denied.sh(`ping -c1 -W0.3 ${server.v4}`);
  await eventually(() => assert.throws(ping));
  sh(nftFirewall("accept", REJECT).load);
  await eventually(() => call(allowed, "tcp", server.v4, 80));
  assert.throws(ping);
});

test("our rules replace an earlier release's, move behind a later rule, and go at the clean-up", async (t) => {
  const node = TestNode.create(t);
  sh(`iptables-nft -P FORWARD DROP; iptables-nft -A FORWARD -i aero+ -m comment --comment aerolink -j ACCEPT
    iptables-nft -A FORWARD -d 192.0.2.9/32 -j DROP`);
  const theirs = "-P FORWARD DROP\n-A FORWARD -d 192.0.2.9/32 -j DROP\n";
  const ours = (flag, word) =>
    `-A FORWARD ${flag} aero+ -m comment --comment "aerolink-agent: ${word} pods" -j ACCEPT\n`;
  const listing = () => sh("iptables-nft -S FORWARD");
  await node.start();
  await eventually(() => assert.equal(listing(), theirs + ours("-i", "from") + ours("-o", "to")));

  const later = "-A FORWARD -d 192.0.2.10/32 -j DROP\n";
  sh(`iptables-nft-save | iptables-nft-restore; iptables-nft ${later}`);
  await eventually(() => assert.equal(listing(), theirs + later + ours("-i", "from") + ours("-o", "to")));
  await node.stop();
  await cleanNode({ install: installPaths(node.dir), folders: [] });
  assert.equal(listing(), theirs + later);
});

test("a table that a stopped firewalld has left is opened as any other", async (t) => {
  const node = TestNode.create(t);
  node.systemBus = join(node.dir, "no-such-socket");
  sh(nftFirewall("accept", REJECT).load.replace("theirs", "firewalld"));
  await node.start();
  await node.settled();
  const [a, b] = [await node.pod("a"), await node.pod("b")];
  await eventually(() => a.sh(`ping -c1 -W1 ${b.v4}`));
  assert.equal(node.agent.whyNotReady(), undefined);
});

test("a chain that the agent cannot open is named by Ready and by the doctor, until its owner opens it", async (t) => {
  const node = await TestNode.ready(t);
  const nft = await startIn(t, THIS_NAMESPACE, ["sh", "-c", "echo started; exec nft -i"], /started/);
  nft.stdin.write(
    `add table inet theirs { flags owner; chain guard { type filter hook forward priority 0; reject; }; }\n`,
  );
  await eventually(() => {
    const { ok, message } = node.cluster.verdicts.get("default");
    assert.match(message, /chain inet theirs guard stops pods' traffic, and another program owns its table/);
    assert.equal(ok, false);
  });
  assert.deepEqual((await findClosedChains()).forward, ["inet theirs guard"]);

  nft.stdin.write('insert rule inet theirs guard iifname "aero*" accept\n');
  await eventually(() => assert.equal(node.cluster.verdicts.get("default").ok, true));
  assert.deepEqual((await findClosedChains()).forward, []);
});
