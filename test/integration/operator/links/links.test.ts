import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import {
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PEERS,
  AERO_PREFIXES,
  DEPLOYMENTS,
  DISRUPTION_BUDGETS,
  EVENTS,
  NODES,
  PODS,
  RBAC_ROLES,
  SECRETS,
  SERVICE_ACCOUNTS,
} from "../../../../api/kinds.ts";
import { isReady } from "../../../../kube/resources/conditions.ts";
import { linkSettings } from "../../../../kube/settings/settings.ts";
import { PrivateKey } from "../../../../link/trust/keys.ts";
import { Installation, NAMESPACE, type OperatorProcess } from "../../../support/cluster/installation.ts";
import { eventually } from "../../../support/eventually.ts";

let site: Installation;
let operator: OperatorProcess;
before(async () => {
  site = await Installation.start();
  for (const n of [1, 2, 3]) await site.addNode(`n${n}`, `192.0.2.${n}`);
  await site.runPods();
  operator = await site.startOperator();
});
after(() => site.stop());

const ONE_OF_EACH = { servers: { replicas: 1 }, relays: { replicas: 1 } };
const workload = (role, link) => ({ namespace: NAMESPACE, name: `aerolink-${role}-${link}` });
const edit = (name, spec) => site.api.patch(AERO_LINKS, name, { spec });
const infraPods = (link, role = "server") =>
  site.api.list(PODS, {
    namespace: NAMESPACE,
    labelSelector: `aerolink.dev/link=${link},app.kubernetes.io/component=${role}`,
  });
const uids = (objects) => objects.map(({ metadata }) => metadata.uid);

async function readyLink(name, cidr, spec = {}) {
  await site.addLink(name, { ...ONE_OF_EACH, ...spec });
  await site.addPrefix(name, name, cidr);
  return site.reaches(AERO_LINKS, name, "Ready");
}

test("an install with no values becomes a Ready dual-stack link, on nodes that are not ready", async () => {
  await site.reaches(AERO_PREFIXES, "default-ipv6", "Ready");
  const link = await site.reaches(AERO_LINKS, "default", "Ready", /2\/2 Servers and 2\/2 Relays/);
  assert.equal(link.status.port, 8060);
  assert.match(link.status.prefixes.join(), /^10\.244\.0\.0\/16,fd[0-9a-f:]+\/40$/);
  const { servers, relays } = linkSettings(link);
  assert.equal(new Set([...servers, ...relays].map(({ id }) => id)).size, 4);
  assert.deepEqual(
    servers.map(({ node }) => node),
    (await infraPods("default")).map(({ spec }) => spec.nodeName).sort(),
  );
  assert.deepEqual((await site.api.get(AERO_CLIENTS, "n2.default")).spec, {
    link: "default",
    node: "n2",
    addresses: ["192.0.2.2"],
  });
  assert.equal((await operator.get("/readyz")).status, 200);
  assert.match(
    await (await operator.get("/metrics")).text(),
    /aerolink_prefix_available\{prefix="default-ipv4"\} 65536/,
  );
});

test("at rest, and through node heartbeats, only the leader's Lease is written", async () => {
  const writes = () =>
    site.server.writesOf(NAMESPACE, "aerolink-operator").filter((write) => !write.includes(" leases/"));
  await eventually(async () => {
    for (const role of ["server", "relay"])
      assert.equal((await site.api.get(DEPLOYMENTS, workload(role, "default"))).status.availableReplicas, 2);
  });
  const before = writes();
  const conditions = [{ type: "Ready", status: "True", lastHeartbeatTime: new Date().toISOString() }];
  await site.api.patch(NODES, "n1", { status: { conditions } }, "status");
  await site.api.patch(NODES, "n2", { metadata: { labels: { unrelated: "yes" } } });
  await sleep(5_000);
  assert.deepEqual(writes(), before);
});

test("drift is repaired: changed and added fields, and deleted objects", async () => {
  const ref = workload("relay", "default");
  const { spec } = await site.api.get(DEPLOYMENTS, ref);
  await site.api.patch(DEPLOYMENTS, ref, {
    spec: { replicas: 3, paused: true, template: { spec: { nodeSelector: { no: "where" } } } },
  });
  await eventually(async () => assert.deepEqual((await site.api.get(DEPLOYMENTS, ref)).spec, spec));
  for (const [kind, name] of [
    [DISRUPTION_BUDGETS, ref],
    [DEPLOYMENTS, ref],
    [RBAC_ROLES, ref],
    [SECRETS, { ...ref, name: "aerolink-keys-default" }],
    [AERO_CLIENTS, "n1.default"],
  ]) {
    await site.api.delete(kind, name);
    await eventually(async () => assert.ok(await site.api.get(kind, name)));
  }
  await site.reaches(AERO_LINKS, "default", "Ready");
});

