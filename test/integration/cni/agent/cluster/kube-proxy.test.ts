/** A real agent beside the real kube-proxy, with settings that nobody has adjusted to Aerolink. */
import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { after, test } from "node:test";
import { pino } from "pino";
import { readProxyConfig } from "../../../../../cni/agent/cluster/kube-proxy.ts";
import { LocalServices } from "../../../../../cni/agent/cluster/local-services.ts";
import { LOCAL_SERVICE_TABLE } from "../../../../../cni/agent/host/tables/local-service-table.ts";
import { hostAndPort } from "../../../../../lab/topology.ts";
import { formatAddress, parseAddress } from "../../../../../link/wire/ip/address.ts";
import { ApiServer, eventually } from "../../../../support/cluster/api-server.ts";
import { startKubeProxy } from "../../../../support/cluster/kube-proxy.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const FAMILIES = ["v4", "v6"];
const PORT = 80;
const PORTS = ["TCP", "UDP"].map((protocol) => ({ name: protocol.toLowerCase(), protocol, port: PORT }));
const NODE = { v4: "192.0.2.1", v6: "2001:db8::1" };

const api = await ApiServer.start({ crds: false, serviceRanges: "10.96.0.0/16,fd00:96::/112" });
after(() => api.stop());
const node = TestNode.create({ after });

// The link's device is a veth here, and a pod of another node is at its far end.
const far = { ...(await node.namespace()), v4: "10.244.200.1", v6: "fd00:ae:c8::1" };
const outside = { ...(await node.namespace()), v4: "192.0.2.2", v6: "2001:db8::2" };
const MAC = "address 02:00:00:00:00:01";
sh(`sysctl -qw net.ipv6.conf.default.accept_dad=0
  ip link add aerolink8061 ${MAC} type veth peer eth0 ${MAC} netns ${far.pid}
  ip link add uplink up type veth peer eth0 netns ${outside.pid}
  ip address add ${NODE.v4}/24 dev uplink; ip address add ${NODE.v6}/64 dev uplink nodad
  ip route add default via ${outside.v4}; ip route add default via ${outside.v6}`);
far.sh(`ip link set eth0 arp off up; ip address add ${far.v4} dev eth0; ip address add ${far.v6} dev eth0 nodad
  ip route add default dev eth0; ip -6 route add default dev eth0`);
outside.sh(`ip link set eth0 up; ip address add ${outside.v4}/24 dev eth0
  ip address add ${outside.v6}/64 dev eth0 nodad
  ip route add default via ${NODE.v4}; ip route add default via ${NODE.v6}`);

// kube-proxy 1.33 cannot load nftables rules for a `bridgeInterface` that does not exist.
sh("ip link add cni0 type bridge");

const localServices = new LocalServices(api.admin, pino({ level: "silent" }));
localServices.start();
after(() => localServices.stop());
Object.assign(node, { localServices, readProxyConfig });
let conditions = {};
node.cluster.publishStatus = async (_link, _ready, _status, further) => {
  conditions = further;
};
await node.start();
await node.settled();
const [client, near] = [await node.pod("client"), await node.pod("near")];
const host = { ...NODE, path: `/proc/${process.pid}/ns/net` };
const [v4, v6] = JSON.parse(sh("ip -json address show aerolink8061 scope global"))[0].addr_info.flatMap(
  ({ local }) => local ?? [],
);
const onLink = { v4, v6 };

for (const [name, { path }] of Object.entries({ near, far, outside, host })) {
  const socat = [
    "socat",
    "-dd",
    `TCP6-LISTEN:${PORT},fork,ipv6only=0`,
    `SYSTEM:echo ${name} $SOCAT_PEERADDR`,
  ];
  const server = spawn("nsenter", [`--net=${path}`, ...socat]);
  after(() => server.kill());
  await once(server.stderr.resume(), "data");
}

const objects = [
  {
    apiVersion: "v1",
    kind: "Node",
    metadata: { name: "n1" },
    spec: { podCIDRs: ["10.42.0.0/24", "fd00:42::/64"] },
    status: { addresses: Object.values(NODE).map((address) => ({ type: "InternalIP", address })) },
  },
];
const statuses = [];

