/** Two Servers' lease stores as relay agents of a real Kea, with a real API server. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { tmpdir } from "node:os";
import { after, before, test } from "node:test";
import { pino } from "pino";
import { AERO_CLIENTS, AERO_LEASES, AERO_PREFIXES } from "../../../api/kinds.ts";
import { leaseName } from "../../../api/names.ts";
import { formatPrefix, parseAddress } from "../../../link/wire/ip/address.ts";
import { release } from "../../../operator/leases/release.ts";
import { ApiLeaseStore } from "../../../server/leases/store.ts";
import { ApiServer, eventually } from "../../support/cluster/api-server.ts";
import { addAnyPolicy } from "../../support/fixtures/policies.ts";
import { Kea, keaSubnet } from "../../support/network/kea.ts";
import { createNamespace, isolateThisProcess } from "../../support/network-namespace.ts";

isolateThisProcess();

const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" });
const KEA = "2001:db8::2";
const SHORT = { "renew-timer": 1, "rebind-timer": 2, "preferred-lifetime": 3, "valid-lifetime": 4 };
const IPV6 = [{ family: 6 }];
let cluster: ApiServer;
let namespace;
let serial = 0;

before(async () => {
  namespace = await createNamespace();
  execFileSync("sh", [
    "-ec",
    `ip link add eth0 up type veth peer eth0 netns ${namespace.pid}; ip addr add 2001:db8::1/64 dev eth0 nodad`,
  ]);
  namespace.sh(
    `sysctl -qw net.ipv6.conf.eth0.accept_dad=0; ip link set eth0 up; ip addr add ${KEA}/64 dev eth0`,
  );
  cluster = await ApiServer.start();
});
after(() => Promise.all([cluster.stop(), namespace[Symbol.asyncDispose]()]));

/** A link of its own with one node and two Servers, whose ranges belong to a Kea with these settings. */
async function link(t, cidrs, settings, servers = [KEA]) {
  const { admin } = cluster;
  const name = `link${++serial}`;
  const enter = (command) => ["nsenter", `--net=${namespace.path}`, ...command];
  const kea = new Kea({ enter, shared: tmpdir(), device: "eth0", address: KEA });
  t.after(() => kea[Symbol.asyncDispose]());
  await kea.start(settings);
  for (const [index, cidr] of cidrs.entries()) {
    const spec = { link: name, cidr, dhcp: { servers } };
    const { metadata } = await admin.create(AERO_PREFIXES, { metadata: { name: `${name}-${index}` }, spec });
    const condition = {
      status: "True",
      reason: "Test",
      message: "",
      lastTransitionTime: metadata.creationTimestamp,
    };
    const conditions = ["Ready", "Accepted"].map((type) => ({ type, ...condition }));
    await admin.patch(AERO_PREFIXES, metadata.name, { status: { conditions } }, "status");
  }
  const spec = { link: name, node: "n1", addresses: ["192.0.2.1"] };
  await admin.create(AERO_CLIENTS, { metadata: { name: `n1.${name}` }, spec });

  async function server(index) {
    const revoked = [];
    const onRevoked = (_, prefix) => revoked.push(formatPrefix(prefix));
    const store = new ApiLeaseStore({ api: admin, link: name, log, onRevoked });
    t.after(() => store.stop());
    store.configure({ identity: "link", clientPort: 8061, shard: { index, count: 2 } });
    await store.start();
    return Object.assign(store, { revoked });
  }
  const leases = () => admin.list(AERO_LEASES, { fieldSelector: `spec.link=${name}` });
  const stored = async () => (await leases()).map(({ spec }) => spec.prefix).sort();
  return { kea, a: await server(0), b: await server(1), server, leases, stored };
}

function holder() {
  const from = { address: parseAddress("192.0.2.1"), port: 8061 };
  return { client: "n1", from, holder: { id: randomBytes(16).toString("hex") } };
}

function granted(answer) {
  assert.equal(answer.kind, "granted", answer.message);
  return answer.delegations.map(({ prefix }) => prefix);
}