test("a service account that is deleted comes back, with new pods in place of those whose tokens died", async () => {
  const old = uids(await infraPods("default", "relay"));
  await site.api.delete(SERVICE_ACCOUNTS, workload("relay", "default"));
  await eventually(async () =>
    assert.ok(uids(await infraPods("default", "relay")).every((uid) => !old.includes(uid))),
  );
  await site.reaches(AERO_LINKS, "default", "Ready");
});

test("a link is not Ready while a node cannot reach a Server", async () => {
  const client = await site.api.get(AERO_CLIENTS, "n2.default");
  await site.report(client, { ok: false, reason: "NotConnected", message: "no Server answers" });
  await site.reaches(AERO_LINKS, "default", "NodesNotConnected", /^1 of 3 nodes .* n2: no Server answers$/);
  await site.report(client, { ok: true, reason: "Joined", message: "joined" });
  await site.reaches(AERO_LINKS, "default", "Ready");
});

test("too many replicas are no error, and a rollout ends though every node's ports are taken", async () => {
  await edit("default", { servers: { replicas: 500 } });
  const { status } = await site.reaches(AERO_LINKS, "default", "Ready", /3\/3 Servers/);
  const old = uids(await infraPods("default"));
  await site.server.kubectl(["-n", NAMESPACE, "rollout", "restart", "deployment/aerolink-server-default"]);
  await site.server.kubectl([
    "-n",
    NAMESPACE,
    "rollout",
    "status",
    "--timeout=90s",
    "deployment/aerolink-server-default",
  ]);
  assert.ok(uids(await infraPods("default")).every((uid) => !old.includes(uid)));
  assert.deepEqual((await site.reaches(AERO_LINKS, "default", "Ready")).status.servers, status.servers);
});

test("a node can be drained though every node has a Server", async () => {
  await site.server.kubectl(["drain", "n3", "--timeout=90s"]);
  const { status } = await site.reaches(AERO_LINKS, "default", "Ready", /2\/2 Servers/);
  assert.deepEqual(
    status.servers.map(({ node }) => node),
    ["n1", "n2"],
  );
  await site.server.kubectl(["uncordon", "n3"]);
  await site.reaches(AERO_LINKS, "default", "Ready", /3\/3 Servers/);
});

test("a rollout ends though its replicas fall by one just as it starts", async () => {
  for (const replicas of [2, 1]) {
    await edit("default", { servers: { resources: { requests: { cpu: `${replicas}m` } } } });
    await sleep(20 * replicas);
    await edit("default", { servers: { replicas } });
    await site.reaches(AERO_LINKS, "default", "Ready", new RegExp(`${replicas}/${replicas} Servers`));
  }
  await edit("default", { servers: { replicas: 3, resources: null } });
  await site.reaches(AERO_LINKS, "default", "Ready", /3\/3 Servers/);
});

test("a port clash names the other link, which keeps running; the ports pass on when it goes", async () => {
  const first = await readyLink("first", "10.1.0.0/16");
  assert.equal(first.status.port, 8070);
  assert.deepEqual(
    [...first.status.servers, ...first.status.relays].map(({ bgp }) => bgp),
    ["tls", "tls"],
  );
  const pods = uids(await infraPods("first"));

  await site.addLink("second", { ...ONE_OF_EACH, port: 8075 });
  await site.reaches(AERO_LINKS, "second", "PortClash", /8075-8084 clash with AeroLink "first"/);
  assert.equal(await site.api.get(DEPLOYMENTS, workload("server", "second")), undefined);
  await eventually(async () => {
    const events = await site.api.list(EVENTS, { fieldSelector: "involvedObject.name=second" });
    assert.deepEqual(
      events.map(({ type, reason }) => `${type} ${reason}`),
      ["Warning PortClash"],
    );
  });

  await edit("first", { port: 8060 });
  await site.reaches(AERO_LINKS, "first", "PortClash", /AeroLink "default".*stays on port 8070/);
  assert.deepEqual(uids(await infraPods("first")), pods);
  await site.reaches(AERO_LINKS, "default", "Ready");

  await site.api.delete(AERO_LINKS, "first");
  assert.equal(
    (await site.reaches(AERO_LINKS, "second", "NoPrefix", /^No AeroPrefix names/)).status.port,
    8075,
  );
});

