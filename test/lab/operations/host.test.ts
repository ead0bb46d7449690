import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { bandwidthPrograms } from "../../../lab/programs.ts";
import { SLOW } from "../../support/slow.ts";
import { addressIn, callPlugin, createSandbox, PLUGIN } from "../support/cni.ts";
import {
  cluster,
  isReady,
  lab,
  NAMESPACE,
  ping,
  tcpThroughput,
  waitFor,
  workspace,
} from "../support/index.ts";
import { componentPods, FAMILIES, getLink, settled } from "../support/link.ts";
import { answers, createService, SERVER_PORTS, serverPod, sh } from "../support/services.ts";

await settled();
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n3" },
  serverPod("b", "c1-n2", { labels: { pod: "b" } }),
]);
const service = await createService(space, "b", { pod: "b" });
const [from, node] = [await a.network(), lab.host(a.node)];
const onEveryNode = (script) => Promise.all(lab.nodes.map((it) => sh(it, script)));

/** Pod to pod, pod to Service, node to pod and pod to the outside. */
async function assertAllFlows({ timeoutMs = 5_000, viaService = true } = {}) {
  const reaches = (place, address) =>
    waitFor(address, async () => (await ping(place, address, { count: 1 })).length === 1, { timeoutMs });
  await Promise.all(
    FAMILIES.flatMap((family) => [
      ...(viaService ? [b, service] : [b]).map((target) =>
        answers(
          { server: "b", source: a.address(family) },
          from,
          target.address(family),
          SERVER_PORTS.http,
          timeoutMs,
        ),
      ),
      reaches(node, b.address(family)),
      reaches(from, lab.address("h1", family)),
    ]),
  );
}
await assertAllFlows({ timeoutMs: 30_000 });

test("traffic is back within 5 s of deleted routes, a deleted qdisc or a bounced uplink", async () => {
  for (const damage of [
    "ip route flush proto 174; ip -6 route flush proto 174",
    "tc qdisc delete dev eth0 clsact; tc qdisc delete dev aerolink8061 clsact",
    "ip link delete aerolink8061",
    // The default routes are the host's own business, as they would be a network manager's.
    "ip link set eth0 down; ip link set eth0 up; ip route add default via 198.18.0.254; ip route add default via fd00:198:18::254",
  ]) {
    await sh(node, damage);
    await assertAllFlows().catch((cause) => assert.fail(`after ${damage}: ${cause.message}`));
  }
});

test("pods talk though FORWARD's policy is DROP", async (t) => {
  const policy = (verdict) =>
    onEveryNode(`iptables -w -P FORWARD ${verdict}; ip6tables -w -P FORWARD ${verdict}`);
  t.after(() => policy("ACCEPT"));
  await policy("DROP");
  await assertAllFlows();
});

test("other software's marks and tc programs keep working, and so do we", async (t) => {
  // 0x4000 is left to kube-proxy, which is the software that sets it.
  // Classic BPF that leaves each packet to the next filter.
  const filters = ["ingress", "egress"].map(
    (hook) => `tc filter add dev eth0 ${hook} pref 1 handle 77 bpf bytecode '1,6 0 0 0'`,
  );
  const removal = ["ingress", "egress"].map(
    (hook) => `tc filter delete dev eth0 ${hook} pref 1 handle 77 bpf`,
  );
  t.after(() => onEveryNode(`nft delete table inet theirs; ${removal.join(";")}`));
  await onEveryNode(`${filters.join(";")}; nft -f - <<END
    table inet theirs {
      counter kept {}
      counter lost {}
      chain first { type filter hook prerouting priority -350; meta mark set meta mark | 0xffff8000; }
      chain last {
        type filter hook postrouting priority 300
        meta iif > 0 meta mark & 0xffff8000 != 0xffff8000 counter name lost
        meta mark & 0xffff8000 == 0xffff8000 counter name kept
      }
    }\nEND`);
  await assertAllFlows();
  assert.match(await sh(node, "nft list counter inet theirs kept"), /packets [1-9]/);
  assert.match(await sh(node, "nft list counter inet theirs lost"), /packets 0 /);
  assert.match(await sh(node, "tc filter show dev eth0 ingress"), /bytecode.*from_wire/s);
});

test("an address that two nodes have on a local bridge is never advertised", async (t) => {
  t.after(() => onEveryNode("ip link delete docker0"));
  await onEveryNode("ip link add docker0 up type bridge; ip address add 172.17.0.1/16 dev docker0");
  await assertAllFlows();
  const advertised = JSON.stringify([await getLink(), await cluster.list("aeroclients")]);
  assert.doesNotMatch(advertised, /172\.17\./);
});