async function counted(store, name, labels) {
  const { values } = await store.dhcp.metrics.find((metric) => metric.name.endsWith(name)).get();
  return values.find((it) => Object.values(it.labels).join() === labels)?.value ?? 0;
}

test("Kea chooses the prefixes of both families, both Servers agree, and a release reaches it", async (t) => {
  const subnet6 = [
    keaSubnet(1, "fd01::/40", 60, "fd01:0:77::/48"),
    keaSubnet(2, "::ffff:10.1.0.0/112", 128, "::ffff:10.1.7.0/120"),
  ];
  // The first address stands for a standby that is down.
  const { kea, a, b, stored } = await link(t, ["fd01::/40", "10.1.0.0/16"], { subnet6 }, [
    "2001:db8::9",
    KEA,
  ]);
  const who = holder();
  const both = [{ family: 4 }, { family: 6 }];
  const prefixes = granted(await a.allocate(who, both));
  const expected = ["10.1.7.0/32", "fd01:0:77::/60"];
  assert.deepEqual(prefixes.map(formatPrefix), expected);
  assert.deepEqual(await stored(), expected);
  assert.deepEqual([...kea.delegations().keys()].sort(), expected);
  assert.deepEqual(granted(await b.confirm(who, prefixes)), prefixes);
  assert.deepEqual(granted(await b.allocate(who, both)), prefixes);

  granted(await b.release(who));
  await eventually(() => assert.equal(kea.delegations().size, 0));
});

test("under a NetworkPolicy, a prefix that Kea offers again at once is refused", async (t) => {
  const subnet6 = [keaSubnet(1, "fd0f::/40", 64, "fd0f::/64")];
  const { kea, a } = await link(t, ["fd0f::/40"], { subnet6 });
  const removePolicy = await addAnyPolicy(t, cluster.admin);
  const who = holder();
  const prefixes = granted(await a.allocate(who, IPV6));
  granted(await a.release(who));
  await eventually(() => assert.equal(kea.delegations().size, 0));
  assert.match(
    (await a.allocate(holder(), IPV6)).message,
    /offered fd0f::\/64, but a released address rests/,
  );
  await removePolicy();
  assert.deepEqual(granted(await a.allocate(holder(), IPV6)), prefixes);
});

test("holders that ask at both Servers at once each get one prefix of their own", async (t) => {
  const { kea, a, b, stored } = await link(t, ["fd02::/40"], { subnet6: [keaSubnet(1, "fd02::/40", 64)] });
  const ask = (store, who) => eventually(async () => granted(await store.allocate(who, IPV6)));
  const pairs = await Promise.all(
    Array.from({ length: 20 }, holder).map((who) => Promise.all([ask(a, who), ask(b, who)])),
  );
  for (const [first, second] of pairs) assert.deepEqual(first, second);
  assert.equal((await stored()).length, 20);
  assert.deepEqual([...kea.delegations().keys()].sort(), await stored());
});

test("leases are renewed by Kea's timers with no write, also by a Server that starts later", async (t) => {
  const settings = { ...SHORT, subnet6: [keaSubnet(1, "fd03::/40", 64)] };
  const { kea, a, b, server, leases } = await link(t, ["fd03::/40"], settings);
  const [prefix] = granted(await a.allocate(holder(), IPV6)).map(formatPrefix);
  const [written] = await leases();
  await eventually(async () => assert.ok((await counted(a, "messages_total", "renew")) >= 2));
  await Promise.all([a.stop(), b.stop()]);
  const expiry = kea.delegations().get(prefix);
  await server(0);
  await eventually(() => assert.ok(kea.delegations().get(prefix) > expiry + 1));
  assert.deepEqual(await leases(), [written]);

  await release(cluster.admin, written); // As the operator collects it.
  await eventually(() => assert.equal(kea.delegations().size, 0));
});

