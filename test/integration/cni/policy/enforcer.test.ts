/** A real agent enforces policies with real nftables, on packets between network namespaces. */
import assert from "node:assert/strict";
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { nftablesGeneration } from "../../../../link/datapath/netlink/netfilter/nftables.ts";
import { eventually } from "../../../support/eventually.ts";
import { FakePolicySource, labelled, policy } from "../../../support/fixtures/policies.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../support/node/cni-node.ts";

isolateThisProcess();

const TABLE = "inet aerolink_policy";
const NODE = { path: `/proc/${process.pid}/ns/net` };
const DENY_ALL = policy("deny", { policyTypes: ["Ingress", "Egress"] });
const bracketed = (address) => (address.includes(":") ? `[${address}]` : address);
const otherAddress = (pod) => pod.v6.replace(/::1$/, "::beef");

async function setUp(t) {
  const source = new FakePolicySource();
  const node = TestNode.create(t);
  node.policies = source;
  await node.start();
  await node.settled();
  const metric = async (name, direction?) => {
    const { values } = await node.registry.getSingleMetric(`aerolink_policy_${name}`).get();
    return values.find(({ labels }) => labels.direction === direction).value;
  };
  return {
    node,
    source,
    metric,
    pod(name, ports = []) {
      source.facts.set(name, { labels: { app: name }, ports });
      return node.pod(name);
    },
    async apply(...policies) {
      source.set(...policies);
      await eventually(async () => assert.equal(await metric("in_sync"), 1));
    },
  };
}

/** Nothing needs to listen: a refusal has been there and back. */
function reaches(from, address, port = 80, options = ""): Promise<boolean> {
  const target = `TCP:${bracketed(address)}:${port},connect-timeout=0.4${options}`;
  return new Promise((resolve, reject) =>
    execFile("nsenter", [`--net=${from.path}`, "socat", "-u", "/dev/null", target], (error, _, stderr) => {
      if (!error || /refused/.test(stderr)) resolve(true);
      else if (/timed out/.test(stderr)) resolve(false);
      else reject(error);
    }),
  );
}

const probe = (...flows) => Promise.all(flows.map((flow) => reaches(...flow)));

function socat(t, place, ...args) {
  const child = spawn("nsenter", [`--net=${place.path}`, "timeout", "60", "socat", ...args]);
  t.after(() => child.kill());
  return child;
}

async function listen(t, pod, ...args) {
  const server = socat(t, pod, ...args);
  await eventually(() => assert.notEqual(pod.sh("ss -Hltun"), ""));
  return server;
}

test("a new pod is closed from its first packet, on its whole prefix, but to its node", async (t) => {
  const { node, pod, apply, metric } = await setUp(t);
  const open = await pod("open");
  await apply({ ...DENY_ALL, spec: { ...DENY_ALL.spec, ...labelled({ app: "shut" }) } });
  assert.equal(sh("nft list tables").includes(TABLE), false);

  const shut = await pod("shut");
  assert.match(sh(`nft list map ${TABLE} egress`), new RegExp(shut.veth));
  assert.deepEqual(node.servers.diverted("policy"), [shut.veth]);
  shut.sh(`ip address add ${otherAddress(shut)} dev eth0 nodad`);
  const [nodeAddress] = /10\.244\.[\d.]+/.exec(sh("ip -4 address show aerolink8061"));
  const denied = await probe(
    [shut, open.v4],
    [shut, open.v6, 80, `,bind=[${otherAddress(shut)}]`],
    [shut, nodeAddress],
    [open, shut.v4],
    [open, otherAddress(shut)],
  );
  assert.deepEqual(denied, Array(5).fill(false));
  assert.deepEqual(await probe([NODE, shut.v4], [NODE, shut.v6], [open, nodeAddress]), [true, true, true]);
  assert.ok((await metric("denied_packets_total", "egress")) >= 3);
  assert.ok((await metric("denied_packets_total", "ingress")) >= 2);

  // With no static entry, the node's answer arrives only if it hears the pod's Neighbor Solicitation.
  shut.sh("ip neighbor del fe80::1 dev eth0");
  assert.ok(await reaches(NODE, shut.v6));

  await apply();
  assert.deepEqual(await probe([shut, open.v4], [open, otherAddress(shut)]), [true, true]);
  assert.deepEqual(node.servers.diverted("policy"), []);
  assert.equal(sh("nft list tables").includes(TABLE), false);
  assert.ok((await metric("denied_packets_total", "egress")) >= 3);
});