test("a pod's bandwidth annotations hold for TCP to a pod on another node", async (t) => {
  const annotations = { "kubernetes.io/ingress-bandwidth": "10M", "kubernetes.io/egress-bandwidth": "20M" };
  const [pod] = await space.startPods([{ name: "limited", node: a.node, annotations }]);
  t.after(() => space.kubectl(["delete", "pod", "limited", "--wait=false"]));
  const [limited, other] = [await pod.network(), await b.network()];
  for (const [rate, route] of [
    [20e6, { from: limited, to: other, address: b.address(4) }],
    [10e6, { from: other, to: limited, address: pod.address(6) }],
  ]) {
    const share = (await tcpThroughput(route, 3)) / rate;
    assert.ok(Math.abs(share - 1) < 0.2, `${share} of the limit of ${rate}`);
  }
});

test("the bandwidth plugin's own ingressRate limits a pod, and its egressRate fails", async (t) => {
  const RATE = 20e6;
  const bandwidth = join(await bandwidthPrograms(), "bandwidth");
  const sandbox = await createSandbox(t, a.node, `${space.name}-shaped`);
  const target = { space, pod: a, container: "shaped", netns: sandbox.path, ifname: "eth0" };
  const prevResult = await callPlugin(PLUGIN, "ADD", { name: "chain", type: "aerolink" }, target);
  const limit = (command, limits) =>
    callPlugin(bandwidth, command, { name: "chain", type: "bandwidth", prevResult, ...limits }, target);

  assert.equal((await limit("ADD", { ingressRate: RATE, ingressBurst: RATE / 20 })).msg, undefined);
  for (const [family, sender] of [
    [4, from],
    [6, await b.network()],
  ]) {
    const route = { from: sender, to: sandbox, address: addressIn(prevResult, family) };
    // Unshaped, this is a hundred times as much.
    await waitFor("the limit to hold", async () => (await tcpThroughput(route, 1)) < 1.5 * RATE, {
      timeoutMs: 10_000,
    });
  }
  assert.match(await sh(node, `tc -s qdisc show dev ${prevResult.interfaces[0].name} root`), /Sent \d{7}/);

  assert.match((await limit("ADD", { egressRate: RATE, egressBurst: RATE / 20 })).msg, /ingress qdisc/);
  await limit("DEL", {});
  await callPlugin(PLUGIN, "DEL", { name: "chain", type: "aerolink" }, target);
});

test("a full pool of 4 serves four new pods after each of five reboots", SLOW, async (t) => {
  const tenant = await workspace(t, { pool: "tiny" });
  t.after(() => cluster.kubectl(["delete", "aeroprefix", "tiny"]));
  await cluster.apply({
    apiVersion: "aerolink.dev/v1alpha1",
    kind: "AeroPrefix",
    metadata: { name: "tiny" },
    spec: {
      cidr: "10.247.0.0/28",
      delegationLength: 30,
      namespaceSelector: { matchLabels: { pool: "tiny" } },
    },
  });
  // It takes no lease itself, and lends its name to the sandboxes.
  const [pod] = await tenant.startPods([{ name: "owner", node: a.node, hostNetwork: true }]);
  const add = async (container) => {
    const sandbox = await createSandbox(t, pod.node, `${tenant.name}-${container}`);
    const target = { space: tenant, pod, container, netns: sandbox.path, ifname: "eth0" };
    const attach = () => callPlugin(PLUGIN, "ADD", { name: "aerolink", type: "aerolink" }, target);
    return { ...sandbox, attach };
  };
  for (let boot = 0; boot <= 5; boot++) {
    const [extra, ...four] = await Promise.all([0, 1, 2, 3, 4].map((index) => add(`${boot}-${index}`)));
    // A kubelet too tries again until the agent is up.
    await Promise.all(
      four.map(({ attach }) =>
        waitFor("an ADD", async () => /^10\.247\./.test(addressIn(await attach(), 4)), { intervalMs: 1000 }),
      ),
    );
    assert.match((await extra.attach()).msg, /full|no free/i);
    if (boot === 5) break;
    const [agent] = await componentPods("agent", pod.node);
    await cluster.kubectl([
      "delete",
      "pod",
      agent.metadata.name,
      `--namespace=${NAMESPACE}`,
      "--grace-period=1",
    ]);
    await Promise.all(four.map(({ remove }) => remove()));
  }
  await waitFor("the agent", async () => (await componentPods("agent", pod.node)).every(isReady));
});

test("after nftables is flushed, our table and a pod's hostPort are back within 5 s", async (t) => {
  const ports = [{ containerPort: SERVER_PORTS.http, hostPort: 18_081 }];
  await space.startPods([serverPod("published", a.node, { ports })]);
  // kube-proxy takes up to its sync period to notice, which the next test should not have to wait for.
  const saved = await sh(node, "mktemp").then((path) => path.trim());
  await sh(node, `iptables-save >${saved}; ip6tables-save >${saved}6; nft flush ruleset`);
  t.after(() =>
    sh(node, `iptables-restore -w <${saved}; ip6tables-restore -w <${saved}6; rm ${saved} ${saved}6`),
  );
  const reachesHostPort = (family) => {
    const expected = { server: "published", source: lab.address("h1", family) };
    return answers(expected, lab.host("h1"), lab.address(a.node, family), ports[0].hostPort, 5_000);
  };
  await Promise.all([assertAllFlows({ viaService: false }), ...FAMILIES.map(reachesHostPort)]);
});
