/** A Client, a Server and a Relay on one node, with real sockets, maps, BGP and WireGuard. */
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { mkdtempSync } from "node:fs";
import { test } from "node:test";
import { pino } from "pino";
import { Registry } from "prom-client";
import { Dispatcher } from "../../../../link/datapath/dispatcher.ts";
import { ClientRuntime } from "../../../../link/runtime/client/client.ts";
import { RelayRuntime } from "../../../../link/runtime/infra/relay.ts";
import { ServerRuntime } from "../../../../link/runtime/infra/server.ts";
import { Inspection } from "../../../../link/runtime/inspection/inspection.ts";
import { Keyring } from "../../../../link/trust/keyring.ts";
import { PrivateKey } from "../../../../link/trust/keys.ts";
import { linkKeysOf, trustLink } from "../../../../link/trust/link-trust.ts";
import { nodeId } from "../../../../link/wire/aero/identity.ts";
import { parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { eventually } from "../../../support/eventually.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });

const sh = (script) => execSync(script, { encoding: "utf8" });
// /var/run holds wireguard-go's sockets.
sh(`mount --types=tmpfs none /var/run && ip link add uplink up type veth peer name switch &&
  ip link set switch up && ip address add 192.0.2.1/24 dev uplink`);

const PORTS = { server: 8060, client: 8061, relay: 8062 };
const addresses = [parseAddress("192.0.2.1")];
const settings = {
  identity: "test",
  mtu: 1500,
  routeOptimization: "direct",
  probeIntervalMs: 500,
  serversPerClient: 1,
  servicePrefixes: [parsePrefix("fd00:1::/48")],
  servers: [{ id: 1, addresses, port: PORTS.server }],
  relays: [{ id: 2, addresses, port: PORTS.relay }],
};
const GRANT = { kind: "granted", delegations: [{ prefix: parsePrefix("fd00:1:0:1::/64"), generation: 1 }] };

function keyrings() {
  const [linkKey, clientKey] = [PrivateKey.generate(), PrivateKey.generate()];
  const trust = {
    identity: settings.identity,
    servers: [1],
    relays: [2],
    mode: "required",
    publicKeys: [linkKey.publicKey.text],
    revoked: [],
  };
  const keyring = (role, name, current) => {
    const made = Object.assign(new Keyring(nodeId(settings.identity, role, name)), { own: { current } });
    trustLink(made, trust);
    return made;
  };
  const [client, server] = [keyring("client", "n1", clientKey), keyring("server", 1, linkKey)];
  const enrolled = { keys: [clientKey.publicKey], enrolment: "1".repeat(16) };
  server.setDirectory("clients", new Map([[client.self, enrolled]]));
  return { client, server, relay: keyring("relay", 2, linkKey) };
}

test("the three roles find each other, report themselves, and follow the link from one underlay to another", async (t) => {
  const [keys, registry, inspection] = [keyrings(), new Registry(), new Inspection()];
  const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" });
  const config = (role, encryption) => ({
    settings,
    addresses,
    fastPath: true,
    keyring: keys[role],
    encryption,
  });
  const common = (role) => ({
    link: "test",
    port: PORTS[role],
    config: config(role),
    log,
    registry,
    inspection,
  });
  const infra = (role, id) => ({
    ...common(role),
    id,
    runDir: mkdtempSync("/var/run/bgp-"),
    bgp: { loopbackPort: 8068, keys: () => linkKeysOf(keys[role]) },
  });
  const store = { allocate: async () => GRANT, confirm: async () => GRANT };
  const runtimes = {};
  const stop = () => Promise.all(Object.values(runtimes).map((runtime) => runtime.stop()));
  t.after(stop);
  runtimes.server = await ServerRuntime.start({ ...infra("server", 1), store });
  runtimes.relay = await RelayRuntime.start(infra("relay", 2));
  assert.equal(runtimes.relay.maps, undefined);
  const dispatcher = Dispatcher.install();
  runtimes.client = new ClientRuntime({ ...common("client"), name: "n1", dispatcher, held: [] });
  await eventually(() => assert.ok(runtimes.relay.maps));

  const views = async () => {
    const byRole = {};
    await inspection.handlers(registry).stations({}, (view) => (byRole[view.role] = view));
    return byRole;
  };
  for (const encryption of ["none", "wireguard", "preferred", "accepted", "none"]) {
    const isEncrypted = encryption !== "none";
    for (const [role, runtime] of Object.entries(runtimes)) runtime.configure(config(role, encryption));
    await eventually(async () => {
      const { client, server, relay } = await views();
      assert.deepEqual([client.notReady, server.notReady, relay.notReady], Array(3).fill(undefined));
      assert.deepEqual(relay.sessions, [1]);
      assert.deepEqual(runtimes.client.status().servers, [{ id: 1, address: "192.0.2.1:8060", state: "up" }]);
      assert.equal(sh("ip -brief link").match(/wg-aero/g)?.length, isEncrypted ? 3 : undefined);
      const peers = new RegExp(`wireguard_peers{link="test",role="client"} ${Number(isEncrypted)}`);
      assert.match(await registry.metrics(), peers);
      assert.equal(runtimes.client.pendingEncryption(), undefined);
    });
    assert.deepEqual(await runtimes.client.request({ id: "a".repeat(32) }, [{ family: 6 }], 10_000), GRANT);
    await eventually(() => assert.equal(runtimes.relay.view.ownGeneration(GRANT.delegations[0].prefix), 1));
  }
  runtimes.client.configure(config("client", "wireguard"));
  assert.equal(runtimes.client.pendingEncryption(), "its Server still accepts plain packets");
  runtimes.client.configure(config("client", "none"));
  assert.match(await registry.metrics(), /controller_runs_total{controller="data-path",result="ok"}/);
  assert.doesNotMatch(await registry.metrics(), /result="error"/);

  // A runtime may be stopped while the underlay that it has just left is still removing its devices.
  for (const encryption of ["wireguard", "none"]) runtimes.client.configure(config("client", encryption));
  await stop();
  assert.doesNotMatch(sh("ip -brief link"), /wg-aero/);
  assert.deepEqual(await views(), {});
  assert.equal(runtimes.relay.maps, undefined);
});
