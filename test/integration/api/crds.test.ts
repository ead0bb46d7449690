import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { pino } from "pino";
import { findClashes } from "../../../api/fields/encapsulation-rules.ts";
import {
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PREFIXES,
  AERO_TUNNELS,
  EVENTS,
} from "../../../api/kinds.ts";
import { leaseName } from "../../../api/names.ts";
import { isAlreadyExists, isConflict } from "../../../kube/client/errors.ts";
import { EventRecorder, REPEAT_INTERVAL_MS } from "../../../kube/events.ts";
import { parsePrefix } from "../../../link/wire/ip/address.ts";
import { ApiServer, eventually } from "../../support/cluster/api-server.ts";

let server: ApiServer;
let serial = 0;
before(async () => {
  server = await ApiServer.start();
});
after(() => server.stop());

const create = (kind, spec, name = `object-${serial++}`) =>
  server.admin.create(kind, { metadata: { name }, spec });
const omni = (settings) => ({ protocol: "omni", omni: settings });
const selecting = (selector) => omni({ trafficSelectors: [{ underlays: ["radio"], ...selector }] });
const tunnel = (spec) => ({ remote: "192.0.2.1", encapsulation: { type: "gue" }, ...spec });
const lease = (prefix, more = {}) => ({
  link: "default",
  prefix,
  client: "n1",
  holder: "0".repeat(32),
  generation: 2 ** 32 - 1,
  ...more,
});

test("a link with no spec gets every default", async () => {
  assert.deepEqual((await create(AERO_LINKS, undefined)).spec, {
    protocol: "aero",
    encapsulation: {},
    routeOptimization: "direct",
    encryption: "none",
    authentication: "required",
    keys: { link: 0, nodes: 0, overlapSeconds: 60 },
    fastPath: true,
    probeIntervalMs: 500,
    underlayFamily: "auto",
    servers: { replicas: 2, perClient: 2 },
    relays: { replicas: 2 },
  });
});

for (const spec of [
  { cidr: "10.244.0.0/16" },
  { cidr: "10.0.0.7/32" },
  { cidr: "10.0.0.0/24", delegationLength: 24 },
  { cidr: "FD12:3456:7800::/40" },
  { cidr: "fd12:3456:7800:0000:0000:0000:0000:0000/40", delegationLength: 56 },
  { cidr: "2001:db8::/64" },
]) {
  test(`the prefix ${JSON.stringify(spec)} is taken`, async () => {
    const stored = await create(AERO_PREFIXES, spec);
    assert.deepEqual(stored.spec, { link: "default", ...spec });
    assert.doesNotThrow(() => parsePrefix(stored.spec.cidr));
  });
}

