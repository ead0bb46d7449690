import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, before, test } from "node:test";
import { pino } from "pino";
import {
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_PREFIXES,
  NAMESPACES,
  PODS,
  SERVICE_ACCOUNTS,
} from "../../../api/kinds.ts";
import { leaseName } from "../../../api/names.ts";
import { NETWORK_POLICIES } from "../../../api/upstream/network-policy.ts";
import { LeaseDatabase } from "../../../ipam/database.ts";
import { claimOwner, REST_MS } from "../../../ipam/lease-cache.ts";
import { recallWithin } from "../../../ipam/recall.ts";
import { WatchCache } from "../../../kube/cache/watch-cache.ts";
import { ApiClient } from "../../../kube/client/client.ts";
import { inCluster } from "../../../kube/client/connection.ts";
import { isReserved, RESERVE_POD } from "../../../kube/resources/reserve.ts";
import { covers, formatPrefix, overlaps, parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { release } from "../../../operator/leases/release.ts";
import { MAX_RESERVED_HOLDERS } from "../../../server/leases/reserves.ts";
import { ApiLeaseStore } from "../../../server/leases/store.ts";
import { ApiServer } from "../../support/cluster/api-server.ts";
import { eventually } from "../../support/eventually.ts";
import { addAnyPolicy, policy } from "../../support/fixtures/policies.ts";

const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" });
const BOTH = [{ family: 4 }, { family: 6 }];
const ADDRESSES = { n1: "192.0.2.1", n2: "192.0.2.2" };
let cluster: ApiServer;
let serial = 0;

before(async () => {
  cluster = await ApiServer.start();
});
after(() => cluster.stop());

/** A link of its own with two nodes and two Servers. A pool is a CIDR, or an AeroPrefix's spec. */
async function link(t, ...pools) {
  const { admin } = cluster;
  const name = `link${++serial}`;
  for (const [index, pool] of pools.entries()) {
    const spec = { link: name, ...(typeof pool === "string" ? { cidr: pool } : pool) };
    const { metadata } = await admin.create(AERO_PREFIXES, { metadata: { name: `${name}-${index}` }, spec });
    const conditions = ["Ready", "Accepted"].map((type) => ({
      type,
      status: "True",
      reason: type,
      message: type,
      lastTransitionTime: metadata.creationTimestamp,
    }));
    await admin.patch(AERO_PREFIXES, metadata.name, { status: { conditions } }, "status");
  }
  const join = (node, address) =>
    admin.create(AERO_CLIENTS, {
      metadata: { name: `${node}.${name}` },
      spec: { link: name, node, addresses: [address] },
    });
  for (const [node, address] of Object.entries(ADDRESSES)) await join(node, address);

  async function server(index) {
    const api = new ApiClient(inCluster(cluster.env), { manager: "server" });
    const writes = ["create", "patch", "delete"].map((verb) => t.mock.method(api, verb).mock);
    // While `gate` is pending, the watches deliver nothing.
    const lag = { gate: undefined };
    const watch = api.watch.bind(api);
    const policiesListed = Promise.withResolvers();
    api.watch = async function* (...args) {
      if (args[0] === NETWORK_POLICIES) policiesListed.resolve();
      for await (const event of watch(...args)) {
        await lag.gate;
        yield event;
      }
    };
    const revoked = [];
    const store = new ApiLeaseStore({
      api,
      link: name,
      log,
      onRevoked: (_, prefix) => revoked.push(formatPrefix(prefix)),
    });
    t.after(() => store.stop().then(() => api.close()));
    store.configure({ identity: "link", clientPort: 8061, shard: { index, count: 2 } });
    await store.start();
    const freeze = () => {
      const { promise, resolve } = Promise.withResolvers();
      lag.gate = promise;
      t.signal.addEventListener("abort", resolve);
      return resolve;
    };
    return Object.assign(store, {
      api,
      revoked,
      // The store starts without them, and until then makes every pod wait for its record.
      policiesListed: policiesListed.promise,
      freeze,
      creates: writes[0],
      writes: () => writes.map((w) => w.callCount()),
    });
  }
  const leases = () => admin.list(AERO_LEASES, { fieldSelector: `spec.link=${name}` });
  const stored = async () => (await leases()).map(({ spec }) => spec.prefix).sort();
  const plant = (text, { client, holder }, onLink = name) =>
    admin.create(AERO_LEASES, {
      metadata: { name: leaseName(parsePrefix(text)) },
      spec: { link: onLink, prefix: text, client, holder: holder.id, pod: holder.pod, generation: 1 },
    });
  return { name, a: await server(0), b: await server(1), server, join, leases, stored, plant };
}

function node(client = "n1", address = ADDRESSES[client]) {
  return {
    client,
    from: { address: parseAddress(address), port: 8061 },
    holder: { id: randomBytes(16).toString("hex") },
  };
}

async function pod({ namespace = "default", annotations } = {}) {
  const { metadata } = await cluster.admin.create(PODS, {
    metadata: { namespace, name: `pod${++serial}`, annotations },
    spec: { nodeName: "n1", containers: [{ name: "main", image: "none" }] },
  });
  const requester = node();
  return {
    ...requester,
    holder: { ...requester.holder, pod: { namespace, name: metadata.name, uid: metadata.uid } },
  };
}

const pods = (count) => Promise.all(Array.from({ length: count }, () => pod()));

function granted(answer) {
  assert.equal(answer.kind, "granted", answer.message);
  return answer.delegations.map(({ prefix }) => prefix);
}

const texts = (answer) => granted(answer).map(formatPrefix);

function declined(answer, kind, cause) {
  assert.equal(answer.kind, kind, answer.message);
  assert.match(answer.message, cause);
}

function assertDisjoint(prefixes) {
  for (const [index, one] of prefixes.entries()) {
    assert.ok(
      !prefixes.slice(0, index).some((other) => overlaps(one, other)),
      `${formatPrefix(one)} overlaps`,
    );
  }
}

test("a holder gets the same leases from any Server, renews with no write, and releases them", async (t) => {
  const { a, b, stored } = await link(t, "10.1.0.0/16", "fd00:1::/40");
  const web = await pod();
  const answer = await a.allocate(web, BOTH);
  assert.deepEqual(texts(answer), ["10.1.0.1/32", "fd00:1::/64"]);
  assert.deepEqual(await b.confirm(web, granted(answer)), answer);
  assert.deepEqual(await b.allocate(web, BOTH), answer);
  assert.deepEqual(b.writes(), [0, 0, 0]);

  for (const server of [a, a, b]) assert.deepEqual(texts(await server.release(web)), []);
  assert.deepEqual(await stored(), []);
  await eventually(() => assert.deepEqual(b.revoked.toSorted(), texts(answer)));
  declined(await b.confirm(web, granted(answer)), "refused", /has been released/);
  assert.deepEqual(texts(await b.allocate(await pod(), BOTH)), ["10.1.0.2/32", "fd00:1:0:1::/64"]);
});

test("100 pods at once get disjoint, packed prefixes from two Servers, with few conflicts", async (t) => {
  const { a, b, stored } = await link(t, "10.2.0.0/16", "fd00:2::/40");
  const requesters = await pods(100);
  const answers = await Promise.all(requesters.map((one, n) => [a, b][n % 2].allocate(one, BOTH)));
  const prefixes = answers.flatMap(granted);
  assertDisjoint(prefixes);
  assert.deepEqual(await stored(), prefixes.map(formatPrefix).sort());
  const packed = ["10.2.0.0/24", "fd00:2::/56"].map(parsePrefix);
  assert.ok(prefixes.every((prefix) => packed.some((range) => covers(range, prefix))));
  const conflicts = a.creates.callCount() + b.creates.callCount() - 200;
  t.diagnostic(`${conflicts} conflicts`);
  assert.ok(conflicts < 50, `${conflicts} conflicts`);

  await Promise.all(requesters.flatMap((one) => [a, b].map((server) => server.release(one).then(granted))));
  assert.deepEqual(await stored(), []);
});

test("mixed lengths asked for at once do not overlap", async (t) => {
  const { a, b, stored } = await link(t, "10.3.0.0/16");
  const asks = Array.from({ length: 40 }, (_, n) =>
    [a, b][n % 2].allocate(node(), [{ family: 4, length: [32, 28, 30, 26, 32][n % 5] }]),
  );
  const prefixes = (await Promise.all(asks)).flatMap(granted);
  assertDisjoint(prefixes);
  assert.deepEqual(await stored(), prefixes.map(formatPrefix).sort());
});

test("one holder asked for at two Servers at once ends with one lease of each family", async (t) => {
  const { a, b, stored } = await link(t, "10.4.0.0/16", "fd00:4::/40");
  const asks = (await pods(20)).map((one) => Promise.all([a, b].map((server) => server.allocate(one, BOTH))));
  const pairs = await Promise.all(asks);
  for (const [fromA, fromB] of pairs) assert.deepEqual(fromA, fromB);
  const expected = pairs.flatMap(([answer]) => texts(answer)).sort();
  assert.deepEqual(await stored(), expected);
});

test("a Server whose watch is behind backs off from an earlier lease", async (t) => {
  const { a, b, stored } = await link(t, "10.5.0.0/24");
  const thaw = b.freeze();
  granted(await a.allocate(node(), BOTH));
  const answer = b.allocate(node(), [{ family: 4, length: 28 }]);
  await eventually(() => assert.ok(b.creates.callCount() > 0));
  await b.creates.calls[0].result;
  thaw();
  const [block] = texts(await answer);
  assert.deepEqual(await stored(), ["10.5.0.0/32", block]);
  assert.notEqual(block, "10.5.0.0/28");
});

test("a Server whose watch is behind neither repeats a generation nor grants a released lease", async (t) => {
  const { a, b, leases } = await link(t, "10.6.0.0/32");
  const holder = node();
  const first = await b.allocate(holder, BOTH);
  const thaw = b.freeze();
  await a.release(holder);
  const second = await a.allocate(holder, BOTH);
  await a.release(holder);
  const asked = b.allocate(holder, BOTH);
  setTimeout(thaw, 100);
  const [x, y, z] = [first, second, await asked].map((answer) => answer.delegations[0].generation);
  assert.ok(x < y && y < z, `${x}, ${y}, ${z}`);
  assert.deepEqual(
    (await leases()).map(({ spec }) => spec.generation),
    [z],
  );
});

test("a late release leaves the next holder of the same prefix alone", async (t) => {
  const { a, b, leases } = await link(t, "10.17.0.0/32");
  const [first, next] = [node(), node()];
  granted(await b.allocate(first, BOTH));
  const thaw = b.freeze();
  await a.release(first);
  granted(await a.allocate(next, BOTH));
  const before = await leases();
  const late = b.release(first);
  setTimeout(thaw, 100);
  granted(await late);
  assert.deepEqual(await leases(), before);
});

test("the lease of a loser that crashed is never confirmed, and is deleted", async (t) => {
  const { a, b, server, plant, stored } = await link(t, "10.7.0.0/24");
  await Promise.all([a.stop(), b.stop()]);
  const [winner, loser] = [node(), node()];
  await plant("10.7.0.5/32", winner);
  await plant("10.7.0.0/28", loser);
  const restarted = await server(0);
  declined(await restarted.confirm(loser, [parsePrefix("10.7.0.0/28")]), "refused", /AeroLease 10.7.0.5-32/);
  await eventually(async () => assert.deepEqual(await stored(), ["10.7.0.5/32"]));
  granted(await restarted.confirm(winner, [parsePrefix("10.7.0.5/32")]));
});

test("a lease that a tool has labelled, annotated or held still beats a later one", async (t) => {
  const { a, b, server, plant, stored } = await link(t, "10.71.0.0/24");
  await Promise.all([a.stop(), b.stop()]);
  const edits = [
    { labels: { team: "a" } },
    { annotations: { note: "b" } },
    { finalizers: ["example.com/c"] },
  ];
  for (const [index, metadata] of edits.entries()) {
    const first = await plant(`10.71.0.${16 * index + 1}/32`, node());
    await plant(`10.71.0.${16 * index}/28`, node());
    await cluster.admin.patch(AERO_LEASES, first.metadata.name, { metadata });
  }
  await server(0);
  await eventually(async () =>
    assert.deepEqual(await stored(), ["10.71.0.1/32", "10.71.0.17/32", "10.71.0.33/32"]),
  );
});

for (const isRestored of [false, true]) {
  test(`a moved claim's lease still beats a later one${isRestored ? ", also after a restore" : ""}`, async (t) => {
    const { admin } = cluster;
    const { a, b, name, server, plant, stored } = await link(t, "10.70.0.0/24");
    await Promise.all([a.stop(), b.stop()]);
    const [prefix, around] = isRestored
      ? ["10.70.0.21/32", "10.70.0.16/28"]
      : ["10.70.0.5/32", "10.70.0.0/28"];
    const metadata = { name: leaseName(parsePrefix(prefix)) };
    const claim = { namespace: "default", name: "db", uid: "1" };
    const spec = {
      link: name,
      prefix,
      client: "",
      holder: claimOwner(claim).holder.id,
      generation: 1,
      claim,
    };
    await admin.create(AERO_LEASES, { metadata, spec });
    await plant(around, node());
    const moved = await admin.patch(AERO_LEASES, metadata.name, { spec: { client: "n2", generation: 2 } });
    if (isRestored) {
      await admin.delete(AERO_LEASES, metadata.name);
      await admin.create(AERO_LEASES, { metadata, spec: moved.spec });
    }
    const restarted = await server(0);
    await eventually(async () => assert.equal((await stored()).length, 1));
    assert.deepEqual([await stored(), restarted.revoked], [[prefix], []]);
  });
}

test("a full pool is named, and the other family is not kept", async (t) => {
  const { name, a, b, stored } = await link(t, "10.8.0.0/30", "fd00:8::/40");
  const answers = await Promise.all(
    Array.from({ length: 8 }, (_, n) => [a, b][n % 2].allocate(node(), BOTH)),
  );
  const { granted: lucky, refused } = Object.groupBy(answers, ({ kind }) => kind);
  assert.deepEqual([lucky.length, refused.length], [4, 4]);
  for (const answer of refused)
    declined(answer, "refused", new RegExp(`AeroPrefix ${name}-0 \\(10.8.0.0/30\\) is full`));
  assert.deepEqual(await stored(), lucky.flatMap(texts).sort());
});

const RESTS =
  /is full: it has no free \/32 for now: a released address rests for 60 s while NetworkPolicies exist/;

test("under a NetworkPolicy a full pool's released address rests, at every Server and after a restart", async (t) => {
  const { a, b, server, leases } = await link(t, "10.80.0.0/31");
  const removePolicy = await addAnyPolicy(t, cluster.admin);
  const [released, collected] = [node(), node()];
  for (const holder of [released, collected]) granted(await a.allocate(holder, BOTH));
  granted(await a.release(released));
  await release(cluster.admin, (await leases())[0]);
  const restarted = await server(0);
  for (const store of [a, b, restarted])
    await eventually(async () => declined(await store.allocate(node(), BOTH), "refused", RESTS));
  assert.deepEqual(await leases(), []);

  await removePolicy();
  for (const store of [b, restarted]) granted(await store.allocate(node(), BOTH));
});

test("a rest ends after its time, at a Server that saw the release and at one that did not", async (t) => {
  const { a, server } = await link(t, "10.81.0.0/31");
  await addAnyPolicy(t, cluster.admin);
  const holders = [node(), node()];
  for (const holder of holders) granted(await a.allocate(holder, BOTH));
  await Promise.all(holders.map(async (holder) => granted(await a.release(holder))));
  const restarted = await server(1);
  const now = Date.now;
  let skippedMs = REST_MS - 20_000;
  t.mock.method(Date, "now", () => now() + skippedMs);
  for (const store of [a, restarted]) declined(await store.allocate(node(), BOTH), "refused", RESTS);
  skippedMs = REST_MS;
  granted(await restarted.allocate(node(), BOTH));
  await eventually(async () => granted(await a.allocate(node(), BOTH)));
});

test("a restarted Server delegates from the parts of a large pool where nothing rests", async (t) => {
  const { name, a, server } = await link(t, "10.82.0.0/16");
  const record = async () => (await cluster.admin.get(AERO_PREFIXES, `${name}-0`)).status.resting;
  const holders = [node(), node(), node()];
  for (const holder of holders) granted(await a.allocate(holder, BOTH));
  await a.release(holders[0]);
  assert.equal(await record(), undefined);
  await addAnyPolicy(t, cluster.admin);
  await a.release(holders[1]);
  const written = await record();
  await a.release(holders[2]);
  assert.deepEqual([await record(), written.map(({ cidr }) => cidr)], [written, ["10.82.0.0/24"]]);
  assert.deepEqual(texts(await (await server(0)).allocate(node(), BOTH)), ["10.82.1.0/32"]);
});

test("a Server whose watch is behind takes back an address that turns out to rest", async (t) => {
  const { a, b, plant, stored } = await link(t, "10.83.0.0/31");
  await a.stop();
  await addAnyPolicy(t, cluster.admin);
  const thaw = b.freeze();
  await release(cluster.admin, await plant("10.83.0.0/32", node()));
  const answer = b.allocate(node(), BOTH);
  await eventually(() => assert.equal(b.creates.callCount(), 1));
  thaw();
  assert.deepEqual([texts(await answer), await stored()], [["10.83.0.1/32"], ["10.83.0.1/32"]]);
});

test("a namespace's own pool does not spill into the shared one", async (t) => {
  await cluster.admin.create(NAMESPACES, { metadata: { name: "shop", labels: { tier: "gold" } } });
  const { a } = await link(t, "10.9.0.0/24", {
    cidr: "10.9.1.0/32",
    namespaceSelector: { matchLabels: { tier: "gold" } },
  });
  assert.deepEqual(texts(await a.allocate(await pod({ namespace: "shop" }), BOTH)), ["10.9.1.0/32"]);
  declined(await a.allocate(await pod({ namespace: "shop" }), BOTH), "refused", /10.9.1.0\/32\) is full/);
  assert.deepEqual(texts(await a.allocate(await pod(), BOTH)), ["10.9.0.0/32"]);
});