/** Plans a Service with one endpoint. `ipMode` makes it a LoadBalancer. */
function service(name, endpoint, { ipMode, ...more } = {}) {
  const id = 100 + objects.length;
  const clusterIp = { v4: `10.96.0.${id}`, v6: `fd00:96::${id}` };
  const balancer = { v4: `198.51.100.${id}`, v6: `2001:db8:1::${id}` };
  const externalIp = { v4: `203.0.113.${id}`, v6: `2001:db8:2::${id}` };
  const nodePort = 30_000 + id;
  const spec = {
    ipFamilyPolicy: "RequireDualStack",
    ipFamilies: ["IPv4", "IPv6"],
    clusterIP: clusterIp.v4,
    clusterIPs: Object.values(clusterIp),
    ports: PORTS.map((port) => ({ ...port, ...(ipMode && { nodePort }) })),
    ...(ipMode && { type: "LoadBalancer", externalIPs: Object.values(externalIp) }),
    ...more,
  };
  objects.push(
    { apiVersion: "v1", kind: "Service", metadata: { name }, spec },
    ...FAMILIES.map((family) => ({
      apiVersion: "discovery.k8s.io/v1",
      kind: "EndpointSlice",
      metadata: { name: `${name}-${family}`, labels: { "kubernetes.io/service-name": name } },
      addressType: `IP${family}`,
      ports: PORTS,
      endpoints: [{ addresses: [endpoint[family]], nodeName: [near, host].includes(endpoint) ? "n1" : "n2" }],
    })),
  );
  const ingress = Object.values(balancer).map((ip) => ({ ip, ipMode }));
  if (ipMode) statuses.push([name, { status: { loadBalancer: { ingress } } }]);
  return { ...clusterIp, balancer, externalIp, nodePort: { ...NODE, port: nodePort } };
}

const LOCAL = { ipMode: "VIP", externalTrafficPolicy: "Local" };
const toNear = service("near", near, LOCAL);
const toFar = service("far", far, { ipMode: "VIP" });
const toFarLocal = service("far-local", far, LOCAL);
const toHost = service("host", host);
const toOutside = service("outside", outside);
const forPods = service("for-pods", far, { ...LOCAL, loadBalancerSourceRanges: ["10.0.0.0/8", "fd00::/8"] });
const forNode = service("for-node", near, {
  ...LOCAL,
  loadBalancerSourceRanges: [`${onLink.v4}/32`, `${onLink.v6}/128`],
});
const proxied = service("proxied", near, { ...LOCAL, ipMode: "Proxy" });
outside.sh(`ip address add ${proxied.balancer.v4} dev lo; ip address add ${proxied.balancer.v6} dev lo`);
await api.kubectl(
  ["create", "--filename=-"],
  JSON.stringify({ apiVersion: "v1", kind: "List", items: objects }),
);
await Promise.all(
  statuses.map(([name, patch]) =>
    api.kubectl(["patch", "service", name, "--subresource=status", `--patch=${JSON.stringify(patch)}`]),
  ),
);

const canonical = (address) => formatAddress(parseAddress(address));

/** Who answered, and the source that it saw. Nothing if nobody did within that time. */
function call(from, address, port = PORT, seconds = 10) {
  const target = `TCP:${hostAndPort(address, port)},connect-timeout=${seconds}`;
  return new Promise((resolve) =>
    execFile("nsenter", [`--net=${from.path}`, "socat", "-u", target, "-"], (_error, stdout) => {
      const [, server, source] = /^(\S+) \[(.+)\]$/m.exec(stdout) ?? [];
      resolve(server && `${server} saw ${canonical(source)}`);
    }),
  );
}

/** Each case is a caller, what it calls, the server that must answer, and the source that this must see. */
async function assertCalls(cases) {
  const checks = Object.entries(cases).flatMap(([what, [from, to, server, source]]) =>
    FAMILIES.map(async (family) => {
      const answer = await call(from, to[family], to.port, server ? undefined : 0.3);
      const expected = server && `${server} saw ${canonical(source[family])}`;
      return answer === expected ? [] : [`${what}, IP${family}: ${answer}, but expected ${expected}`];
    }),
  );
  assert.deepEqual((await Promise.all(checks)).flat(), []);
}

/** Starts kube-proxy, and then the agent anew, which would otherwise take 30 s to read the settings again. */
async function run(t, settings, reason) {
  await startKubeProxy(t, api, settings, Object.values(toFar.balancer));
  await node.stop();
  conditions = {};
  await node.start();
  await node.settled();
  await eventually(() => {
    assert.equal(conditions.KubeProxyCompatible?.reason, reason);
    assert.equal(sh("nft list table inet aerolink").includes("keep_source"), reason !== "PodsMasqueraded");
    const table = sh(`nft list table inet ${LOCAL_SERVICE_TABLE}`);
    for (const { balancer } of [toNear, toFarLocal, forPods]) assert.ok(table.includes(balancer.v6));
  });
}

