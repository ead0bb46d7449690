import assert from "node:assert/strict";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { ALL_DHCP_SERVERS, buildDhcp } from "../../../link/wire/dhcp/dhcpv6.ts";
import { eventually } from "../../support/eventually.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../support/node/cni-node.ts";

isolateThisProcess();

const SERVE = { "aerolink.dev/serve-prefix": "true" };
const LARGE = { ...SERVE, "aerolink.dev/prefix-length": "56" };
const UDP_PAYLOAD = 48;

const autoconfigured = (place, device) =>
  eventually(
    () => /inet6 (\S+)\/64/.exec(place.sh(`ip -6 address show ${device} scope global -tentative`))[1],
  );
const delegations = (pod) =>
  sh(`ip -6 route show dev ${pod.veth} metric 511`).match(/^\S+\/64(?= via)/gm) ?? [];

function sendToServers(pod, payload) {
  pod.sh(
    `echo ${payload.toString("base64")} | base64 -d | socat -u - 'UDP6-SENDTO:[ff02::1:2%eth0]:547,sp=546'`,
  );
}

function askForPrefix(pod, type) {
  const associations = [{ id: 1, renewSeconds: 0, rebindSeconds: 0, prefixes: [] }];
  const common = { source: 0n, destination: ALL_DHCP_SERVERS, transaction: 1, clientId: Buffer.from("pod") };
  sendToServers(
    pod,
    buildDhcp({ ...common, type, rapidCommit: true, associations, aero: {} }).subarray(UDP_PAYLOAD),
  );
}

test("a macvlan guest configures itself, and reaches the pod and another pod", async (t) => {
  const node = await TestNode.ready(t);
  const [pod, other, guest] = [
    await node.pod("host", SERVE),
    await node.pod("other"),
    await node.namespace(),
  ];
  pod.sh(`ip link add guest0 link eth0 netns ${guest.pid} type macvlan mode bridge`);
  guest.sh("ip link set guest0 up");
  const address = await autoconfigured(guest, "guest0");
  assert.match(guest.sh("ip -6 route show default"), /via fe80::1 dev guest0 proto ra /);
  assert.match(other.sh(`ping -c 1 -W 2 ${address}`), / 1 received/);
  // A Redirect after the first would have the guest try the pod's MAC, which macvlan cannot reach.
  assert.match(guest.sh(`ping -c 5 -i 0.05 -W 2 ${pod.v6}`), / 5 received/);
  assert.match(pod.sh(`ip route get ${address}`), /via fe80::1/);
  assert.deepEqual(node.servers.diverted("subnet"), [pod.veth]);
  assert.equal(await pod.cni("CHECK", { prevResult: pod.result }), undefined);
});

test("the pod's own kernel configures itself once accept_ra is on", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("host", LARGE);
  pod.sh("sysctl net.ipv6.conf.eth0.accept_ra=1");
  assert.match(sh(`ping -c 1 -W 2 ${await autoconfigured(pod, "eth0")}`), / 1 received/);
});

test("the pod's address survives the flush that dhclient's script begins with", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("host", SERVE);
  pod.sh("ip -6 address flush dev eth0 scope global permanent");
  assert.match(sh(`ping -c 1 -W 2 ${pod.v6}`), / 1 received/);
});

test("a delegation outlasts the agent, comes back after a damaged file, and ends with the pod", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("host", LARGE);
  const folder = join(node.stateDir, "subnets");
  const delegated = [pod.v6.replace(/00::1$/, "01::/64")];
  askForPrefix(pod, "solicit");
  await eventually(() => assert.deepEqual(delegations(pod), delegated));

  await node.stop();
  sh(`ip -6 route del ${delegated[0]}`);
  await node.start();
  await eventually(() => assert.deepEqual(delegations(pod), delegated));

  await node.stop();
  writeFileSync(join(folder, readdirSync(folder)[0]), '{"version": 1, "addedAt');
  await node.start();
  await eventually(() => assert.deepEqual(delegations(pod), []));
  askForPrefix(pod, "rebind");
  await eventually(() => assert.deepEqual(delegations(pod), delegated));

  await pod.cni("DEL");
  await eventually(() => assert.deepEqual(readdirSync(folder), []));
  assert.equal(sh("tail -n +2 /proc/net/packet"), "");
});

test("bad messages and a flood are counted, and service goes on, also after the veth has been down", async (t) => {
  const node = await TestNode.ready(t);
  const pod = await node.pod("host", LARGE);
  sendToServers(pod, Buffer.of(1, 0, 0, 0, 0, 1, 0xff));
  pod.sh("head -c 2000 /dev/zero | socat -b 10 -u - 'UDP6-SENDTO:[ff02::1:2%eth0]:547'");
  await eventually(async () => {
    const metrics = await node.registry.getSingleMetricAsString("aerolink_agent_subnet_drops_total");
    assert.match(metrics, /reason="malformed"\} 1\n/);
    assert.match(metrics, /reason="limit"/);
  });
  sh(`ip link set ${pod.veth} down`);
  await eventually(() => {
    askForPrefix(pod, "solicit");
    assert.equal(delegations(pod).length, 1);
  });
});

test("a bad value, or a link with no IPv6, fails the pod with an Event that names the annotation", async (t) => {
  const node = await TestNode.ready(t, [linkSpec("default", 8060, ["10.244.0.0/16"])]);
  for (const value of ["yes", "true"])
    await (await node.sandbox(value, { "aerolink.dev/serve-prefix": value })).cni("ADD");
  assert.deepEqual(
    node.cluster.events.map(({ message }) => message),
    [
      'annotation aerolink.dev/serve-prefix is "yes", but must be "true" or "false"',
      "annotation aerolink.dev/serve-prefix needs an IPv6 prefix of /64 or shorter, but no IPv6 AeroPrefix of its link serves the pod",
    ],
  );
  assert.deepEqual([node.veths(), node.servers.podLeases()], [[], []]);
  await node.pod("plain", { "aerolink.dev/serve-prefix": "false" });
});