test("two pods that give one port name different numbers are each open on their own", async (t) => {
  const { pod, apply } = await setUp(t);
  const web = (port) => [{ name: "web", protocol: "TCP", port }];
  const [a, b, client] = [await pod("a", web(80)), await pod("b", web(81)), await pod("client")];
  const ports = [{ port: "web" }, { port: 90, endPort: 92 }, { port: 94 }, { protocol: "SCTP", port: 93 }];
  for (const spec of [{ ingress: [{ ports }] }, { policyTypes: ["Egress"], egress: [{ ports }] }]) {
    await apply(policy("web", spec));
    const results = await probe(
      ...[80, 81].flatMap((port) => [a.v4, a.v6, b.v4, b.v6].map((address) => [client, address, port])),
      ...[89, 90, 92, 93, 94].map((port) => [client, a.v4, port]),
    );
    assert.equal(results.map(Number).join(""), "1100" + "0011" + "01101");
  }
});

test("one pod's egress and another's ingress both apply, after a Service's translation", async (t) => {
  const { pod, apply } = await setUp(t);
  const [a, b] = [await pod("a"), await pod("b")];
  sh(`nft 'add table ip proxy
    add chain ip proxy in { type nat hook prerouting priority dstnat; }
    add chain ip proxy out { type nat hook postrouting priority srcnat; }
    add rule ip proxy in ip daddr 10.96.0.1 dnat to ${b.v4}
    add rule ip proxy out ip saddr ${b.v4} ip daddr ${b.v4} masquerade'`);
  await apply(
    DENY_ALL,
    policy("a", {
      ...labelled({ app: "a" }),
      egress: [{ to: [labelled({ app: "b" })], ports: [{ port: 1, endPort: 2 }] }],
    }),
    policy("b", {
      ...labelled({ app: "b" }),
      ingress: [{ from: [labelled({ app: "a" })], ports: [{ port: 2, endPort: 3 }] }],
    }),
  );
  assert.deepEqual(await probe(...[1, 2, 3].map((port) => [a, "10.96.0.1", port])), [false, true, false]);
  assert.ok(await reaches(b, "10.96.0.1"), "a pod reaches itself through its Service");
});

test("an ipBlock may cover a part of a pod's prefix", async (t) => {
  const { pod, apply } = await setUp(t);
  const [server, client] = [await pod("server"), await pod("client")];
  client.sh(`ip address add ${otherAddress(client)} dev eth0 nodad`);
  const from = (address) => [client, server.v6, 80, `,bind=[${address}]`];
  for (const [hole, expected] of [
    [client.v6, [false, true]],
    [otherAddress(client), [true, false]],
  ]) {
    await apply(
      policy("part", { ingress: [{ from: [{ ipBlock: { cidr: "::/0", except: [`${hole}/128`] } }] }] }),
    );
    assert.deepEqual(await probe(from(client.v6), from(otherAddress(client)), [client, server.v4]), [
      ...expected,
      false,
    ]);
  }
});

test("a flow runs on until a change of policy denies it, and peers follow their labels", async (t) => {
  const { pod, apply, source } = await setUp(t);
  const [server, a, , c] = [await pod("server"), await pod("a"), await pod("b"), await pod("c")];
  const allow = policy("allow", { ingress: [{ from: [labelled({ app: "a" })] }] });
  await apply(allow);
  await listen(t, server, "TCP4-LISTEN:7", "PIPE");
  const flow = socat(t, a, "-", `TCP:${server.v4}:7`);
  const echo = async (text) => {
    flow.stdin.write(text);
    assert.equal(String(await once(flow.stdout, "data", { signal: AbortSignal.timeout(5000) })), text);
  };
  await echo("before");
  for (const [app, expected] of [
    ["a", true],
    ["c", false],
  ]) {
    source.facts.set("c", { labels: { app }, ports: [] });
    await apply(allow, DENY_ALL, policy("out", { policyTypes: ["Egress"], egress: [{}] }));
    assert.deepEqual(await probe([a, server.v6], [c, server.v6]), [true, expected]);
    await echo(app);
  }
  await apply(DENY_ALL);
  const heard = [];
  flow.stdout.on("data", (data) => heard.push(String(data)));
  flow.stdin.write("after");
  assert.equal(await reaches(a, server.v4), false);
  assert.deepEqual(heard, []);
});

