import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, before, test } from "node:test";
import { pino } from "pino";
import {
  AERO_CLAIMS,
  AERO_DOCUMENTS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PEERS,
  AERO_PREFIXES,
  NAMESPACES,
  PODS,
} from "../../../../api/kinds.ts";
import { ANNOTATIONS, leaseName } from "../../../../api/names.ts";
import { LeaseDatabase } from "../../../../ipam/database.ts";
import { ApiClient } from "../../../../kube/client/client.ts";
import { inCluster } from "../../../../kube/client/connection.ts";
import { documentName } from "../../../../kube/resources/peering.ts";
import { RESERVE_POD } from "../../../../kube/resources/reserve.ts";
import { formatPrefix, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { ApiLeaseStore } from "../../../../server/leases/store.ts";
import { Installation, NAMESPACE } from "../../../support/cluster/installation.ts";
import { eventually } from "../../../support/eventually.ts";
import { addAnyPolicy } from "../../../support/fixtures/policies.ts";

const BOTH = [{ family: 4 }, { family: 6 }];
const NODES = { n1: "192.0.2.1", n2: "192.0.2.2" };
const FAR = { identity: "f".repeat(32), name: "far", range: "fd77::/40" };
const log = pino({ enabled: false });
const servers = [];
const revoked = [];
let cluster: Installation;
let api: ApiClient;
let identity: string;
let serial = 0;

before(async () => {
  cluster = await Installation.start();
  api = cluster.api;
  for (const [name, address] of Object.entries(NODES)) await cluster.addNode(name, address);
  await cluster.startOperator();
  await api.create(NAMESPACES, { metadata: { name: "other" } });
  await eventually(async () => {
    const prefixes = await api.list(AERO_PREFIXES);
    assert.equal(prefixes.length, 2);
    for (const { metadata } of prefixes)
      await cluster.reaches(AERO_PREFIXES, metadata.name, "Accepted", /./, "Accepted");
    identity = (await api.get(AERO_LINKS, "default")).status.identity;
  }, 60_000);
  const env = await cluster.server.envOf(NAMESPACE, "aerolink-server");
  for (const index of [0, 1]) {
    const own = new ApiClient(inCluster(env), { manager: "server" });
    const store = new ApiLeaseStore({ api: own, link: "default", log, onRevoked: (id) => revoked.push(id) });
    servers.push(Object.assign(store, { own }));
    store.configure({ identity: "link", clientPort: 8061, shard: { index, count: 2 } });
    await store.start();
  }
});

after(async () => {
  for (const store of servers) await store.stop().then(() => store.own.close());
  await cluster.stop();
});

async function addClaim(spec = {}, name = `claim${++serial}`) {
  await api.create(AERO_CLAIMS, { metadata: { namespace: "default", name }, spec });
  return { namespace: "default", name };
}

async function available(spec?) {
  const ref = await addClaim(spec);
  const { status } = await cluster.reaches(AERO_CLAIMS, ref, "Available");
  return { ...ref, prefixes: status.prefixes };
}

/** A pod that names a claim, as its node asks for it. */
async function podOf(
  claim,
  node = "n1",
  { namespace = "default", annotations = { [ANNOTATIONS.claim]: claim.name }, ...more } = {},
) {
  const { metadata } = await api.create(PODS, {
    metadata: { namespace, name: `pod${++serial}`, annotations, ...more },
    spec: { nodeName: node, terminationGracePeriodSeconds: 0, containers: [{ name: "main", image: "none" }] },
  });
  const pod = { namespace, name: metadata.name, uid: metadata.uid };
  const holder = { id: randomBytes(16).toString("hex"), pod, claim: claim.name };
  return { client: node, from: { address: parseAddress(NODES[node]), port: 8061 }, holder };
}

async function take(requester, server = servers[0]) {
  const answer = await server.allocate(requester, BOTH);
  assert.equal(answer.kind, "granted", answer.message);
  const { delegations } = answer;
  return {
    prefixes: delegations.map(({ prefix }) => formatPrefix(prefix)),
    generation: delegations[0].generation,
  };
}

function refused(answer, cause) {
  assert.equal(answer.kind, "refused", answer.message);
  assert.match(answer.message, cause);
}

const confirm = (requester, { prefixes }, server = servers[0]) =>
  server.confirm(requester, prefixes.map(parsePrefix));
const leaseOf = (text) => leaseName(parsePrefix(text));

test("a claim's prefixes follow the newest pod, and the one before cannot have them back", async () => {
  const claim = await available({ prefixLength: 56 });
  assert.deepEqual(
    claim.prefixes.map((text) => text.split("/")[1]),
    ["32", "56"],
  );
  const [first, second] = [await podOf(claim), await podOf(claim, "n2")];
  const before = await take(first);
  assert.deepEqual(await take(first, servers[1]), before);
  const moved = await take(second, servers[1]);
  assert.deepEqual([before.prefixes, moved.prefixes], [claim.prefixes, claim.prefixes]);
  assert.ok(moved.generation > before.generation);

  await eventually(() => assert.ok(revoked.includes(first.holder.id)));
  refused(await confirm(first, claim), /has moved to pod pod\d+ on node n2/);
  refused(await servers[0].allocate(first, BOTH), /cannot take it back/);
  await servers[0].release(first);
  assert.equal((await confirm(second, claim)).kind, "granted");
  await eventually(async () => {
    const { spec } = await api.get(AERO_LEASES, leaseOf(claim.prefixes[1]));
    assert.deepEqual([spec.client, spec.pod, spec.generation], ["n2", second.holder.pod, moved.generation]);
  });

  await servers[1].release(second);
  await cluster.reaches(AERO_CLAIMS, claim, "Available");
  assert.deepEqual((await take(await podOf(claim))).prefixes, claim.prefixes);
});

test("a claim's lease, restored after one that overlaps it, is still known to have come first", async () => {
  const { prefixes } = await available();
  const backup = await eventually(async () => {
    const lease = await api.get(AERO_LEASES, leaseOf(prefixes[0]));
    assert.ok(lease.metadata.annotations);
    return lease;
  });
  const restored = { ...backup, metadata: { ...backup.metadata, resourceVersion: "9", generation: 1 } };
  const loser = {
    metadata: { name: "loser", uid: "loser", resourceVersion: "8" },
    spec: { link: "default", prefix: "10.244.0.0/16", client: "n1", holder: "0".repeat(32), generation: 1 },
  };
  const watch = { values: () => [loser, restored], onChange: () => {} };
  const { leaseCache } = new LeaseDatabase({ api, link: "default", watch });
  assert.deepEqual(
    leaseCache.inactive().map(({ name }) => name),
    ["loser"],
  );
});

test("of pods that race at two Servers, the one with the highest generation is the only holder", async () => {
  const claim = await available();
  const pods = await Promise.all(["n1", "n2", "n1", "n2"].map((node) => podOf(claim, node)));
  const generations = (await Promise.all(pods.map((pod, i) => take(pod, servers[i % 2])))).map(
    (it) => it.generation,
  );
  assert.equal(new Set(generations).size, pods.length);
  const expected = generations.map((it) => (it === Math.max(...generations) ? "granted" : "refused"));
  for (const server of servers) {
    await eventually(async () => {
      const answers = await Promise.all(pods.map((pod) => confirm(pod, claim, server)));
      assert.deepEqual(
        answers.map(({ kind }) => kind),
        expected,
      );
    });
  }
});

test("only a pod of the namespace that names the claim gets it, and only through its own node", async () => {
  const claim = await available();
  const ask = (requester) => servers[0].allocate(requester, BOTH);
  refused(await ask(await podOf(claim, "n1", { namespace: "other" })), /no AeroClaim other\//);
  refused(await ask(await podOf(claim, "n1", { annotations: {} })), /does not name AeroClaim/);
  refused(
    await ask({ ...(await podOf(claim)), holder: (await podOf(claim, "n2")).holder }),
    /is not scheduled on node n1/,
  );

  const copy = { namespace: "other", name: claim.name };
  await api.create(AERO_CLAIMS, { metadata: copy, spec: { prefixes: claim.prefixes } });
  await cluster.reaches(AERO_CLAIMS, copy, "InUse");
  refused(await ask(await podOf(claim, "n1", { namespace: "other" })), /has no prefixes: .* is in use/);
  assert.equal((await api.get(AERO_CLAIMS, claim)).status.holder, undefined);
});

test("a prefix that is in use or outside the link gets a condition, and is taken once it is free", async () => {
  const outside = await addClaim({ prefixes: ["10.244.9.8/32", "2001:db8::/64"] });
  await cluster.reaches(AERO_CLAIMS, outside, "OutsideLink", /2001:db8::\/64 is outside/);
  assert.equal(await api.get(AERO_LEASES, leaseOf("10.244.9.8/32")), undefined);
  await cluster.reaches(AERO_CLAIMS, await addClaim({ link: "none" }), "NoLink", /AeroLink none/);

  const user = await cluster.addPod("user", "n1");
  await cluster.addLease("default", "10.244.7.1/32", "n1", user);
  const claim = await addClaim({ prefixes: ["10.244.7.0/30"] });
  await cluster.reaches(AERO_CLAIMS, claim, "InUse", /10.244.7.0\/30 is in use: see AeroLease /);
  await api.delete(PODS, user);
  assert.deepEqual((await cluster.reaches(AERO_CLAIMS, claim, "Available")).status.prefixes, [
    "10.244.7.0/30",
  ]);
});

test("a node's reserve gives way to a claim, and under the Server's own rights passes to a pod", async () => {
  const from = { address: parseAddress(NODES.n1), port: 8061 };
  const fill = async () => {
    const spare = { client: "n1", from, holder: { id: randomBytes(16).toString("hex"), pod: RESERVE_POD } };
    const { delegations } = await servers[0].allocate(spare, [{ family: 4 }]);
    return { spare, prefix: formatPrefix(delegations[0].prefix) };
  };
  const [recalled, taken] = [await fill(), await fill()];
  await available({ prefixes: [recalled.prefix] });
  await eventually(() => assert.ok(revoked.includes(recalled.spare.holder.id)));

  const { metadata } = await api.create(PODS, {
    metadata: { namespace: "default", name: "from-reserve" },
    spec: { nodeName: "n1", containers: [{ name: "main", image: "none" }] },
  });
  const pod = { namespace: "default", name: metadata.name, uid: metadata.uid };
  await servers[0].allocate({ ...taken.spare, holder: { ...taken.spare.holder, pod } }, [{ family: 4 }]);
  await eventually(async () => {
    const { spec, status } = await api.get(AERO_LEASES, leaseOf(taken.prefix));
    assert.deepEqual([spec.pod, status.observedGeneration], [pod, 2]);
  });
});

test("the API server refuses a claim that makes no sense, and any change of its prefixes", async () => {
  for (const [spec, cause] of [
    [{ prefixes: ["10.244.0.1/24"] }, /spec.prefixes/],
    [{ prefixes: ["fd00::/80"] }, /\/64 or shorter/],
    [{ prefixes: ["10.244.8.1/32", "10.244.8.2/32"] }, /one prefix of each family/],
    [{ home: "a", peers: ["b"] }, /only the home/],
    [{ home: "a", prefixLength: 56 }, /a length is for allocating/],
  ]) {
    await assert.rejects(addClaim(spec), cause);
  }
  const claim = await available();
  for (const spec of [{ prefixes: ["10.244.8.1/32"] }, { home: "a" }, { prefixLength: 60 }]) {
    await assert.rejects(api.patch(AERO_CLAIMS, claim, { spec }), /cannot be changed|immutable/i);
  }
});

test("a claim outlives a pod that is never released and a deleted lease, and is deleted after its holder", async () => {
  const claim = await available();
  const lost = await podOf(claim);
  await take(lost);
  await cluster.reaches(AERO_CLAIMS, claim, "Held");
  await api.delete(PODS, lost.holder.pod);
  await cluster.reaches(AERO_CLAIMS, claim, "Available");

  const next = await podOf(claim, "n2");
  await take(next);
  await api.delete(AERO_LEASES, leaseOf(claim.prefixes[0]));
  await eventually(async () =>
    assert.equal((await api.get(AERO_LEASES, leaseOf(claim.prefixes[0]))).spec.client, "n2"),
  );
  await api.delete(AERO_CLAIMS, claim);
  await cluster.reaches(AERO_CLAIMS, claim, "Terminating");
  assert.equal((await confirm(next, claim)).kind, "granted");
  refused(await servers[0].allocate(await podOf(claim), BOTH), /is being deleted/);
  await servers[0].release(next);
  await cluster.goes(AERO_CLAIMS, claim);
  for (const prefix of claim.prefixes) await cluster.goes(AERO_LEASES, leaseOf(prefix));
});

test("a template gives each replica of a StatefulSet a claim that the set owns", async () => {
  const owner = { apiVersion: "apps/v1", kind: "StatefulSet", name: "db", uid: "db-uid" };
  const annotations = { [ANNOTATIONS.claimTemplate]: "net", [ANNOTATIONS.ipv4PrefixLength]: "30" };
  const seen = new Set();
  for (const name of ["db-0", "db-1"]) {
    const ref = { namespace: "default", name: `net-${name}` };
    const pod = await podOf(ref, "n1", {
      name,
      annotations,
      ownerReferences: [{ ...owner, controller: true }],
    });
    const { metadata, status } = await cluster.reaches(AERO_CLAIMS, ref, "Available");
    assert.deepEqual(metadata.ownerReferences, [owner]);
    assert.match(status.prefixes[0], /\/30$/);
    for (const prefix of (await take(pod)).prefixes) seen.add(prefix);
  }
  assert.equal(seen.size, 4);
});

/** As the Relays leave things when a peer has connected before and is down now. */
async function peerIsDown() {
  if (await api.get(AERO_PEERS, FAR.name)) return;
  const publicKeys = [`ed25519:${randomBytes(32).toString("base64")}`];
  await api.create(AERO_PEERS, {
    metadata: { name: FAR.name },
    spec: { publicKeys, acceptPrefixes: [FAR.range] },
  });
  const { range, ...names } = FAR;
  const remote = {
    ...names,
    publicKeys,
    port: 8060,
    encryption: "none",
    relays: [],
    prefixes: [range],
    beyond: [],
    acceptedPrefixes: [],
  };
  await api.patch(AERO_PEERS, FAR.name, { status: { remote } }, "status");
}

async function peerReports({ namespace, name }, content) {
  const key = `${namespace}/${name}`;
  const metadata = { name: documentName("default", "claims", key, FAR.identity) };
  const origin = { identity: FAR.identity, name: FAR.name, peer: FAR.name };
  const spec = { topic: "claims", key, origin, content: JSON.stringify({ namespace, name, ...content }) };
  if (await api.get(AERO_DOCUMENTS, metadata)) return api.patch(AERO_DOCUMENTS, metadata, { spec });
  await api.create(AERO_DOCUMENTS, { metadata, spec });
  await cluster.reaches(AERO_DOCUMENTS, metadata, "Unreachable");
  await api.patch(AERO_DOCUMENTS, metadata, { status: { prefixes: [FAR.range] } }, "status");
}

const ownReport = ({ name }) => documentName("default", "claims", `default/${name}`);
const weReport = (claim, expected) =>
  eventually(async () =>
    assert.partialDeepStrictEqual(
      JSON.parse((await api.get(AERO_DOCUMENTS, ownReport(claim))).spec.content),
      expected,
    ),
  );

test("a home gives way to a later move in a cluster that it names, and to no other", async () => {
  await peerIsDown();
  const claim = await available();
  const pod = await podOf(claim);
  const { generation } = await take(pod);
  await peerReports(claim, {
    home: identity,
    prefixes: claim.prefixes,
    generation: generation + 50,
    held: true,
  });
  await api.patch(AERO_CLAIMS, claim, { spec: { peers: ["typo"] } });
  await cluster.reaches(AERO_CLAIMS, claim, "Held", /No peered cluster is named typo/);

  await api.patch(AERO_CLAIMS, claim, { spec: { peers: [FAR.name] } });
  await cluster.reaches(AERO_CLAIMS, claim, "HeldByPeer", /cluster far/);
  await weReport(claim, { peers: [FAR.identity], prefixes: claim.prefixes, held: false });
  refused(await servers[0].allocate(pod, BOTH), /cannot take it back/);
  assert.ok((await take(await podOf(claim))).generation > generation + 50);
  await cluster.reaches(AERO_CLAIMS, claim, "Held");

  await api.patch(AERO_CLAIMS, claim, { spec: { peers: null } });
  await cluster.goes(AERO_DOCUMENTS, ownReport(claim));
});

test("a guest has what its home grants, also while that is down, and loses it with the grant", async () => {
  await peerIsDown();
  await cluster.reaches(AERO_CLAIMS, await addClaim({ home: "nowhere" }), "UnknownHome", /nowhere/);
  const claim = await addClaim({ home: FAR.name });
  await cluster.reaches(AERO_CLAIMS, claim, "NotGranted", /must list this cluster in spec.peers/);
  const offered = ["10.244.200.0/30", "fd77:0:0:5::/64"];
  const grant = { home: FAR.identity, prefixes: offered, peers: [identity], generation: 7, held: true };
  await peerReports(claim, grant);
  const { prefixes } = (await cluster.reaches(AERO_CLAIMS, claim, "HeldByPeer")).status;
  assert.equal(prefixes[1], offered[1]);
  assert.match(
    prefixes[0],
    /^10\.244\.(?!200)\d+\.\d+\/30$/,
    "the ranges overlap, so IPv4 is this cluster's",
  );

  const pod = await podOf(claim);
  const { generation } = await take(pod);
  await weReport(claim, { home: FAR.identity, prefixes: [offered[1]], generation, held: true });
  await peerReports(claim, { ...grant, peers: [] });
  await cluster.reaches(AERO_CLAIMS, claim, "NotGranted");
  await eventually(() => assert.ok(revoked.includes(pod.holder.id)));
  for (const prefix of prefixes) await cluster.goes(AERO_LEASES, leaseOf(prefix));
  await cluster.goes(AERO_DOCUMENTS, ownReport(claim));
});

test("claims that name a cluster by its clusterName go on after it has taken another", async () => {
  await peerIsDown();
  const rename = (name) => api.patch(AERO_PEERS, FAR.name, { status: { remote: { name } } }, "status");
  await rename("before");
  const guest = await addClaim({ home: "before" });
  await peerReports(guest, {
    home: FAR.identity,
    prefixes: ["fd77:0:0:6::/64"],
    peers: [identity],
    generation: 7,
    held: false,
  });
  await cluster.reaches(AERO_CLAIMS, guest, "Available");
  const pod = await podOf(guest);
  await take(pod);
  const home = await available({ peers: ["before", "after"] });
  await cluster.reaches(AERO_CLAIMS, home, "Available", /No peered cluster is named after$/);

  await rename("after");
  await cluster.reaches(AERO_CLAIMS, home, "Available", /gets it$/);
  await cluster.reaches(AERO_CLAIMS, await addClaim({ home: "before" }), "UnknownHome");
  await cluster.reaches(AERO_CLAIMS, guest, "Held");
  assert.ok(!revoked.includes(pod.holder.id));

  await api.patch(AERO_CLAIMS, home, { spec: { peers: [FAR.name] } });
  assert.equal((await cluster.reaches(AERO_CLAIMS, home, "Available")).status.namedClusters, undefined);
});

test("under a NetworkPolicy, a new claim waits for a prefix that a pod has just released", async (t) => {
  const removePolicy = await addAnyPolicy(t, api);
  const requester = await podOf({}, "n1", { annotations: {} });
  const { prefixes } = await take(requester);
  assert.equal((await servers[0].release(requester)).kind, "granted");
  const claim = await addClaim({ prefixes });
  await cluster.reaches(AERO_CLAIMS, claim, "Resting");
  await removePolicy();
  await cluster.reaches(AERO_CLAIMS, claim, "Available");
  assert.equal((await api.get(AERO_PREFIXES, "default-ipv6")).status.resting.length, 1);
});