test("only a pod's own node, at its own address, is served", async (t) => {
  const { a, stored } = await link(t, "10.10.0.0/24");
  const web = await pod();
  const naming = (fields) => ({ ...web, holder: { ...web.holder, pod: { ...web.holder.pod, ...fields } } });
  const elsewhere = { ...web, from: node("n2").from };
  for (const [requester, cause] of [
    [node("n3", "192.0.2.3"), /node n3 has no AeroClient/],
    [elsewhere, /came from 192.0.2.2:8061, but AeroClient n1\..* is at 192.0.2.1/],
    [{ ...web, from: { ...web.from, port: 9 } }, /port 8061/],
    [{ ...elsewhere, client: "n2" }, /is not scheduled on node n2/],
    [naming({ uid: "other" }), /has been replaced/],
    [naming({ name: "absent" }), /default\/absent does not exist/],
    [naming({ namespace: ".." }), /is not a Kubernetes name/],
    [{ ...web, holder: { id: "x,spec.link=y" } }, /32 lower-case hex digits/],
  ]) {
    declined(await a.allocate(requester, BOTH), "refused", cause);
  }
  const prefixes = granted(await a.allocate(web, BOTH));
  declined(await a.confirm(elsewhere, prefixes), "unavailable", /came from/);
  declined(await a.release(elsewhere), "unavailable", /came from/);
  declined(await a.confirm(node("n2"), prefixes), "refused", /no longer leased/);
  await a.release({ ...elsewhere, client: "n2" });
  assert.deepEqual(await stored(), ["10.10.0.0/32"]);
});