test("links made at once get different ports", async () => {
  const names = ["a", "b", "c", "d"];
  await Promise.all(names.map((name) => site.addLink(name, { nodeSelector: { no: "where" } })));
  const links = await Promise.all(names.map((name) => site.reaches(AERO_LINKS, name, "NoEligibleNodes")));
  assert.deepEqual(links.map(({ status }) => status.port).sort(), [8090, 8100, 8110, 8120]);
});

test("a second underlay's WireGuard ports are planned like the block", async () => {
  const idle = { nodeSelector: { no: "where" }, encryption: "wireguard" };
  const underlays = [
    { name: "x", interface: "eth0" },
    { name: "y", interface: "eth1" },
  ];
  await site.addLink("wide", { ...idle, port: 20_060, underlays });
  await site.reaches(AERO_LINKS, "wide", "NoEligibleNodes");
  await site.addLink("narrow", { ...idle, port: 21_060 });
  await site.reaches(
    AERO_LINKS,
    "narrow",
    "PortClash",
    /WireGuard of AeroLink "wide", which has 21065-21067/,
  );
  await edit("wide", { underlays: underlays.slice(0, 1) });
  assert.equal((await site.reaches(AERO_LINKS, "narrow", "NoEligibleNodes")).status.port, 21_060);
  await edit("wide", { underlays });
  await eventually(async () =>
    assert.deepEqual(
      (await site.api.get(AERO_LINKS, "wide")).status.underlays.map(({ id }) => id),
      [0, 2],
    ),
  );
});

test("a link lists the ports of its routers and DHCPv6 servers, for its nodes to guard", async () => {
  const router = {
    link: "a",
    router: { asn: 65_001 },
    endpoints: ["192.0.2.99"],
    acceptPrefixes: ["203.0.113.0/24"],
  };
  await site.api.create(AERO_PEERS, { metadata: { name: "router" }, spec: router });
  const range = { link: "a", cidr: "fd77::/48", dhcp: { servers: ["2001:db8::99"] } };
  await site.api.create(AERO_PREFIXES, { metadata: { name: "relayed" }, spec: range });
  await eventually(async () =>
    assert.deepEqual((await site.api.get(AERO_LINKS, "a")).status.guardedPorts, ["tcp/179", "udp/547"]),
  );
});

test("a host's condition says that it needs encryption, or leave to go without", async () => {
  const publicKey = PrivateKey.generate().publicKey.text;
  await site.api.create(AERO_CLIENTS, { metadata: { name: "laptop" }, spec: { link: "b", publicKey } });
  await site.reaches(AERO_CLIENTS, "laptop", "UnencryptedNotAllowed", /set spec.allowUnencrypted/);
  await edit("b", { encryption: "wireguard" });
  await site.reaches(AERO_CLIENTS, "laptop", "NotJoined");
  await site.api.delete(AERO_CLIENTS, "laptop");
});

test("a Server or Relay that crashes has its last log line in the link's condition", async () => {
  site.crashes.set("n2", "starting\nUDP port 9000 is in use\n");
  await site.addLink("busy", {
    ...ONE_OF_EACH,
    port: 9000,
    nodeSelector: { "kubernetes.io/hostname": "n2" },
  });
  const { status } = await site.reaches(
    AERO_LINKS,
    "busy",
    "ServersNotReady",
    /on node n2 exited with code 1: UDP port 9000 is in use/,
  );
  assert.equal(status.servers[0].node, "n2");
  site.crashes.clear();
});

test("a bad edit gives a condition and leaves the Servers and Relays running", async () => {
  await readyLink("edited", "10.2.0.0/16");
  const pods = uids(await infraPods("edited"));
  await edit("edited", { servers: { resources: { requests: { cpu: 2 }, limits: { cpu: "1" } } } });
  await site.reaches(AERO_LINKS, "edited", "WorkloadRefused", /less than or equal to cpu limit/);
  await edit("edited", { servers: { resources: null, nodeSelector: { typo: "yes" } } });
  await site.reaches(AERO_LINKS, "edited", "NoEligibleNodes", /spec.servers.nodeSelector/);
  assert.deepEqual(uids(await infraPods("edited")), pods);
});