test("fragments pass a port policy whatever their order, and only to that port", async (t) => {
  const { pod, apply } = await setUp(t);
  const [server, client] = [await pod("server"), await pod("client")];
  await apply(policy("udp", { ingress: [{ ports: [{ protocol: "UDP", port: 53 }] }] }));
  let received = "";
  for (const port of [53, 54]) {
    socat(t, server, "-u", `UDP4-RECV:${port}`, "-").stdout.on("data", (data) => (received += data));
  }
  await eventually(() => assert.equal(server.sh("ss -Hlun").trim().split("\n").length, 2));

  const octets = (address) => address.split(".").map(Number);
  const orders = [
    [54, [2, 1, 0]],
    [53, [2, 1, 0]],
    [53, [1, 2, 0]],
    [53, [2, 2, 0, 0, 1]],
  ];
  const expected = orders.map(([port, order], id) => {
    const text = `${id}`.repeat(40);
    const datagram = Buffer.concat([Buffer.of(0, 9 + id, 0, port, 0, 48, 0, 0), Buffer.from(text)]);
    for (const index of order) {
      // The kernel fills in the length and the checksum.
      const header = [0x45, 0, 0, 0, 0, 1 + id, index < 2 ? 0x20 : 0, 2 * index, 64, 17, 0, 0];
      const fragment = Buffer.of(
        ...header,
        ...octets(client.v4),
        ...octets(server.v4),
        ...datagram.subarray(16 * index, 16 * index + 16),
      );
      client.sh(`echo ${fragment.toString("base64")} | base64 -d | socat -u - IP4-SENDTO:${server.v4}:255`);
    }
    return port === 53 ? text : "";
  });
  await eventually(() => assert.equal(received, expected.join("")));
});

test("the flows of an address's last holder do not reach the next", async (t) => {
  const { pod, apply } = await setUp(t);
  const [client, bystander, old] = [await pod("client"), await pod("bystander"), await pod("old")];
  await apply(policy("all", { ingress: [{}] }));
  for (const address of [old.v4, old.v6, bystander.v4]) client.sh(`ping -c1 -W2 ${address}`);
  const tracked = (address) => sh("cat /proc/self/net/nf_conntrack").includes(address);
  const oldV6 = "0000:0000:0000:0001 ";
  await old.cni("DEL");
  assert.ok(tracked(`src=${old.v4} `) && tracked(oldV6));

  await apply(DENY_ALL);
  const next = await pod("next");
  assert.deepEqual([next.v4, next.v6], [old.v4, old.v6]);
  assert.deepEqual(
    [tracked(`src=${old.v4} `), tracked(oldV6), tracked(`src=${bystander.v4} `)],
    [false, false, true],
  );
});

test("a denied flow that began before its destination had come up does not reach it", async (t) => {
  const { node, source, pod, apply } = await setUp(t);
  const [client, old] = [await pod("client"), await pod("old")];
  await old.cni("DEL");
  await apply(policy("closed", labelled({ app: "next" })));
  source.facts.set("next", { labels: { app: "next" }, ports: [] });
  const next = await node.sandbox("next");
  const listener = await listen(t, next, "-u", "UDP6-RECV:9000,ipv6only=0", "-");
  let heard = "";
  listener.stdout.on("data", (data) => (heard += data));
  const script = `const [v4, v6] = ["udp4", "udp6"].map((type) => dgram.createSocket(type));
    setInterval(() => v4.send("4", 9000, "${old.v4}") + v6.send("6", 9000, "${old.v6}"), 1)`;
  const sender = spawn("nsenter", [`--net=${client.path}`, "timeout", "20", process.execPath, "-e", script]);
  t.after(() => sender.kill());
  await eventually(() => assert.match(sh("cat /proc/self/net/nf_conntrack"), /dport=9000 /));

  assert.equal((await next.cni("ADD")).ips[0].address, `${old.v4}/32`);
  await sleep(300);
  assert.equal(heard.slice(0, 10), "");
  for (const address of [old.v4, old.v6])
    await eventually(() => assert.ok(sh(`nft list table ${TABLE}`).includes(` . ${address} . udp . 9000`)));
});

test("the table is back after a flush or the restore of an old copy, and is left alone while it is whole", async (t) => {
  const { pod, apply } = await setUp(t);
  const [a, b] = [await pod("a"), await pod("b")];
  const blocks = ["0.0.0.0/8", "172.16.0.0/24", "::/96", "2001:db8::/32"];
  const on = (port) =>
    policy("blocks", {
      ingress: [{ from: blocks.map((cidr) => ({ ipBlock: { cidr } })), ports: [{ port }] }],
    });
  await apply(DENY_ALL, on(81));
  const saved = sh("nft list ruleset");
  await apply(DENY_ALL, on(82));
  // Each writing of the table has a generation of its own, in the high half of a mark.
  const listing = () => sh(`nft --stateless list table ${TABLE}`).replaceAll(/0x\w{4}(?=100[57])/g, "");
  const whole = listing();
  for (const damage of [
    "flush ruleset",
    `flush table ${TABLE}`,
    `flush map ${TABLE} ingress`,
    `add table ${TABLE} { flags dormant; }`,
    ...whole.match(/(?<=set )ipv\w+/g).map((name) => `flush set ${TABLE} ${name}`),
    `flush ruleset\n${saved}`,
  ]) {
    execFileSync("nft", ["-f", "-"], { input: `${damage}\n` });
    await eventually(() => assert.equal(listing(), whole), 5000);
  }
  assert.equal(await reaches(a, b.v4), false);

  sh("nft add table ip other");
  const generation = nftablesGeneration();
  await sleep(800);
  assert.equal(nftablesGeneration(), generation);
});

