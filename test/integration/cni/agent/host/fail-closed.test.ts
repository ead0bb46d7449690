/** Policy under the real eBPF programs: no denied packet passes, whatever happens to the rules or the agent. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { eventually } from "../../../../support/eventually.ts";
import { FakePolicySource, labelled, policy } from "../../../../support/fixtures/policies.ts";
import { bracketed, converse, nextPort, speaker, tell } from "../../../../support/network/conversation.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh } from "../../../../support/node/cni-node.ts";
import {
  addOutside,
  addServices,
  forwardedPackets,
  realNode,
  SERVICE,
} from "../../../../support/node/real-node.ts";

isolateThisProcess({ ownBpfFs: true });

const NODE = { path: `/proc/${process.pid}/ns/net`, sh };
/** Long enough for TCP to send again. */
const SILENCE_MS = 500;
const from = (app, name = "from") =>
  policy(name, { ...labelled({ app: "b" }), ingress: [{ from: [labelled({ app })] }] });
const closed = (app, ...policyTypes) => policy(`closed-${app}`, { ...labelled({ app }), policyTypes });

async function setUp(t) {
  const source = new FakePolicySource();
  const names = ["a", "b", "c"];
  for (const app of names) source.facts.set(app, { labels: { app }, ports: [] });
  const { node, pods } = await realNode(t, { names, policies: source });
  const [a, b, c] = pods;
  addServices(b);
  const apply = async (...policies) => {
    source.set(...policies);
    await eventually(async () => {
      const { values } = await node.registry.getSingleMetric("aerolink_policy_in_sync").get();
      assert.equal(values[0].value, 1);
    });
  };
  return { node, source, a, b, c, apply };
}

/** Sends a datagram on each path, and gives which arrived. No answer is needed, so each direction shows by itself. */
async function arrivals(t, ...paths) {
  const ends = paths.map(([sender, receiver, address]) => {
    const port = nextPort();
    return {
      sender,
      receiver,
      address,
      port,
      listener: speaker(t, receiver, `UDP6-RECV:${port},ipv6only=0`),
    };
  });
  for (const { sender, receiver, address, port } of ends) {
    await eventually(() => assert.notEqual(receiver.sh(`ss -Hlnu sport = ${port}`), ""));
    sender.sh(`echo hello | socat -u - UDP:${bracketed(address)}:${port}`);
  }
  await sleep(SILENCE_MS);
  return ends.map(({ listener }) => listener.heard !== "");
}

test("under a policy an allowed flow skips the stack, and crosses it once when the rules change", async (t) => {
  const { a, b, apply } = await setUp(t);
  const toB = policy("out", {
    ...labelled({ app: "a" }),
    policyTypes: ["Egress"],
    egress: [{ to: [labelled({ app: "b" })] }],
  });
  await apply(from("a"), toB);
  const flow = await converse(t, { client: a, server: b, address: SERVICE[6] });
  const crossings = async (change?) => {
    const before = forwardedPackets();
    await change?.();
    await flow.exchange(5);
    return forwardedPackets() - before;
  };
  assert.equal(await crossings(), 0);
  assert.equal(await crossings(() => apply(from("a"), toB, from("c", "also"))), 1);
  assert.equal(await crossings(), 0);
  // The idle connection keeps its long time-out, though conntrack has seen one packet and not its answer.
  await apply(from("a"), toB);
  await tell(flow.called, flow.caller);
  assert.match(sh(`grep 'dport=${flow.port} ' /proc/self/net/nf_conntrack`), / \d{4,} ESTABLISHED/);
});

for (const [change, deny] of [
  ["an ingress policy", ({ apply }) => apply(from("c"))],
  ["an egress policy", ({ apply }) => apply(closed("a", "Egress"))],
  [
    "a change of labels while the agent is down",
    async ({ node, source, apply }) => {
      await apply(from("a"), from("c", "also"));
      await node.stop();
      source.facts.set("a", { labels: {}, ports: [] });
      await node.start();
      await apply(from("a"), from("c", "also"));
    },
  ],
]) {
  test(`${change} ends the flows that it denies, whichever end speaks next, and no others`, async (t) => {
    const stage = await setUp(t);
    const { a, b, c } = stage;
    const kinds = ["TCP", "UDP"].flatMap((protocol) =>
      [b.v6, SERVICE[4]].flatMap((address) =>
        ["caller", "called"].map((next) => ({ protocol, address, next })),
      ),
    );
    const denied = await Promise.all(kinds.map((kind) => converse(t, { client: a, server: b, ...kind })));
    const allowed = await converse(t, { client: c, server: b, address: SERVICE[4] });
    await deny(stage);
    for (const [i, flow] of denied.entries()) flow[kinds[i].next].say("denied");
    await tell(allowed.called, allowed.caller);
    await sleep(SILENCE_MS);
    assert.deepEqual(
      kinds.filter((_, i) => `${denied[i].caller.heard}${denied[i].called.heard}`.includes("denied")),
      [],
    );
    await allowed.exchange();
  });
}