for (const mode of ["iptables", "nftables"]) {
  for (const [name, settings, reason = "PodsRecognized"] of [
    ["no clusterCIDR", {}],
    [
      "k3s's clusterCIDR, another masqueradeBit and no /configz",
      {
        clusterCIDR: "10.42.0.0/16,fd00:42::/56",
        [mode]: { masqueradeBit: 20 },
        metricsBindAddress: "127.0.0.1:10250",
      },
      "SettingsUnknown",
    ],
    ["detectLocalMode NodeCIDR", { detectLocalMode: "NodeCIDR", metricsBindAddress: "[::1]:10249" }],
    [
      "detectLocalMode BridgeInterface",
      { detectLocalMode: "BridgeInterface", detectLocal: { bridgeInterface: "cni0" } },
    ],
  ]) {
    test(`in ${mode} mode with ${name}, backends see the calling pod`, async (t) => {
      await run(t, { mode, ...settings }, reason);
      assert.equal(conditions.KubeProxyCompatible.ok, true);
      await assertCalls({
        "a backend on the node": [client, toNear, "near", client],
        "a backend on another node": [client, toFar, "far", client],
        "a host-network backend": [client, toHost, "host", client],
        "an endpoint outside the cluster": [client, toOutside, "outside", NODE],
        "a pod that is its own backend": [near, toNear, "near", onLink],
        "a pod that is its own backend, by the balancer": [near, toNear.balancer, "near", onLink],
        "the node": [host, toFar, "far", onLink],

        "Cluster, by the balancer": [client, toFar.balancer, "far", client],
        "Cluster, by the NodePort": [client, toFar.nodePort, "far", client],
        "Cluster, from outside": [outside, toFar.balancer, "far", onLink],
        "Cluster, from another node's pod": [far, toFar.nodePort, "far", onLink],

        "Local, by the balancer": [client, toFarLocal.balancer, "far", client],
        "Local, by the external IP": [client, toFarLocal.externalIp, "far", client],
        "Local, by the NodePort": [client, toFarLocal.nodePort, "far", client],
        "Local, with a backend on the node": [client, toNear.balancer, "near", client],
        "Local, from outside": [outside, toNear.balancer, "near", outside],
        "Local, from outside with no backend on the node": [outside, toFarLocal.balancer],

        "source ranges that admit pods": [client, forPods.balancer, "far", client],
        "source ranges that admit only the node": [client, forNode.balancer],
        "a balancer in mode Proxy": [client, proxied.balancer, "outside", NODE],
      });
    });
  }

  test(`in ${mode} mode, masqueradeAll keeps its meaning`, async (t) => {
    await run(t, { mode, [mode]: { masqueradeAll: true } }, "PodsMasqueraded");
    assert.equal(conditions.KubeProxyCompatible.ok, false);
    await assertCalls({
      "a backend on the node": [client, toNear, "near", onLink],
      "a backend on another node": [client, toFar, "far", onLink],
      "a pod's own address": [client, far, "far", client],
      "Local, by the balancer": [client, toFarLocal.balancer, "far", onLink],
    });
  });
}

test("a datagram to a Local address arrives from the pod, in fragments and with no checksum offload too", async (t) => {
  await run(t, { mode: "nftables" }, "PodsRecognized");
  const script = `const socket = dgram.createSocket("udp6").bind(${PORT}, () => console.log());
    socket.on("message", (_, { address, port }) => socket.send(address.replace("::ffff:", ""), port, address));`;
  const server = spawn("nsenter", [`--net=${far.path}`, process.execPath, "--eval", script]);
  t.after(() => server.kill());
  await once(server.stdout, "data");
  for (const offload of ["off", "on"]) {
    client.sh(`ethtool -K eth0 tx ${offload}`);
    for (const family of FAMILIES) {
      const target = `UDP:${hostAndPort(toFarLocal.balancer[family], PORT)},readbytes=${client[family].length}`;
      for (const size of [9, 4000])
        assert.equal(client.sh(`printf %${size}s x | socat -t 10 - '${target}'`), client[family]);
    }
  }
});

test("calls through a Service do not make the agent write its rules again", async (t) => {
  await run(t, { mode: "nftables" }, "PodsRecognized");
  const handleOf = (table) => JSON.parse(sh(`nft --json list table inet ${table}`)).nftables[1].table.handle;
  const before = handleOf("aerolink");
  await assertCalls({ "a backend on the node": [client, toNear, "near", client] });
  assert.match(sh("nft list set inet aerolink same_interface"), new RegExp(client.veth));

  // The agent checks its main table before this one.
  for (const _round of [1, 2]) {
    sh(`nft delete table inet ${LOCAL_SERVICE_TABLE}`);
    await eventually(() => handleOf(LOCAL_SERVICE_TABLE));
  }
  assert.equal(handleOf("aerolink"), before);
});

test("the rules for the policy Local go with the last such Service", async () => {
  await api.kubectl(["delete", "services", "--field-selector=spec.type=LoadBalancer", "--wait=false"]);
  await eventually(() => assert.doesNotMatch(sh("nft list tables"), new RegExp(LOCAL_SERVICE_TABLE)));
});
