/** A link's settings change under a pod whose flows go on. */
import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { linkPorts } from "../../../../../api/names.ts";
import { formatAllocation, parseAllocation } from "../../../../../cni/agent/state/allocation.ts";
import { deleteFlows } from "../../../../../link/datapath/netlink/netfilter/conntrack.ts";
import { formatAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess({ ownMounts: true });

const RANGES = ["10.244.0.0/16", "fd00:ae::/40"];
/** Tells each sender who it appears to be. The empty datagram ends socat's wait. */
const ECHO = `const s = dgram.createSocket("udp6").bind(7000, console.log);
  s.on("message", (_, { address, port }) => {
    for (const text of [address.replace("::ffff:", "") + " " + port, ""]) s.send(text, port, address);
  });`;

async function setUp(t, spec) {
  const node = await TestNode.ready(t, [{ ...linkSpec("default", 8060, RANGES), ...spec }]);
  const [pod, outside] = [await node.pod("web"), await node.namespace()];
  sh(`ip link add uplink up type veth peer name eth0 netns ${outside.pid}
    ip addr add 192.0.2.1/24 dev uplink; ip addr add 2001:db8::1/64 dev uplink nodad`);
  outside.sh(`ip link set eth0 up; ip addr add 192.0.2.9/24 dev eth0; ip addr add 2001:db8::9/64 dev eth0 nodad
    ip route add default via 192.0.2.1; ip route add default via 2001:db8::1`);
  const echo = spawn("nsenter", [`--net=${outside.path}`, process.execPath, "-e", ECHO]);
  t.after(() => echo.kill());
  await once(echo.stdout, "data");
  return {
    pod,
    change: (edit) => (node.cluster.specs = [{ ...node.cluster.specs[0], ...edit }]),
    /** How the outside sees the pod's one UDP flow from this port, or "" if no answer comes. */
    seenAs: async (to, port = 40000) => {
      // Not `pod.sh`, which would halt the agent, in this same process, while it waits.
      const script = `echo | socat -t2 - UDP:${to}:7000,null-eof,sourceport=${port}`;
      return (await promisify(execFile)("nsenter", [`--net=${pod.path}`, "sh", "-ec", script])).stdout;
    },
  };
}

/** Where the replies go of the pods' tracked flows to this address. */
async function trackedTo(address) {
  const targets = [];
  await deleteFlows(RANGES.map(parsePrefix), ({ reply }) => {
    if (formatAddress(reply.source) === address) targets.push(formatAddress(reply.destination));
    return false;
  });
  return targets;
}

test("a flow that may no longer keep the pod's address is masqueraded, and other flows are left alone", async (t) => {
  const outside = (...kept) => ({ viaRelays: false, routed: [], unmasqueraded: kept.map(parsePrefix) });
  const { pod, change, seenAs } = await setUp(t, { outside: outside("192.0.2.0/24", "2001:db8::/64") });
  await eventually(async () => assert.equal(await seenAs("[2001:db8::9]"), `${pod.v6} 40000`));
  assert.equal(await seenAs("192.0.2.9"), `${pod.v4} 40000`);
  pod.sh("echo | socat -u - UDP:192.0.2.1:7001");

  change({ outside: outside("2001:db8::/64") });
  await eventually(async () => assert.equal(await seenAs("192.0.2.9"), "192.0.2.1 40000"), 10_000);
  assert.deepEqual(await trackedTo("2001:db8::9"), [pod.v6], "a flow that is still exempt");
  assert.deepEqual(await trackedTo("192.0.2.1"), [pod.v4], "a flow to the node itself");
  change({ outside: undefined });
  await eventually(async () => assert.equal(await seenAs("[2001:db8::9]"), "2001:db8::1 40000"), 10_000);
});

test("a flow whose port falls into the link's new block gets another", async (t) => {
  const { change, seenAs } = await setUp(t);
  assert.equal(await seenAs("192.0.2.9", 9063), "192.0.2.1 9063");
  change({ ports: linkPorts(9060) });
  await eventually(
    async () => assert.match(await seenAs("192.0.2.9", 9063), /^192\.0\.2\.1 (?!906\d$)/),
    10_000,
  );
});

test("a flow to a range that joins the link is no longer masqueraded", async (t) => {
  const { pod, change } = await setUp(t);
  sh("ip route add default via 192.0.2.9");
  pod.sh("echo | socat -u - UDP:10.9.0.9:7000");
  assert.deepEqual(await trackedTo("10.9.0.9"), ["192.0.2.1"]);
  change(linkSpec("default", 8060, [...RANGES, "10.9.0.0/16"]));
  await eventually(async () => assert.deepEqual(await trackedTo("10.9.0.9"), []), 10_000);
});

test("a pod is told when the link's encapsulation takes the port that it sends to", async (t) => {
  const { change, seenAs } = await setUp(t);
  assert.equal(await seenAs("192.0.2.9", 40001), "192.0.2.1 40001");
  change({ listeners: ["udp/7000"] });
  await eventually(() => assert.rejects(seenAs("192.0.2.9", 40001), /No route to host/), 10_000);
});

test("a running pod's second interface follows its link's ranges", async (t) => {
  const specs = (...ranges) => [linkSpec("default", 8060, RANGES), linkSpec("storage", 8070, ranges)];
  const node = await TestNode.ready(t, specs("10.50.0.0/24", "10.51.0.0/24"));
  const [pod, moved] = [await node.pod("web"), await node.pod("moved")];
  for (const each of [pod, moved]) await each.cni("ADD", { link: "storage" }, { CNI_IFNAME: "net1" });
  moved.sh("ip route flush dev net1");
  pod.sh("ip route add 203.0.113.0/24 dev net1");
  const routesOf = ({ sh }) => sh("ip route show dev net1").match(/^\S+/gm) ?? [];
  const become = (...ranges) =>
    eventually(() => assert.deepEqual(routesOf(pod), [...ranges, "203.0.113.0/24"]), 10_000);

  node.cluster.specs = specs("10.50.0.0/24", "10.52.0.0/24");
  await become("10.50.0.0/24", "10.52.0.0/24");
  assert.deepEqual(routesOf(moved), []);

  // The last release recorded no path. One of the two namespaces is where runtimes keep them.
  await node.stop();
  const folder = join(node.stateDir, "holders");
  for (const file of readdirSync(folder).map((name) => join(folder, name))) {
    const allocation = parseAllocation(readFileSync(file, "utf8"));
    delete allocation.sandbox?.netns;
    writeFileSync(file, formatAllocation(allocation));
  }
  sh(`mount -t tmpfs none /run; ip netns add other; ip netns attach web ${pod.pid}; touch /run/netns/junk`);
  t.after(() => sh("ip netns delete other; ip netns delete web"));
  node.cluster.specs = specs("10.50.0.0/24", "10.53.0.0/24");
  await node.start();
  await become("10.50.0.0/24", "10.53.0.0/24");
  const warnings = node.cluster.events.map(({ pod, reason }) => `${pod} ${reason}`);
  assert.deepEqual(warnings, ["moved RoutesNotUpdated"]);
});