/** The operator waits for 20 s, so the last test looks at what has come of this. */
let removed;
test("a link and its prefix are removed, finalizers and all, from under a pod", async () => {
  removed = await readyLink("removed", "10.6.0.0/16", { mtu: 1400 });
  await site.addLease("removed", "10.6.0.5/32", "n1", await site.addPod("stranded", "n1"));
  for (const kind of [AERO_LINKS, AERO_PREFIXES]) {
    await site.api.delete(kind, "removed");
    await site.reaches(kind, "removed", "Terminating", /default\/stranded/);
  }
  for (const kind of [AERO_LINKS, AERO_PREFIXES]) {
    await site.api.patch(kind, "removed", { metadata: { finalizers: null } });
    await site.goes(kind, "removed");
  }
});

for (const [index, cascade] of ["background", "foreground"].entries()) {
  test(`a link deleted in the ${cascade} keeps its Servers, Relays and Clients until its last pod has gone`, async () => {
    const name = `deleted-${cascade}`;
    await readyLink(name, `10.3.${index}.0/24`);
    const pods = uids(await infraPods(name));
    const podLease = await site.addLease(name, `10.3.${index}.5/32`, "n1", await site.addPod(name, "n1"));
    const nodeLease = await site.addLease(name, `10.3.${index}.6/32`, "n1");
    const client = await site.api.get(AERO_CLIENTS, `n1.${name}`);

    await site.server.kubectl(["delete", "aerolink", name, `--cascade=${cascade}`, "--wait=false"]);
    await site.reaches(AERO_LINKS, name, "Terminating", new RegExp(`default/${name}`));
    await site.reaches(AERO_PREFIXES, name, "LinkTerminating");
    // The garbage collector drops its own finalizer when it has done all that it will.
    await eventually(
      async () =>
        assert.deepEqual((await site.api.get(AERO_LINKS, name)).metadata.finalizers, ["aerolink.dev/in-use"]),
      60_000,
    );
    await sleep(3_000);
    assert.deepEqual(uids(await infraPods(name)), pods);
    assert.deepEqual(uids([await site.api.get(AERO_CLIENTS, `n1.${name}`)]), uids([client]));

    await site.api.delete(AERO_LEASES, podLease);
    await site.goes(AERO_LINKS, name);
    await site.goes(AERO_LEASES, nodeLease);
    await site.goes(AERO_CLIENTS, `n1.${name}`);
    // The next link gets these ports, and cannot be scheduled on a node where an old pod still holds them.
    for (const role of ["server", "relay"])
      await eventually(async () => assert.deepEqual(await infraPods(name, role), []));
    await site.goes(SERVICE_ACCOUNTS, workload("relay", name));
    await site.goes(SECRETS, { namespace: NAMESPACE, name: `aerolink-keys-${name}` });
    await site.reaches(AERO_PREFIXES, name, "LinkNotFound");
  });
}

test("Servers and Relays prefer a control-plane node, and their other replicas go elsewhere", async () => {
  const key = "node-role.kubernetes.io/control-plane";
  await site.api.patch(NODES, "n3", { metadata: { labels: { [key]: "" } } });
  const { status } = await readyLink("guarded", "10.4.0.0/16", { servers: { replicas: 2 } });
  assert.deepEqual(
    status.relays.map(({ node }) => node),
    ["n3"],
  );
  assert.match(status.servers.map(({ node }) => node).join(), /^n[12],n3$/);
});

test("two nodes with one address are both named, until one has another", async () => {
  const unique = async () =>
    (await site.api.get(AERO_LINKS, "default")).status.conditions.find(
      ({ type }) => type === "UniqueAddresses",
    );
  await site.addNode("twin-a", "192.0.2.77");
  await site.addNode("twin-b", "192.0.2.77");
  await eventually(async () => assert.match((await unique()).message, /twin-a and twin-b .* 192\.0\.2\.77/));

  const addresses = ["192.0.2.77", "192.0.2.78"].map((address) => ({ type: "InternalIP", address }));
  await site.api.patch(NODES, "twin-b", { status: { addresses } }, "status");
  await eventually(async () => {
    assert.equal((await unique()).status, "True");
    assert.deepEqual((await site.api.get(AERO_CLIENTS, "twin-b.default")).spec.addresses, ["192.0.2.78"]);
  });
});

test("the link that was removed from under a pod is back as it was, and still routes that pod's range", async () => {
  const { spec, status } = await site.reaches(AERO_LINKS, "removed", "NoPrefix");
  const lasting = ({ identity, publicKeys, prefixes, port }) => ({ identity, publicKeys, prefixes, port });
  assert.deepEqual([spec, lasting(status)], [removed.spec, lasting(removed.status)]);
});