test("a restarted agent relaxes nothing and admits no pod before a full sync", async (t) => {
  const { node, source, pod, apply } = await setUp(t);
  const [a, b] = [await pod("a"), await pod("b")];
  await apply(DENY_ALL);
  await node.stop();
  Object.assign(source, { list: undefined, peersSynced: false });
  await node.start();
  await eventually(() => assert.match(node.agent.whyNotReady(), /NetworkPolicies/));
  const adding = pod("c");

  for (const step of [() => {}, () => source.set(policy("other", {}))]) {
    step();
    assert.equal(await reaches(a, b.v4), false);
    assert.equal(node.veths().length, 2);
    assert.equal(node.servers.diverted("policy").length, 2);
  }
  source.peersSynced = true;
  await apply(policy("other", { ingress: [{}] }));
  assert.deepEqual(await probe([a, b.v4], [a, (await adding).v4]), [true, true]);
});

test("pods whose state files are lost keep their rules while the agent recovers them", async (t) => {
  const { node, pod, apply } = await setUp(t);
  const [a, b] = [await pod("a"), await pod("b")];
  await apply(DENY_ALL);
  await node.stop();
  rmSync(join(node.stateDir, "holders"), { recursive: true });
  const before = sh(`nft --stateless list table ${TABLE}`);
  const { specs } = node.cluster;
  node.cluster.specs = undefined;
  await node.start();
  await sleep(750);
  assert.equal(sh(`nft --stateless list table ${TABLE}`), before);
  node.cluster.specs = specs;
  await node.settled();
  assert.equal(await reaches(a, b.v4), false);
});

test("an agent with enforcement off undoes what the last one enforced", async (t) => {
  const { node, pod, apply } = await setUp(t);
  const [a, b] = [await pod("a"), await pod("b")];
  await apply(DENY_ALL);
  await node.stop();
  node.policies = undefined;
  await node.start();
  await node.settled();
  assert.ok(await reaches(a, b.v4));
  await eventually(() => assert.deepEqual(node.servers.diverted("policy"), []));
});

test("pods whose rules cannot be loaded are closed and told, until they can", async (t) => {
  const { node, source, pod, metric } = await setUp(t);
  const [a, b] = [await pod("a"), await pod("b")];
  const { PATH } = process.env;
  const folder = join(node.dir, "failing");
  mkdirSync(folder);
  const script = `#!/bin/sh\n[ "$1" = --file ] || exec "$REAL" "$@"\nsed 's/dport 666/no such thing/' | "$REAL" "$@"\n`;
  writeFileSync(join(folder, "nft"), script.replaceAll("$REAL", sh("command -v nft").trim()), {
    mode: 0o755,
  });
  process.env.PATH = `${folder}:${PATH}`;
  t.after(() => (process.env.PATH = PATH));

  source.set(policy("b", { ...labelled({ app: "b" }), ingress: [{ ports: [{ port: 666 }] }] }));
  await eventually(() => assert.match(node.agent.whyNotReady(), /cannot load the policy rules/));
  assert.deepEqual(await probe([a, b.v4, 666], [a, b.v4], [b, a.v4]), [false, false, true]);
  assert.deepEqual([await metric("in_sync"), await metric("failed_interfaces")], [0, 1]);
  assert.deepEqual(
    [...new Set(node.cluster.events.map(({ pod, reason }) => `${pod} ${reason}`))],
    ["b PolicyNotApplied"],
  );

  process.env.PATH = PATH;
  await eventually(async () => assert.ok(await reaches(a, b.v4, 666)));
});

test("the kernel takes 1,000 policies, each with sets of its own", async (t) => {
  const { pod, apply, metric } = await setUp(t);
  const [a, b] = [await pod("a"), await pod("b")];
  const many = Array.from({ length: 1000 }, (_, i) => {
    const from = [labelled({ app: "a" }), { ipBlock: { cidr: `172.16.${i >> 8}.${i & 255}/32` } }];
    return policy(`p${i}`, { ingress: [{ from, ports: [{ port: 1000 + i }] }] });
  });
  await apply(...many);
  assert.equal(await metric("applied_policies"), 1000);
  assert.deepEqual(await probe([a, b.v4, 1999], [a, b.v4, 2000], [b, a.v4, 1999]), [true, false, false]);
  await apply(...many.slice(0, 999));
  assert.deepEqual(await probe([a, b.v4, 1998], [a, b.v4, 1999]), [true, false]);
});
