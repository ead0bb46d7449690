/** docs/backup.md, with the real operator. Each test starts where the last ended. */
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import {
  AERO_CLAIMS,
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PEERS,
  AERO_PREFIXES,
  SECRETS,
} from "../../../api/kinds.ts";
import { LINK_KEYS_SECRET } from "../../../kube/settings/trust.ts";
import { PrivateKey } from "../../../link/trust/keys.ts";
import { recordEntry, recordOf } from "../../../operator/links/trust/record.ts";
import { uninstall } from "../../../operator/uninstall.ts";
import { trustedKeys } from "../../../relay/peering/connection/admission.ts";
import { BackupPage } from "../../support/cluster/backup.ts";
import { Installation, NAMESPACE } from "../../support/cluster/installation.ts";
import { eventually } from "../../support/eventually.ts";

const SECRET = { name: LINK_KEYS_SECRET, namespace: NAMESPACE };
const CLAIM = { name: "kept", namespace: "default" };
const aKey = () => PrivateKey.generate().publicKey.text;
let site: Installation;
let page: BackupPage;
let operator;
let original;

before(async () => {
  site = await Installation.start();
  page = new BackupPage(site.server.programs, site.server.kubeconfig);
  await site.addNode("n1", "192.0.2.1");
  operator = await site.startOperator();
});
after(async () => {
  page.remove();
  await site.stop();
});

/** What a restore must bring back. */
async function state() {
  const links = (await site.api.list(AERO_LINKS)).map(({ metadata, status }) => {
    const { identity, publicKeys, port, prefixes } = status;
    return { name: metadata.name, identity, publicKeys, port, prefixes };
  });
  const peer = await site.api.get(AERO_PEERS, "west");
  return {
    links,
    ranges: (await site.api.list(AERO_PREFIXES)).map(({ metadata, spec }) => [metadata.name, spec.cidr]),
    peer: [trustedKeys(peer), peer.status.admission, peer.status.acceptedPrefixes],
    claim: (await site.api.get(AERO_CLAIMS, CLAIM)).status.prefixes,
    host: (await site.api.get(AERO_CLIENTS, "laptop")).spec,
  };
}

const isRestored = () => eventually(async () => assert.deepEqual(await state(), original), 30_000);

/** Leaves the chart's own objects, which hold no state. */
async function wipe() {
  operator.child.kill("SIGTERM");
  await operator.exited;
  await uninstall(site.api, NAMESPACE);
  await site.server.kubectl(["delete", "crd", "-l", "app.kubernetes.io/name=aerolink"]);
  await site.api.delete(SECRETS, SECRET);
}

test("a backup is taken of a cluster with a retired default range, a second link, a peer, a host and a claim", async () => {
  const { spec } = await site.reaches(AERO_PREFIXES, "default-ipv6", "Ready");
  await site.addPrefix("pods", "default", "10.50.0.0/16");
  await site.api.delete(AERO_PREFIXES, "default-ipv4");
  // Its port is not the first that is free.
  await site.addLink("storage", { port: 8100 });
  await site.reaches(AERO_LINKS, "storage", "ServersNotReady");
  await site.api.patch(AERO_LINKS, "storage", { spec: { port: null } });
  await site.api.create(AERO_CLIENTS, { metadata: { name: "laptop" }, spec: { publicKey: aKey() } });

  const invitation = { publicKey: aKey(), expires: "2020-01-01T00:00:00Z" };
  const acceptPrefixes = ["10.244.0.0/16"];
  await site.api.create(AERO_PEERS, {
    metadata: { name: "west" },
    spec: { invitation, acceptPrefixes, allowUnencrypted: true },
  });
  const remote = {
    ...{ identity: "b".repeat(32), name: "west", publicKeys: [aKey()], port: 8060, encryption: "none" },
    ...{ relays: [], prefixes: acceptPrefixes, beyond: [], acceptedPrefixes: [], revoked: [] },
  };
  const admission = { pinnedKeys: [], nonce: "abcd" };
  await site.api.patch(AERO_PEERS, "west", { status: { admission, remote } }, "status");

  await site.goes(AERO_PREFIXES, "default-ipv4");
  // The claim's prefixes are not the first that are free either.
  for (const name of ["earlier", CLAIM.name]) {
    await site.api.create(AERO_CLAIMS, { metadata: { ...CLAIM, name }, spec: {} });
    await site.reaches(AERO_CLAIMS, { ...CLAIM, name }, "Available");
  }
  await site.api.delete(AERO_CLAIMS, { ...CLAIM, name: "earlier" });
  await site.goes(AERO_CLAIMS, { ...CLAIM, name: "earlier" });
  await eventually(async () => {
    original = await state();
    assert.deepEqual(original.links[0].prefixes, [spec.cidr, "10.50.0.0/16"]);
    assert.deepEqual(original.peer, [remote.publicKeys, admission, acceptPrefixes]);
  });
  await page.follow("Back up");
});