test("a static pod is known by the uid that its kubelet gave it", async (t) => {
  const { a } = await link(t, "10.11.0.0/24");
  const mirror = await pod({ annotations: { "kubernetes.io/config.mirror": "abc123" } });
  mirror.holder.pod.uid = "abc123";
  assert.deepEqual(texts(await a.allocate(mirror, BOTH)), ["10.11.0.0/32"]);
});

test("a Client that the cache has not seen yet is looked up", async (t) => {
  const { a, join } = await link(t, "10.12.0.0/24");
  const thaw = a.freeze();
  await join("n3", "192.0.2.3");
  const answer = await a.release(node("n3", "192.0.2.3"));
  thaw();
  assert.deepEqual(texts(answer), []);
});

test("a lease left over from another link is passed by", async (t) => {
  const { a, plant } = await link(t, "10.13.0.0/31");
  await plant("10.13.0.0/32", node(), "former");
  assert.deepEqual(texts(await a.allocate(node(), BOTH)), ["10.13.0.1/32"]);
});

test("leases deleted under a running pod come back as they were; once the pod is gone they are revoked", async (t) => {
  const { name, a, b, leases } = await link(t, "10.14.0.0/24", "fd00:14::/40");
  const web = await pod();
  const answer = await a.allocate(web, BOTH);
  await b.confirm(web, granted(answer));
  const specs = async () => (await leases()).map(({ spec }) => spec);
  const original = await specs();
  const wipe = () =>
    cluster.kubectl(["delete", "aeroleases", "--wait=false", "-l", `aerolink.dev/link=${name}`]);
  for (let round = 0; round < 2; round++) {
    await wipe();
    await eventually(async () => assert.deepEqual(await specs(), original));
  }
  assert.deepEqual([a.revoked, b.revoked], [[], []]);

  await cluster.admin.patch(PODS, web.holder.pod, { status: { phase: "Succeeded" } }, "status");
  await wipe();
  for (const { revoked } of [a, b])
    await eventually(() => assert.deepEqual(revoked.toSorted(), texts(answer)));
  assert.deepEqual(await specs(), []);
});

