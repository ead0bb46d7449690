/** The agent on a node that has IPv6 off, on a link with prefixes of both families, as a default install has. */
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/eventually.ts";
import { setDisableIpv6, withoutIpv6Stack } from "../../../../support/network/no-ipv6.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const HAS_STACK = process.env.AEROLINK_TEST_NO_IPV6 === undefined;
const BOTH = ["10.244.0.0/16", "fd00:ae::/40"];

/** Also gives the conditions that the agent publishes. */
async function startNode(t, spec = linkSpec("default", 8060, BOTH)) {
  const node = TestNode.create(t, [spec]);
  const conditions = {};
  node.cluster.publishStatus = async (_link, ready, _status, further) =>
    void Object.assign(conditions, { Ready: ready, ...further });
  await node.start();
  const becomes = (type, reason) =>
    eventually(() => assert.equal(conditions[type]?.reason, reason, conditions[type]?.message));
  return { node, conditions, becomes };
}

function switchOff(t) {
  if (!HAS_STACK) return;
  sh(setDisableIpv6(1));
  t.after(() => sh(setDisableIpv6(0)));
}

test("IPv4 pods work, the node is ready, and a condition says that IPv6 is off", async (t) => {
  switchOff(t);
  const spec = { ...linkSpec("default", 8060, BOTH), anycast: [parseAddress("2002:c058:6301::1")] };
  const { node, conditions, becomes } = await startNode(t, spec);
  await becomes("Ready", "Joined");
  await node.settled();
  assert.equal(conditions.IPv6Available.reason, HAS_STACK ? "DisabledBySysctl" : "NotInKernel");
  assert.equal(conditions.KernelForwarding.ok, true);

  const [a, b] = [await node.pod("a"), await node.pod("b")];
  assert.deepEqual([a.result.ips.length, a.result.routes.length], [1, 1]);
  a.sh(`ping -c1 -W5 ${b.v4}`);
  sh(`ping -c1 -W5 ${a.v4}`);
  assert.equal(await a.cni("CHECK", { prevResult: a.result }), undefined);
  assert.equal(node.servers.leases.size, 3, "one for each pod, and one for the node");
  assert.equal(sh("ip -6 address"), "");

  for (const annotations of [
    { "aerolink.dev/prefix-length": "60" },
    { "aerolink.dev/serve-prefix": "true" },
  ]) {
    const { msg } = await (await node.sandbox("wide", annotations)).cni("ADD");
    assert.match(
      msg,
      new RegExp(`annotation ${Object.keys(annotations)} needs IPv6, which is off on this node`),
    );
  }
  assert.equal(node.agent.whyNotReady(), undefined);
});

test("the node is not ready on a link that has only IPv6", async (t) => {
  switchOff(t);
  const { node, becomes } = await startNode(t, linkSpec("default", 8060, ["fd00:ae::/40"]));
  await becomes("Ready", "NoUsablePrefix");
  assert.match(node.agent.whyNotReady(), /IPv6 is off/);
});

if (HAS_STACK) {
  test("running pods keep IPv4 when IPv6 is switched off, and get IPv6 back with it", async (t) => {
    const { node, conditions, becomes } = await startNode(t);
    await node.settled();
    const pod = await node.pod("a");
    await becomes("IPv6Available", "Available");

    switchOff(t);
    await becomes("IPv6Available", "DisabledBySysctl");
    await eventually(() => assert.equal(node.servers.leases.size, 2, "the node gives up its IPv6 prefix"));
    await becomes("Ready", "Joined");
    sh(`ping -c1 -W5 ${pod.v4}`);
    assert.equal(sh("ip -6 address"), "");

    sh(setDisableIpv6(0));
    await eventually(() => sh(`ping -c1 -W1 ${pod.v6}`));
    await eventually(() => assert.ok(conditions.IPv6Available.ok && conditions.Ready.ok));
  });

  test("a node that keeps IPv6 on its uplink alone gives its pods IPv6", async (t) => {
    switchOff(t);
    sh(`ip link add uplink up type veth peer name far; ip link set far up
      echo 0 | tee /proc/sys/net/ipv6/conf/uplink/disable_ipv6; ip address add 2001:db8::1/64 dev uplink nodad`);
    const { node, becomes } = await startNode(t);
    await becomes("IPv6Available", "Available");
    await node.settled();
    const [a, b] = [await node.pod("a"), await node.pod("b")];
    await eventually(() => a.sh(`ping -c1 -W1 ${b.v6}`));
    await becomes("Ready", "Joined");
  });

  test("the same holds with no IPv6 stack", () => {
    // This file again, which is told that it is in a namespace of its own already.
    const again = [
      "sh",
      "-c",
      'AEROLINK_TEST_ISOLATED=$$ exec "$@"',
      "sh",
      process.execPath,
      import.meta.filename,
    ];
    const args = ["--net", ...withoutIpv6Stack(again)];
    const { NODE_TEST_CONTEXT: _, ...env } = process.env;
    const { status, stdout } = spawnSync("unshare", args, {
      env: { ...env, AEROLINK_TEST_NO_IPV6: "1" },
      encoding: "utf8",
    });
    assert.equal(status, 0, stdout);
    assert.match(stdout, /pass 2\b/);
  });
}
