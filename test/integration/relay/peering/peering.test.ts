/** Two clusters' Relays on loopback, with real TLS and GoBGP. The API and the runtimes only record. */
import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { pino } from "pino";
import { Registry } from "prom-client";
import { linkPorts } from "../../../../api/names.ts";
import { PrivateKey } from "../../../../link/trust/keys.ts";
import { formatPrefix, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { PeeringMetrics } from "../../../../relay/peering/metrics.ts";
import { Peering } from "../../../../relay/peering/peering.ts";
import { eventually } from "../../../support/eventually.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess();

const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" });
const EAST = {
  name: "east",
  identity: "a".repeat(32),
  port: 8060,
  range: "10.1.0.0/16",
  key: PrivateKey.generate(),
};
const WEST = {
  name: "west",
  identity: "b".repeat(32),
  port: 8080,
  range: "10.2.0.0/16",
  key: PrivateKey.generate(),
};

async function startRelay(t, own, other) {
  const { name, identity, port, range, key } = own;
  const runDir = mkdtempSync(join(tmpdir(), "peering-"));
  const relays = [{ id: 1, node: "n1", addresses: ["127.0.0.1"] }];
  const link = {
    metadata: { name: "default" },
    spec: { clusterName: name, encryption: "none", protocol: "aero" },
    status: { identity, port, publicKeys: [key.publicKey.text], relays, prefixes: [range] },
  };
  const endpoints = [`127.0.0.1:${linkPorts(other.port).peering}`];
  const peer = {
    metadata: { name: other.name, uid: other.name },
    spec: { link: "default", publicKeys: [other.key.publicKey.text], endpoints, routeLimit: 10 },
    status: { realm: 1, acceptedPrefixes: [other.range] },
  };
  const api = { patch: async (_kind, _ref, { status }) => Object.assign(peer.status, status) && peer };
  const settings = { identity, ports: linkPorts(port), servicePrefixes: [parsePrefix(range)] };
  const routes = new Map();
  const peering = new Peering({
    context: { api, node: "n1", runDir, log },
    peers: new Map([[other.name, peer]]),
    documents: new Map(),
    metrics: new PeeringMetrics("default", new Registry()),
    runtime: {
      configurePeers() {},
      peerRoute: (prefix, offers) => routes.set(formatPrefix(prefix), offers),
      view: { peerState: () => ({ state: "up" }) },
    },
    config: () => ({ link, settings, self: relays[0], key, keyring: { setDirectory() {} } }),
  });
  t.after(async () => {
    await peering.stop();
    rmSync(runDir, { recursive: true });
  });
  await peering.start();
  return { peering, routes, status: peer.status };
}

test("two clusters learn each other's ranges and report it, and lose them when one stops", async (t) => {
  const [east, west] = [await startRelay(t, EAST, WEST), await startRelay(t, WEST, EAST)];
  const offer = { clusterId: 1, relayId: 1, generation: 0, hops: 1 };
  for (const [{ routes, status }, other] of [
    [east, WEST],
    [west, EAST],
  ]) {
    await eventually(() => assert.deepEqual([...routes], [[other.range, [offer]]]));
    await eventually(() => assert.equal(status.relays.n1.reason, "Connected"));
    assert.equal(status.remote.identity, other.identity);
  }

  await west.peering.stop();
  await eventually(() => assert.deepEqual(east.routes.get(WEST.range), []));
  await eventually(() => assert.equal(east.status.relays.n1.reason, "Unreachable"));
});