test("a renewal restores a lease that vanished while no Server ran", async (t) => {
  const { a, stored } = await link(t, "10.15.0.0/24");
  assert.deepEqual(texts(await a.confirm(await pod(), [parsePrefix("10.15.0.7/32")])), ["10.15.0.7/32"]);
  declined(
    await a.confirm(await pod(), [parsePrefix("10.15.0.0/28")]),
    "refused",
    /10.15.0.7-32 is in its way/,
  );
  declined(await a.confirm(await pod(), [parsePrefix("10.99.0.1/32")]), "refused", /in no AeroPrefix/);
  assert.deepEqual(await stored(), ["10.15.0.7/32"]);
});

test("in an API outage renewals go on, nothing is refused, and work resumes afterwards", async (t) => {
  const { a } = await link(t, "10.16.0.0/24");
  const [old, fresh] = await pods(2);
  const answer = await a.allocate(old, BOTH);
  await cluster.outage(async () => {
    assert.deepEqual(await a.confirm(old, granted(answer)), answer);
    declined(await a.confirm(fresh, [parsePrefix("10.16.0.9/32")]), "unavailable", /./);
    declined(await a.allocate(fresh, BOTH), "unavailable", /./);
    declined(await a.release(old), "unavailable", /./);
  });
  await eventually(async () => assert.deepEqual(texts(await a.allocate(fresh, BOTH)), ["10.16.0.1/32"]));
  assert.deepEqual(a.revoked, []);
});

