/** What the agent watches for policy, against a real API server. */
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { pino } from "pino";
import { AERO_LEASES, NAMESPACES, PODS } from "../../../../api/kinds.ts";
import { leaseName } from "../../../../api/names.ts";
import { NETWORK_POLICIES } from "../../../../api/upstream/network-policy.ts";
import { queryFor } from "../../../../cni/policy/source/label-query.ts";
import { MAX_WATCHES } from "../../../../cni/policy/source/scoped-cache.ts";
import { WatchedPolicies } from "../../../../cni/policy/source/source.ts";
import { matchesSelector } from "../../../../kube/resources/selectors.ts";
import { formatPrefix, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { ApiServer, eventually } from "../../../support/cluster/api-server.ts";
import { labelled, policy } from "../../../support/fixtures/policies.ts";

let server: ApiServer;
let serial = 0;

before(async () => {
  server = await ApiServer.start();
});
after(() => server.stop());

/** The source of a node of its own. `watched` describes its open watches, and `received` names what they brought. */
function startSource(t) {
  const node = `node${++serial}`;
  const open = new Set();
  const received = [];
  const api = {
    get: (...args) => server.admin.get(...args),
    peek: (...args) => server.admin.peek(...args),
    async *pages(...args) {
      for await (const page of server.admin.pages(...args)) {
        received.push(...page.items.map(({ metadata }) => metadata.name));
        yield page;
      }
    },
    async *watch(kind, options) {
      const { namespace, labelSelector, fieldSelector = "" } = options;
      const where = namespace ?? /(?:pod.namespace|nodeName)=([^,]+)/.exec(fieldSelector)?.[1] ?? "*";
      const watch = {
        text: [kind.plural, where === node ? "here" : where, labelSelector ?? []].flat().join(" "),
      };
      open.add(watch);
      try {
        for await (const event of server.admin.watch(kind, options)) {
          if (event.type !== "BOOKMARK") received.push(event.object.metadata.name);
          yield event;
        }
      } finally {
        open.delete(watch);
      }
    },
  };
  const source = new WatchedPolicies({ api, node, log: pino({ level: "silent" }) });
  source.start();
  t.after(() => source.stop());
  const watched = () => Array.from(open, ({ text }) => text).sort();
  return {
    source,
    node,
    received,
    watches: (...expected) => eventually(() => assert.deepEqual(watched(), expected.sort())),
    peers: () =>
      source
        .view()
        .remote()
        .flatMap(({ prefixes }) => prefixes.map(formatPrefix))
        .sort(),
    localPod: (namespace, labels?) => createPod("local", { namespace, labels }, { nodeName: node }),
  };
}

const createNamespace = (name, labels?) => server.admin.create(NAMESPACES, { metadata: { name, labels } });
const createPolicy = (...args) => server.admin.create(NETWORK_POLICIES, policy(...args));

async function createPod(name, metadata = {}, spec = {}) {
  const pod = await server.admin.create(PODS, {
    metadata: { name, namespace: "default", ...metadata },
    spec: { nodeName: "n2", containers: [{ name: "main", image: "none" }], ...spec },
  });
  return { namespace: pod.metadata.namespace, name, uid: pod.metadata.uid };
}

function createLease(prefix, pod, client = "n2") {
  const spec = { link: "default", prefix, client, holder: "0".repeat(32), generation: 1, pod };
  return server.admin.create(AERO_LEASES, { metadata: { name: leaseName(parsePrefix(prefix)) }, spec });
}

async function createPeer(namespace, name, labels, prefix) {
  const pod = await createPod(name, { namespace, labels });
  await createLease(prefix, pod);
  return pod;
}

test("an agent hears only of what the policies of its own pods name", async (t) => {
  const { source, watches, peers, received, localPod } = startSource(t);
  await Promise.all([
    createNamespace("shop"),
    createNamespace("bank"),
    createNamespace("ops", { team: "ops" }),
  ]);
  await createPeer("shop", "web", { app: "web" }, "10.1.0.1/32");
  await createPeer("ops", "probe", { app: "probe" }, "10.1.0.2/32");
  await createPod("unnamed", { namespace: "shop", labels: { app: "other" } });
  await createPeer("bank", "unnamed", { app: "web" }, "10.1.0.3/32");
  await createPolicy("unnamed", { ingress: [{ from: [{ namespaceSelector: {} }] }] }, "bank");
  await watches("pods here");

  const db = await localPod("shop", { app: "db" });
  await createPolicy("deny", { policyTypes: ["Ingress", "Egress"] });
  await createPolicy("others", {
    ...labelled({ app: "web" }),
    ingress: [{ from: [{ namespaceSelector: {} }] }],
  });
  await eventually(() => assert.equal(source.view().policies.length, 2));
  await watches("pods here", "networkpolicies shop");

  const from = [labelled({ app: "web" }), { namespaceSelector: { matchLabels: { team: "ops" } } }];
  await createPolicy("db", { ...labelled({ app: "db" }), ingress: [{ from }] });
  await eventually(() => assert.deepEqual(peers(), ["10.1.0.1/32", "10.1.0.2/32"]));
  await watches(
    ...["pods here", "networkpolicies shop", "namespaces * team in (ops)"],
    ...["pods shop app in (web)", "aeroleases shop", "pods ops", "aeroleases ops"],
  );
  for (const name of ["unnamed", "bank", leaseName(parsePrefix("10.1.0.3/32"))])
    assert.ok(!received.includes(name), name);

  // A pod that is deleted by force keeps its labels and its peers until its interface goes.
  source.follow([db]);
  source.view();
  await server.kubectl(["delete", "pod", "-n", "shop", "local", "--force"]);
  await createPeer("shop", "web2", { app: "web" }, "10.1.0.4/32");
  await eventually(() => assert.equal(peers().length, 3));
  assert.deepEqual(source.view().factsOf(db).labels, { app: "db" });
  source.follow([]);
  await watches("pods here");
});

test("past the limit of watches one is shared, and only what policies name is kept", async (t) => {
  const { source, watches, peers, localPod } = startSource(t);
  const names = Array.from({ length: MAX_WATCHES + 1 }, (_, index) => `many${index}`);
  await Promise.all(names.map((name) => createNamespace(name, { group: "many" })));
  await createNamespace("hub");
  await localPod("hub");
  await createPeer("many0", "early", {}, "10.2.0.1/32");
  await createPolicy(
    "hub",
    { ingress: [{ from: [{ namespaceSelector: { matchLabels: { group: "many" } } }] }] },
    "hub",
  );
  const own = ["pods here", "networkpolicies hub"];
  await watches(...own, "namespaces * group in (many)", "pods *", "aeroleases *");
  await createPeer("hub", "unnamed", {}, "10.2.0.2/32");
  await createPeer("many1", "late", {}, "10.2.0.3/32");
  await eventually(() => assert.deepEqual(peers(), ["10.2.0.1/32", "10.2.0.3/32"]));
  // Peers show as they are listed, but the policy that names them is in force only once all have been.
  await eventually(() => assert.ok(source.view().complete));

  const namespaceSelector = { matchLabels: { "kubernetes.io/metadata.name": "many1" } };
  const seen = [];
  source.onChange(() => setImmediate(() => source.view() && seen.push(peers().includes("10.2.0.3/32"))));
  await server.admin.patch(
    NETWORK_POLICIES,
    { namespace: "hub", name: "hub" },
    { spec: { ingress: [{ from: [{ namespaceSelector }] }] } },
  );
  await watches(
    ...own,
    "namespaces * kubernetes.io/metadata.name in (many1)",
    "pods many1",
    "aeroleases many1",
  );
  assert.deepEqual(peers(), ["10.2.0.3/32"]);
  assert.deepEqual([...new Set(seen)], [true]);
});

test("the API server takes every query, and leaves out nothing that the selectors match", async () => {
  await createNamespace("queries");
  const pods = [{}, { a: "x" }, { a: "" }, { a: "in", in: "x" }, { a: "y", "example.com/b": "x" }];
  await Promise.all(pods.map((labels, index) => createPod(`p${index}`, { namespace: "queries", labels })));
  const one = (key, operator, ...values) => ({ matchExpressions: [{ key, operator, values }] });
  const exact = [
    [{ matchLabels: { a: "y", "example.com/b": "x" } }],
    [one("a", "In", "x"), one("a", "In", "y", "z")],
    [one("a", "NotIn", "x", "y"), one("a", "NotIn", "x")],
    [one("a", "Exists")],
    [one("a", "DoesNotExist")],
  ];
  const wider = [
    [one("a", "In", "x"), one("example.com/b", "In", "x")],
    [one("a", "NotIn", "x"), one("a", "NotIn", "y")],
    [one("a", "In", "", "x")],
    [one("a", "In", "in")],
    [one("in", "Exists")],
    [one("a", "In", "x", "no label, (this)")],
    [one("a", "In", "x", ...Array.from({ length: 5000 }, (_, index) => `value${index}`))],
  ];
  for (const selectors of [...exact, ...wider]) {
    const labelSelector = queryFor(selectors);
    const listed = await server.admin.list(PODS, { namespace: "queries", labelSelector });
    const matches = (labels) => selectors.some((selector) => matchesSelector(labels, selector));
    const matching = pods.filter(matches).length;
    assert.equal(listed.filter(({ metadata }) => matches(metadata.labels)).length, matching, labelSelector);
    if (exact.includes(selectors)) assert.equal(listed.length, matching, labelSelector);
  }
});

test("a peer's addresses are the leases with its uid, whatever its annotation says", async (t) => {
  const { source, node, localPod } = startSource(t);
  await localPod("default");
  await createPolicy("web", { ingress: [{ from: [labelled({ app: "web" })] }] }, "default");
  const container = (name, containerPort, more = {}) => ({
    name,
    image: "none",
    ports: [{ name, containerPort }],
    ...more,
  });
  const pod = await createPod(
    "web",
    { labels: { app: "web" }, annotations: { "aerolink.dev/prefixes": "10.0.0.0/8" } },
    {
      containers: [container("main", 80)],
      initContainers: [container("once", 81), container("sidecar", 82, { restartPolicy: "Always" })],
    },
  );
  await createLease("10.244.0.1/32", pod, node);
  await createLease("10.244.0.2/32", undefined);
  await createLease("10.244.0.3/32", { ...pod, uid: "of-an-earlier-pod" });
  await createLease("fd00:1::/64", pod);
  const ports = [
    { name: "main", protocol: "TCP", port: 80 },
    { name: "sidecar", protocol: "TCP", port: 82 },
  ];
  await eventually(() =>
    assert.deepEqual(
      source
        .view()
        .remote()
        .map(({ prefixes, facts }) => [prefixes, facts.labels, facts.ports]),
      [[[parsePrefix("fd00:1::/64")], { app: "web" }, ports]],
    ),
  );
});

test("of a peer's updates, only a change of labels is news", async (t) => {
  const { source, localPod } = startSource(t);
  await createNamespace("news");
  await localPod("news");
  const pod = await createPeer("news", "quiet", {}, "10.3.0.1/32");
  await createPolicy("all", { ingress: [{ from: [{ podSelector: {} }] }] }, "news");
  const labels = () => source.view().remote()[0].facts.labels;
  await eventually(() => assert.deepEqual(labels(), {}));
  let changes = 0;
  source.onChange(() => changes++);
  await server.admin.patch(PODS, pod, { metadata: { annotations: { note: "1" } } });
  await server.admin.patch(PODS, pod, { status: { phase: "Running" } }, "status");
  await server.admin.patch(PODS, pod, { metadata: { labels: { app: "loud" } } });
  await eventually(() => assert.deepEqual(labels(), { app: "loud" }));
  assert.equal(changes, 1);
});