for (const [kind, spec, cause] of [
  [AERO_PREFIXES, {}, /spec.cidr: Required/],
  [AERO_PREFIXES, { cidr: "banana", delegationLength: 24 }, /must be a CIDR/],
  [AERO_PREFIXES, { cidr: "10.0.0.0" }, /must be a CIDR/],
  [AERO_PREFIXES, { cidr: "10.0.0.0/33" }, /must be a CIDR/],
  [AERO_PREFIXES, { cidr: "010.0.0.0/8" }, /must be a CIDR/],
  [AERO_PREFIXES, { cidr: "::ffff:10.0.0.0/104" }, /must be a CIDR/],
  [AERO_PREFIXES, { cidr: "fd00::%eth0/40" }, /must be a CIDR/],
  [AERO_PREFIXES, { cidr: "10.244.0.1/16" }, /host bits/],
  [AERO_PREFIXES, { cidr: "fd12:3456:7801::/40" }, /host bits/],
  [AERO_PREFIXES, { cidr: "fd00::/80" }, /must be \/64 or shorter/],
  [AERO_PREFIXES, { cidr: "fd00::/40", delegationLength: 65 }, /IPv6 delegationLength must be 64 or less/],
  [AERO_PREFIXES, { cidr: "10.0.0.0/8", delegationLength: 64 }, /IPv4 delegationLength must be 32 or less/],
  [AERO_PREFIXES, { cidr: "10.0.0.0/24", delegationLength: 16 }, /not one delegation would fit/],
  [AERO_PREFIXES, { cidr: "127.1.0.0/16" }, /loopback/],
  [AERO_PREFIXES, { cidr: "169.0.0.0/8" }, /link-local/],
  [AERO_PREFIXES, { cidr: "239.0.0.0/8" }, /multicast/],
  [AERO_PREFIXES, { cidr: "0.0.0.0/0" }, /reserved/],
  [AERO_PREFIXES, { cidr: "FE80::/64" }, /link-local/],
  [AERO_PREFIXES, { cidr: "ff02::/16" }, /multicast/],
  [
    AERO_PREFIXES,
    { cidr: "10.0.0.0/8", namespaceSelector: { matchExpressions: [{ key: "a", operator: "In" }] } },
    /need values/,
  ],
  [AERO_LINKS, { mtu: 1279 }, /spec.mtu.*1280/],
  [AERO_LINKS, { outside: { mode: "nat" } }, /supported values: "masquerade", "relays"/],
  [AERO_LINKS, { outside: { nonMasqueradeCIDRs: ["10.0.0.0/8 } accept"] } }, /must be a CIDR/],
  [AERO_LINKS, { outside: { nonMasqueradeCIDRs: ["FD00::1/8"] } }, /host bits/],
  [AERO_LINKS, { port: 65_530 }, /spec.port.*65526/],
  [AERO_LINKS, { encryption: "rot13" }, /supported values: "none"/],
  [AERO_LINKS, { omni: { bulk: true } }, /omni needs protocol: omni/],
  [AERO_LINKS, omni({ ulaPrefix: "2001:db8::/64" }), /must be a \/64 in fd00::\/8/],
  [AERO_LINKS, omni({ ulaPrefix: "fd12:3456:789a:ff00::/64" }), /Subnet ID is below ff00/],
  [AERO_LINKS, omni({ anycast: { address: "224.0.0.1" } }), /must be a unicast IPv4 address/],
  [AERO_LINKS, selecting({ port: 53 }), /port needs protocol TCP, UDP or SCTP/],
  [AERO_LINKS, selecting({ protocol: "UDP", port: 53, endPort: 52 }), /endPort needs a port/],
  [AERO_LINKS, selecting({ copy: true }), /copy needs two or more underlays/],
  [AERO_LINKS, selecting({}), /names an underlay that is not in underlays/],
  [AERO_LINKS, { protocol: "omni", encapsulation: { type: "gue" } }, /takes no other encapsulation/],
  [AERO_LINKS, { encryption: "wireguard", encapsulation: { type: "gue" } }, /cannot go with encryption/],
  [AERO_LINKS, { protocol: "omni", neighborDiscovery: { dhcp: true } }, /is for AERO links/],
  [AERO_LINKS, { encapsulation: { type: "auto", fragmentation: "inner" } }, /cannot go with type auto/],
  [AERO_TUNNELS, tunnel({ encapsulation: { type: "auto" } }), /supported values/],
  [AERO_LINKS, { encapsulation: { port: 4000 } }, /are for the formats in UDP/],
  [AERO_TUNNELS, tunnel({ remote: "router.example" }), /spec.remote.*must be an IP address/],
  [AERO_TUNNELS, tunnel({ routes: ["10.0.0.1/8"] }), /host bits/],
  [AERO_TUNNELS, tunnel({ healthCheck: { address: "10.0.0.1" } }), /healthCheck needs ends/],
  [AERO_TUNNELS, tunnel({ sealOption: {} }), /needs an IPv6 remote/],
  [AERO_TUNNELS, tunnel({ hosts: { prefix: "2001:db8::/64" } }), /must be an IPv4 range/],
  [AERO_TUNNELS, tunnel({ remote: "192.0.2.0/24", hosts: { prefix: "2001:db8::/64" } }), /ip-in-ip or seal/],
  [AERO_LINKS, { servers: { replicas: 0 } }, /spec.servers.replicas/],
  [AERO_LINKS, { relays: { resources: { limits: { memory: "lots" } } } }, /limits.memory/],
  [AERO_LEASES, lease("10.0.0.1/24"), /host bits/],
  [AERO_CLIENTS, { node: "n1", addresses: ["n1.example"] }, /must be an IP address/],
]) {
  test(`an ${kind.kind} with ${JSON.stringify(spec)} is rejected with the cause`, async () => {
    await assert.rejects(create(kind, spec), (error) => {
      assert.equal(error.reason, "Invalid");
      assert.match(error.message, cause);
      assert.doesNotMatch(error.message, /evaluating rule/);
      return true;
    });
  });
}

test("auto goes with encryption and with OMNI", async () => {
  for (const spec of [{ encryption: "wireguard" }, { protocol: "omni" }])
    await create(AERO_LINKS, { ...spec, encapsulation: { type: "auto" } });
});