const spare = (client) => {
  const requester = node(client);
  return { ...requester, holder: { ...requester.holder, pod: RESERVE_POD } };
};
/** The reserved holder, as its node names it when that pod takes it. */
const takenBy = (reserved, { holder }) => ({ ...reserved, holder: { ...reserved.holder, pod: holder.pod } });
const podNames = async (leases) => (await leases()).map(({ spec }) => spec.pod?.name);

/** Makes the Servers' calls of these kinds fail, as a webhook with no endpoints does to writes. */
function block(servers, verbs = ["create", "patch", "delete"]) {
  const originals = servers.map(({ api }) => Object.fromEntries(verbs.map((verb) => [verb, api[verb]])));
  const failing = Object.fromEntries(verbs.map((verb) => [verb, () => Promise.reject(new Error("blocked"))]));
  for (const { api } of servers) Object.assign(api, failing);
  return () => servers.map(({ api }, index) => Object.assign(api, originals[index]));
}

test("a pod takes a reserve with no call to the API, and its record follows, also from a Server that starts later", async (t) => {
  const { a, b, server, leases } = await link(t, "10.60.0.0/16", "fd00:60::/40");
  await a.policiesListed;
  const [reserved, web, other] = [spare(), await pod(), await pod()];
  const answer = await a.allocate(reserved, BOTH);
  assert.deepEqual(await b.confirm(reserved, granted(answer)), answer);
  block([a, b], ["get", "list", "peek", "create", "patch", "delete"]);
  const user = takenBy(reserved, web);
  assert.deepEqual(await a.allocate(user, BOTH), answer);
  assert.deepEqual(granted(await a.allocate(user, BOTH.toReversed())), granted(answer).toReversed());
  assert.deepEqual(await b.confirm(user, granted(answer)), answer);
  declined(await a.allocate(takenBy(reserved, other), BOTH), "refused", /another pod's/);
  assert.deepEqual(await podNames(leases), ["unused", "unused"]);

  await Promise.all([a.stop(), b.stop()]);
  const c = await server(0);
  assert.deepEqual(await c.confirm(user, granted(answer)), answer);
  await eventually(async () => {
    for (const { metadata, spec, status } of await leases())
      assert.deepEqual([spec.pod, status.observedGeneration], [web.holder.pod, metadata.generation]);
  });
  declined(await c.confirm(takenBy(reserved, other), granted(answer)), "refused", /another pod's/);
  declined(await c.confirm(reserved, granted(answer)), "refused", /no longer be kept in reserve/);
  const [{ metadata }] = await leases();
  await assert.rejects(
    cluster.admin.patch(AERO_LEASES, metadata.name, { spec: { pod: other.holder.pod } }),
    /a lease cannot be changed/,
  );
  granted(await c.release(user));
  assert.deepEqual(await leases(), []);
});

test("a reserve serves only a pod that would get the same, and a node gains nothing by lying", async (t) => {
  await cluster.admin.create(NAMESPACES, { metadata: { name: "apart", labels: { apart: "yes" } } });
  await cluster.admin.create(SERVICE_ACCOUNTS, { metadata: { namespace: "apart", name: "default" } });
  const dedicated = { cidr: "10.62.0.0/16", namespaceSelector: { matchLabels: { apart: "yes" } } };
  const { a, leases } = await link(t, "10.61.0.0/16", dedicated);
  await a.policiesListed;
  const [reserved, web] = [spare(), await pod()];
  assert.deepEqual(texts(await a.allocate(reserved, BOTH)), ["10.61.0.1/32"]);
  const unsuited = /not what this pod would be given/;
  declined(await a.allocate(takenBy(reserved, await pod({ namespace: "apart" })), BOTH), "refused", unsuited);
  declined(await a.allocate(takenBy(reserved, web), [{ family: 4, length: 28 }]), "refused", unsuited);
  declined(await a.allocate(spare(), [{ family: 4, length: 20 }]), "refused", /usual size/);

  // The pod runs on n1.
  const liar = spare("n2");
  const prefixes = granted(await a.allocate(liar, BOTH));
  granted(await a.allocate(takenBy(liar, web), BOTH));
  await eventually(() => assert.deepEqual(a.revoked, prefixes.map(formatPrefix)));
  assert.equal(a.api.patch.mock.calls.filter((call) => call.arguments[2].spec).length, 0);
  declined(await a.confirm(takenBy(liar, web), prefixes), "refused", /not scheduled on node n2/);

  const greedy = Array.from({ length: MAX_RESERVED_HOLDERS + 2 }, () => a.allocate(spare("n2"), BOTH));
  const refusals = (await Promise.all(greedy)).filter(({ kind }) => kind === "refused");
  assert.match(refusals[0].message, /in reserve already/);
  assert.equal((await leases()).filter(({ spec }) => spec.client === "n2").length, MAX_RESERVED_HOLDERS);
});

test("a pod that a policy may name has its record before it starts", async (t) => {
  const { metadata } = await cluster.admin.create(
    NETWORK_POLICIES,
    policy("names-pods", { ingress: [{ from: [{ podSelector: {} }] }] }, "default"),
  );
  t.after(() => cluster.admin.delete(NETWORK_POLICIES, metadata));
  const { a, leases } = await link(t, "10.63.0.0/16");
  await a.policiesListed;
  const [reserved, web] = [spare(), await pod()];
  granted(await a.allocate(reserved, BOTH));
  const unblock = block([a]);
  const answer = a.allocate(takenBy(reserved, web), BOTH);
  setTimeout(unblock, 50);
  granted(await answer);
  assert.deepEqual(await podNames(leases), [web.holder.pod.name]);
});

test("reserves stop short of a full pool, and give way to pods with no rest", async (t) => {
  await addAnyPolicy(t, cluster.admin);
  const { a, b, leases } = await link(t, "10.64.0.0/25");
  const [first, second] = [spare("n2"), spare()];
  const held = [granted(await a.allocate(first, BOTH)), granted(await a.allocate(second, BOTH))];
  for (const length of [26, 27, 28, 29, 30, 31]) granted(await b.allocate(node(), [{ family: 4, length }]));
  declined(await b.allocate(spare(), BOTH), "refused", /no more than 64 IPv4 prefixes are free/);
  declined(await b.allocate(node(), [{ family: 4, length: 30 }]), "refused", /is full/);
  assert.equal((await leases()).filter(({ spec }) => isReserved(spec)).length, 2);

  const answers = await Promise.all((await pods(2)).map((one, n) => [a, b][n].allocate(one, BOTH)));
  assert.deepEqual(answers.flatMap(texts).sort(), held.flat().map(formatPrefix));
  declined(await a.confirm(first, held[0]), "refused", /no longer in reserve/);
  declined(await a.allocate(takenBy(second, await pod()), BOTH), "refused", /is full/);
});

/** Another process takes the prefix back, as the operator does for a claim that names it. */
async function recaller(t, link) {
  const watch = new WatchCache(cluster.admin, AERO_LEASES, { log });
  const database = new LeaseDatabase({ api: cluster.admin, link, watch, onEnded() {} });
  t.after(() => watch.stop());
  await watch.start();
  return (prefix) => recallWithin(database, prefix);
}

test("a recall spares a reserve that a pod has just taken, or takes meanwhile", async (t) => {
  const { a, leases } = await link(t, "10.67.0.0/16");
  await a.policiesListed;
  const [first, second, idle] = [spare(), spare(), spare()];
  const prefixes = [];
  for (const each of [first, second, idle]) prefixes.push(...granted(await a.allocate(each, BOTH)));
  const recall = await recaller(t, (await leases())[0].spec.link);
  const [early, late] = await pods(2);

  granted(await a.allocate(takenBy(first, early), BOTH));
  const recalls = Promise.all(prefixes.map(recall));
  granted(await a.allocate(takenBy(second, late), BOTH));
  await recalls;
  const names = [early, late].map(({ holder }) => holder.pod.name);
  assert.deepEqual((await podNames(leases)).sort(), names.sort());
  await eventually(() => assert.deepEqual(a.revoked, [formatPrefix(prefixes[2])]));
});

test("a reserve that an earlier operator collects has no second holder, and a pod that has taken one keeps it", async (t) => {
  const { a, leases } = await link(t, "10.65.0.0/16");
  await a.policiesListed;
  const [idle, busy, web] = [spare(), spare(), await pod()];
  const [lost, kept] = [granted(await a.allocate(idle, BOTH)), granted(await a.allocate(busy, BOTH))];
  const unblock = block([a]);
  granted(await a.allocate(takenBy(busy, web), BOTH));
  for (const lease of await leases()) await release(cluster.admin, lease);
  await eventually(() => assert.equal(a.revoked.length, 2));
  unblock();
  assert.deepEqual(granted(await a.confirm(takenBy(busy, web), kept)), kept);
  assert.deepEqual(await podNames(leases), [web.holder.pod.name]);
  assertDisjoint([...lost, ...kept, ...granted(await a.allocate(takenBy(idle, await pod()), BOTH))]);
});

test("under an earlier CRD, which lets no lease change, the record is a new lease", async (t) => {
  const { a, leases } = await link(t, "10.66.0.0/16");
  await a.policiesListed;
  const [reserved, web] = [spare(), await pod()];
  const answer = await a.allocate(reserved, BOTH);
  const { patch } = a.api;
  // No CRD allows this change, so the API server answers as under the earlier one.
  a.api.patch = (kind, name, body) => patch.call(a.api, kind, name, { ...body, spec: { client: "n2" } });
  assert.deepEqual(await a.allocate(takenBy(reserved, web), BOTH), answer);
  await eventually(async () => assert.deepEqual(await podNames(leases), [web.holder.pod.name]));
  assert.deepEqual([(await leases()).map(({ spec }) => spec.prefix), a.revoked], [texts(answer), []]);
});