test("an outage past the valid lifetime ends no lease, and a Kea that forgot them gets them back", async (t) => {
  const settings = { ...SHORT, subnet6: [keaSubnet(1, "fd04::/40", 64)] };
  const { kea, a, b, stored } = await link(t, ["fd04::/40"], settings);
  const who = holder();
  const prefixes = granted(await a.allocate(who, IPV6));
  await eventually(async () => assert.equal(await counted(a, "leases", "valid"), 1));
  await kea.stop();
  assert.deepEqual(await a.allocate(holder(), IPV6), {
    kind: "unavailable",
    message: `no DHCPv6 server answers at [${KEA}]:547`,
  });
  await eventually(async () => assert.equal(await counted(a, "leases", "expired"), 1));
  assert.deepEqual(granted(await b.confirm(who, prefixes)), prefixes);

  await kea.start(settings, { forget: true });
  const [other] = await eventually(async () => granted(await a.allocate(holder(), IPV6)));
  assert.notDeepEqual(other, prefixes[0]);
  await eventually(async () => assert.deepEqual([...kea.delegations().keys()].sort(), await stored()));
  assert.deepEqual([a.revoked, b.revoked], [[], []]);
});

test("a lease that Kea will not renew ends at both Servers, and is not made again", async (t) => {
  const within = (pool) => ({ ...SHORT, subnet6: [keaSubnet(1, "fd05::/40", 64, pool)] });
  const { kea, a, b, server, stored } = await link(t, ["fd05::/40"], within("fd05:0:1::/48"));
  const who = holder();
  const prefixes = granted(await a.allocate(who, IPV6));
  await kea.start(within("fd05:0:2::/48"));
  await eventually(() => assert.deepEqual([a.revoked, b.revoked], [["fd05:0:1::/64"], ["fd05:0:1::/64"]]));
  // This one does not remember the lease, so it has to ask.
  const answer = await (await server(0)).confirm(who, prefixes);
  assert.equal(answer.kind, "refused");
  assert.match(answer.message, /AeroPrefix link\d+-0 no longer delegates fd05:0:1::\/64/);
  assert.deepEqual(await stored(), []);
  await eventually(() => assert.equal(kea.delegations().size, 0));
});

test("a lease that is deleted by hand comes back, and Kea keeps it", async (t) => {
  const { kea, a, stored } = await link(t, ["fd06::/40"], { subnet6: [keaSubnet(1, "fd06::/40", 64)] });
  const [prefix] = granted(await a.allocate(holder(), IPV6));
  await cluster.admin.delete(AERO_LEASES, leaseName(prefix));
  await eventually(async () => assert.deepEqual(await stored(), ["fd06::/64"]));
  assert.deepEqual([...kea.delegations().keys()], ["fd06::/64"]);
});

test("what Kea refuses, or offers against the link's rules, is refused with the cause", async (t) => {
  const offering = (length, pool) => ({ subnet6: [keaSubnet(1, "fd07::/40", length, pool)] });
  const { kea, a, stored } = await link(t, ["fd07::/40"], offering(64));
  const refuses = async (wants, message) => {
    const answer = await a.allocate(holder(), wants);
    assert.equal(answer.kind, "refused", answer.message);
    assert.match(answer.message, message);
  };
  await refuses([{ family: 6, length: 56 }], /offered fd07::\/64, but a \/56 was asked for/);
  await kea.start(offering(64, "fd99::/48"));
  await refuses(IPV6, /offered fd99::\/64, which is outside fd07::\/40/);
  await kea.start(offering(80));
  await refuses(IPV6, /offered fd07::\/80, but the longest possible is \/64/);
  assert.deepEqual([await stored(), kea.delegations().size], [[], 0]);

  await kea.start(offering(64, "fd07::/64"));
  granted(await a.allocate(holder(), IPV6));
  await refuses(IPV6, /has no prefix to delegate: NoPrefixAvail "Sorry/);
});

test("the API server takes only addresses that a relay agent can send to", async () => {
  for (const address of ["192.0.2.1", "fe80::1", "ff05::1:3", "kea.example"]) {
    const draft = { metadata: { name: "bad" }, spec: { cidr: "fd08::/40", dhcp: { servers: [address] } } };
    await assert.rejects(cluster.admin.create(AERO_PREFIXES, draft), /must be a unicast IPv6 address/);
  }
});