const secretKey = "key";
for (const [encapsulation, cause] of [
  [{ type: "gue", gue: { security: "hmac", keyId: 2, crc: "crc32" }, fragmentation: "header", secretKey }],
  [{ type: "ip-in-udp", dtls: true, port: 4000, entropy: false, secretKey }],
  [{ type: "gue", mpls: {} }, /mpls needs type: mpls-in-udp/],
  [{ type: "seal", seal: { protocolNumber: 254 }, port: 1 }, /are for the formats in UDP/],
  [{ type: "seal", dtls: true, secretKey }, /dtls needs type/],
  [{ type: "ip-in-udp", dtls: true, secretKey }, /has no usual port/],
  [{ type: "gre-in-udp", gre: { sequence: true }, entropy: true }, /entropy cannot go with/],
  [{ type: "mpls-in-udp", fragmentation: "header" }, /needs type gre-in-udp or gue/],
  [{ type: "seal", fragmentation: "inner" }, /have rules of their own/],
  [{ type: "seal", seal: { integrity: true } }, /need secretKey/],
  [{ type: "gue", secretKey }, /secretKey is only for/],
  [{ type: "gue", gue: { security: "cookie" }, dtls: true, secretKey }, /a cookie is sent in the clear/],
  [{ type: "gue", gue: { keyId: 1 } }, /keyId needs gue.security: hmac/],
  [{ type: "gue", gue: { remoteChecksum: true }, fragmentation: "header" }, /hide or cut the bytes/],
  [{ type: "gue", gue: { natChecksum: true }, udpChecksum: false }, /need the UDP checksum/],
]) {
  test(`${JSON.stringify(encapsulation)} is ${cause ? "refused" : "taken"} for a link, a tunnel and a file alike`, async () => {
    const outcomes = [create(AERO_LINKS, { encapsulation }), create(AERO_TUNNELS, tunnel({ encapsulation }))];
    const said = await Promise.all(
      outcomes.map((outcome) =>
        outcome.then(
          () => "",
          ({ message }) => message,
        ),
      ),
    );
    for (const message of [...said, findClashes(encapsulation).join()]) assert.match(message, cause ?? /^$/);
  });
}

test("a link's name must be a DNS label", async () => {
  await assert.rejects(create(AERO_LINKS, {}, "a.b"), /must be a DNS label/);
  await assert.rejects(create(AERO_LINKS, {}, "a".repeat(64)), /must be a DNS label/);
});

test("what running pods depend on cannot be changed", async () => {
  for (const [kind, spec, change] of [
    [AERO_PREFIXES, { cidr: "10.1.0.0/16" }, { cidr: "10.2.0.0/16" }],
    [AERO_PREFIXES, { cidr: "10.1.0.0/16" }, { link: "other" }],
    [AERO_LINKS, {}, { protocol: "omni" }],
    [AERO_LEASES, lease("10.1.0.1/32"), { client: "n2" }],
    [AERO_CLIENTS, { node: "n1", addresses: [] }, { node: "n2" }],
  ]) {
    const { metadata } = await create(kind, spec);
    await assert.rejects(server.admin.patch(kind, metadata, { spec: change }), /cannot be changed/);
  }
});

test("a prefix has one lease, which is Ready after one write and can be found by its pod", async () => {
  const prefix = "fd12:3456:7800::/64";
  const name = leaseName(parsePrefix(prefix));
  const { metadata } = await create(
    AERO_LEASES,
    lease(prefix, { pod: { namespace: "shop", name: "web-0", uid: "u" } }),
    name,
  );
  await assert.rejects(create(AERO_LEASES, lease(prefix), name), isAlreadyExists);
  await server.kubectl(["wait", "--for=condition=Ready", "--timeout=10s", `aerolease/${name}`]);
  const found = await server.admin.list(AERO_LEASES, {
    fieldSelector: "spec.pod.namespace=shop,spec.pod.name=web-0",
  });
  assert.deepEqual(
    found.map((one) => one.metadata.uid),
    [metadata.uid],
  );

  await assert.rejects(server.admin.delete(AERO_LEASES, name, { uid: "another" }), isConflict);
  assert.equal(await server.admin.delete(AERO_LEASES, name, metadata), true);
  assert.equal(await server.admin.delete(AERO_LEASES, name), false);
});

test("kubectl lists the category with its columns, and explains fields", async () => {
  await create(AERO_LINKS, {});
  await create(AERO_PREFIXES, { cidr: "10.9.0.0/16" });
  const table = await server.kubectl(["get", "aero"]);
  assert.match(table, /PROTOCOL +PORT +MTU +SERVERS +RELAYS +READY/);
  assert.match(table, /default +10\.9\.0\.0\/16/);
  await eventually(async () =>
    assert.match(await server.kubectl(["explain", "aeroprefix.spec.delegationLength"]), /64 for IPv6/),
  );
});

test("repeats of a notice share one Event, which is made again once it has expired", async () => {
  const { metadata } = await create(AERO_LINKS, {});
  const recorder = new EventRecorder(server.admin, { component: "test", log: pino({ enabled: false }) });
  const notice = { type: "Warning", reason: "PoolFull", message: "x".repeat(5000) };
  const recordAt = async (ms) => {
    recorder.record(AERO_LINKS, metadata, notice, new Date(ms));
    await recorder.flush();
    return server.admin.list(EVENTS, { fieldSelector: `involvedObject.uid=${metadata.uid}` });
  };
  const counts = (events) => events.map(({ count }) => count);
  assert.deepEqual(counts(await recordAt(0)), [1]);
  assert.deepEqual(counts(await recordAt(1)), [1]);
  const events = await recordAt(REPEAT_INTERVAL_MS);
  assert.deepEqual(counts(events), [3]);
  assert.equal(events[0].message.length, 1024);
  await server.admin.delete(EVENTS, events[0].metadata);
  assert.deepEqual(counts(await recordAt(2 * REPEAT_INTERVAL_MS)), [4]);
});