test("after conntrack is flushed, a server that speaks first revives no denied connection", async (t) => {
  const { a, b, c, apply } = await setUp(t);
  const [denied, allowed] = await Promise.all(
    [a, c].map((client) => converse(t, { client, server: b, address: b.v4 })),
  );
  await apply(from("c"));
  sh("conntrack -F");
  for (const { called } of [denied, allowed]) called.say("first");
  await sleep(SILENCE_MS);
  await allowed.exchange();
  assert.deepEqual(
    [denied, allowed].map(({ caller }) => caller.heard.includes("first")),
    [false, true],
  );
});

test("with the agent down and the rules gone, isolated pods stay closed and allowed flows run on", async (t) => {
  const { node, a, b, c, apply } = await setUp(t);
  const outside = await addOutside(node);
  await apply(from("a"), closed("c", "Egress"));
  const running = await converse(t, { client: a, server: b, address: SERVICE[4] });
  await node.stop();
  const paths = (address, own) => [
    [c, a, address(a)],
    [c, NODE, own],
    [outside, b, address(b)],
    [NODE, b, address(b)],
    [a, c, address(c)],
    [a, NODE, own],
  ];
  for (const damage of ["flush table inet aerolink_policy", "flush ruleset"]) {
    sh(`nft ${damage}`);
    const seen = await arrivals(
      t,
      ...paths((it) => it.v4, "192.0.2.1"),
      ...paths((it) => it.v6, "2001:db8::1"),
    );
    assert.equal(seen.map(Number).join(""), "000111".repeat(2), damage);
    await running.exchange(2);
  }
});

test("no packet leaves the node with a pod's address: not without the rules, and not one that is invalid", async (t) => {
  const { node, a } = await setUp(t);
  const outside = await addOutside(node);
  outside.sh(`nft 'add table inet seen; add counter inet seen leaks
    add chain inet seen in { type filter hook prerouting priority -500; }
    add rule inet seen in ip saddr ${a.v4} counter name leaks; add rule inet seen in ip6 saddr ${a.v6} counter name leaks'`);
  const paths = ["192.0.2.9", "2001:db8::9"].map((address) => [a, outside, address]);
  assert.deepEqual(await arrivals(t, ...paths), [true, true]);

  const flow = await converse(t, { client: a, server: outside, address: "192.0.2.9" });
  sh("conntrack -F");
  flow.caller.child.stdin.end();
  await eventually(() => assert.match(a.sh("ss -Hnt"), /FIN-WAIT-1/));

  await node.stop();
  sh("nft flush ruleset");
  assert.deepEqual(await arrivals(t, ...paths), [false, false]);
  assert.match(outside.sh("nft list counter inet seen leaks"), /packets 0 /);
});

test("packets that conntrack is told to skip are judged one by one", async (t) => {
  const { a, b, c, apply } = await setUp(t);
  sh("nft add rule inet proxy raw meta l4proto udp notrack");
  await apply(from("a"));
  assert.deepEqual(await arrivals(t, [a, b, b.v4], [a, b, b.v6], [c, b, b.v4], [c, b, b.v6]), [
    true,
    true,
    false,
    false,
  ]);
});

test("an idle flow is not taken for judged when the numbers of the rules wrap around", async (t) => {
  const { node, a, b, apply } = await setUp(t);
  await apply(from("a"));
  const flow = await converse(t, { client: a, server: b, address: b.v4, protocol: "UDP" });
  const generationOf = () =>
    Number(/mark=(\d+)/.exec(sh(`grep 'dport=${flow.port} ' /proc/self/net/nf_conntrack`))[1]) >>> 16;
  assert.equal(generationOf(), node.fastPath.generation);
  await node.stop();
  node.fastPath.generation = 0xffff;
  await node.start();
  await apply(from("a"));
  assert.equal(generationOf(), 0);
  await flow.exchange();
  assert.equal(generationOf(), node.fastPath.generation);
});

test("a flow is not taken for judged when the numbers of the rules start anew with the eBPF maps", async (t) => {
  const { node, source, a, b, c, apply } = await setUp(t);
  const restartWith = async (...policies) => {
    await node.stop();
    node.fastPath.generation = 0;
    source.set(...policies);
    await node.start();
    await apply(...policies);
  };
  await restartWith(from("a"), from("c", "also"));
  const [denied, allowed] = await Promise.all(
    [a, c].map((client) => converse(t, { client, server: b, address: b.v4 })),
  );
  await restartWith(from("c"));
  denied.caller.say("denied");
  await allowed.exchange();
  await sleep(SILENCE_MS);
  assert.doesNotMatch(denied.called.heard, /denied/);
});