test("restored before the operator starts, it gives the same cluster", async () => {
  await wipe();
  await page.follow("Restore", /create namespace|helm install|wait aerolink/);
  operator = await site.startOperator();
  await isRestored();
});

test("restored over a fresh install, it gives the same cluster, and the displaced key is kept", async () => {
  await wipe();
  operator = await site.startOperator();
  for (const name of ["default-ipv4", "default-ipv6"]) await site.reaches(AERO_PREFIXES, name, "Ready");
  const { data } = await site.api.get(SECRETS, SECRET);
  const [name, key] = Object.entries(data).find(([entry]) => !entry.endsWith(".json"));
  await page
    .follow("Restore over an install")
    .catch(({ stderr }) => assert.match(stderr, /"default-ipv6" is invalid/));
  await isRestored();
  await page.follow("Restore over an install");
  assert.equal((await site.api.get(SECRETS, SECRET)).data[`${name}.unused`], key);
  await isRestored();
});

test("a range that is removed from under a pod is routed until that pod has gone, and nodes then leave it too", async () => {
  await site.addPrefix("removed", "default", "10.60.0.0/16");
  const ranges = async () => (await site.api.get(AERO_LINKS, "default")).status.prefixes;
  await eventually(async () => assert.ok((await ranges()).includes("10.60.0.0/16")));
  const podLease = await site.addLease("default", "10.60.0.1/32", "n1", await site.addPod("inside", "n1"));
  const nodeLease = await site.addLease("default", "10.60.0.2/32", "n1");
  await site.api.delete(AERO_PREFIXES, "removed");
  await site.reaches(AERO_PREFIXES, "removed", "Terminating", /default\/inside/);
  await site.api.patch(AERO_PREFIXES, "removed", { metadata: { finalizers: null } });
  // The status for this generation was planned after the prefix had gone.
  await site.api.patch(AERO_LINKS, "default", { spec: { mtu: 1400 } });
  assert.ok(
    (await site.reaches(AERO_LINKS, "default", "ServersNotReady")).status.prefixes.includes("10.60.0.0/16"),
  );
  await site.api.delete(AERO_LEASES, podLease);
  await site.goes(AERO_LEASES, nodeLease);
  assert.deepEqual(await ranges(), original.links[0].prefixes);
});

test("an encrypted link that is restored over a plain one is never carried in the clear, and keeps its own defaults", async () => {
  const record = recordOf(await site.api.get(SECRETS, SECRET), "storage");
  const [identity, defaults] = ["c".repeat(32), { mtu: 1500, encapsulation: "aero" }];
  const spec = { ...record.spec, encryption: "wireguard" };
  await site.api.patch(SECRETS, SECRET, {
    data: recordEntry("storage", { ...record, identity, defaults, spec }),
  });
  await eventually(async () =>
    assert.equal((await site.api.get(AERO_LINKS, "storage")).status.identity, identity),
  );
  await site.api.patch(AERO_LINKS, "storage", { spec: { encryption: "wireguard" } });
  // No Server runs here, so a switch in stages would stay at Preparing for minutes.
  const { status } = await site.reaches(AERO_LINKS, "storage", "Encrypted", /./, "Encrypted");
  assert.deepEqual(status.defaults, defaults);
});