test("a link is not Ready while its pool is full", async () => {
  await readyLink("crowded", "10.77.0.0/32");
  await site.addLease("crowded", "10.77.0.0/32", "n1");
  await site.reaches(AERO_LINKS, "crowded", "PoolFull", /No IPv4 prefix is free/);
  await site.addPrefix("roomy", "crowded", "10.77.1.0/24");
  await site.reaches(AERO_LINKS, "crowded", "Ready");
});

test("a new link's MTU waits for every node, is fixed once, and comes back whenever the spec loses it", async (t) => {
  const uplinks = (mtu) => [{ interface: "eth0", mtu, families: ["ipv4"] }];
  const report = (node, mtu) =>
    site.api.patch(AERO_CLIENTS, `${node}.jumbo`, { status: { uplinks: uplinks(mtu) } }, "status");
  const manifest = (spec) =>
    JSON.stringify({
      ...{ apiVersion: AERO_LINKS.apiVersion, kind: "AeroLink", metadata: { name: "jumbo" } },
      spec: { ...ONE_OF_EACH, encapsulation: { type: "aero" }, ...spec },
    });
  const apply = (spec = {}) => site.server.kubectl(["apply", "--server-side", "-f", "-"], manifest(spec));
  const mtuBecomes = (mtu) =>
    eventually(async () => assert.equal((await site.api.get(AERO_LINKS, "jumbo")).spec.mtu, mtu));
  for (const { metadata } of await site.api.list(NODES)) site.uplinks.set(metadata.name, uplinks(9000));
  site.uplinks.set("n2", null);
  t.after(() => site.uplinks.clear());
  const labels = { "app.kubernetes.io/name": "aerolink", "app.kubernetes.io/component": "agent" };
  await site.api.create(PODS, {
    metadata: { name: "slow-agent", namespace: NAMESPACE, labels },
    spec: { nodeName: "n2", containers: [{ name: "agent", image: "none" }] },
  });

  await apply();
  await site.addPrefix("jumbo", "jumbo", "10.78.0.0/16");
  assert.equal(linkSettings(await site.reaches(AERO_LINKS, "jumbo", "NoMTU")), undefined);
  await report("n2", 8000);
  const { spec, status } = await site.reaches(AERO_LINKS, "jumbo", "Ready");
  assert.deepEqual([spec.mtu, status.defaults.mtu], [7972, 7972]);

  await report("n1", 1500);
  await site.reaches(AERO_LINKS, "jumbo", "UplinkTooSmall", /node n1.*spec.mtu to 1472/, "MTUFits");
  await apply();
  await mtuBecomes(7972);
  // It needs no --force-conflicts, since the field belongs to nobody.
  await apply({ mtu: 1472 });
  await mtuBecomes(1472);
  await apply();
  await mtuBecomes(7972);
  await eventually(() => site.server.kubectl(["replace", "-f", "-"], manifest({ encapsulation: {} })));
  await mtuBecomes(7972);
  const replaced = await site.api.get(AERO_LINKS, "jumbo");
  assert.deepEqual([replaced.spec.encapsulation.type, status.defaults.encapsulation], ["auto", "auto"]);
});

test("a link that is made while an agent of release 0.1.0 runs gets the defaults that this agent knows", async (t) => {
  site.uplinks.set("earlier", null);
  t.after(() => site.uplinks.clear());
  await site.addNode("earlier", "192.0.2.77");
  await eventually(() =>
    site.api.get(AERO_CLIENTS, "earlier.default").then(({ status }) => assert.ok(status.conditions)),
  );
  const labels = { "app.kubernetes.io/name": "aerolink", "app.kubernetes.io/component": "agent" };
  const { metadata } = await site.api.create(PODS, {
    metadata: { name: "earlier-agent", namespace: NAMESPACE, labels },
    spec: { nodeName: "earlier", containers: [{ name: "agent", image: "none" }] },
  });
  await eventually(async () => assert.ok(isReady(await site.api.get(PODS, metadata))));

  await site.addLink("mixed", ONE_OF_EACH);
  await eventually(async () => {
    const { spec, status } = await site.api.get(AERO_LINKS, "mixed");
    assert.deepEqual([spec.mtu, spec.encapsulation.type], [1500, "aero"]);
    assert.deepEqual(status.defaults, { mtu: 1500, encapsulation: "aero" });
  });
});
