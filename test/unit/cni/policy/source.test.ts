/** The rules from what an agent follows, held against those from the whole cluster, while the cluster changes. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as tick } from "node:timers/promises";
import fc from "fast-check";
import { pino } from "pino";
import { AERO_LEASES, NAMESPACES, PODS } from "../../../../api/kinds.ts";
import { NETWORK_POLICIES } from "../../../../api/upstream/network-policy.ts";
import { compile } from "../../../../cni/policy/compiler/compile.ts";
import { allowancesBetween } from "../../../../cni/policy/compiler/verdict.ts";
import { POD_READER } from "../../../../cni/policy/source/readers.ts";
import { ScopeStore } from "../../../../cni/policy/source/scope.ts";
import { WatchedPolicies } from "../../../../cni/policy/source/source.ts";
import { parsePrefix } from "../../../../link/wire/ip/address.ts";
import { labelled, policy } from "../../../support/fixtures/policies.ts";
import { SlowApi } from "./slow-api.ts";

const SPACES = ["shop", "bank", "ops"];
/** The first two run on the agent's node. */
const PODS_BY_INDEX = Array.from({ length: 8 }, (_, index) => ({
  namespace: SPACES[index % 3],
  name: `pod${Math.floor(index / 3)}`,
  uid: `uid${index}`,
}));
const LOCAL = PODS_BY_INDEX.slice(0, 2);
const prefixOf = (index) => `10.0.${index}.0/28`;
const ADDRESSES = PODS_BY_INDEX.map((_, index) => parsePrefix(prefixOf(index)).address + 9n);
const log = pino({ level: "silent" });

const WRITES = {
  namespace: (api, { index, labels }) =>
    api.put(NAMESPACES, { metadata: { name: SPACES[index % 3], labels } }),
  pod(api, { index, labels }) {
    const ports = index % 2 ? [{ name: "web", containerPort: 80 + (index % 3) }] : [];
    const spec = { nodeName: index < 2 ? "here" : "there", hostNetwork: false, containers: [{ ports }] };
    api.put(PODS, { metadata: { ...PODS_BY_INDEX[index], labels }, spec });
  },
  lease(api, { index }) {
    const spec = { prefix: prefixOf(index), client: index < 2 ? "here" : "there", pod: PODS_BY_INDEX[index] };
    api.put(AERO_LEASES, { metadata: { name: `lease${index}` }, spec });
  },
  policy: (api, { index, spec }) =>
    api.put(NETWORK_POLICIES, policy(`p${index % 4}`, spec, SPACES[index % 2])),
  deletePod: (api, { index }) => index >= 2 && api.remove(PODS, PODS_BY_INDEX[index]),
  deleteLease: (api, { index }) => api.remove(AERO_LEASES, `lease${index}`),
  deletePolicy: (api, { index }) =>
    api.remove(NETWORK_POLICIES, policy(`p${index % 4}`, {}, SPACES[index % 2]).metadata),
};

/** For each local pod, direction, other pod and port, whether a TCP flow may open. */
function verdictsOf(view) {
  const local = LOCAL.map((pod, index) => ({
    veth: pod.uid,
    pod,
    facts: view.factsOf(pod),
    prefixes: [parsePrefix(prefixOf(index))],
  }));
  const isolations = compile({ ...view, local });
  return LOCAL.flatMap(({ uid }, index) =>
    ["ingress", "egress"].flatMap((direction) => {
      const isolation = isolations.find((it) => it.veth === uid && it.direction === direction);
      return ADDRESSES.flatMap((other) => {
        const [source, destination] =
          direction === "ingress" ? [other, ADDRESSES[index]] : [ADDRESSES[index], other];
        const allowed = isolation ? [...allowancesBetween(isolation, { source, destination })] : [{}];
        return [80n, 81n, 82n].map((port) =>
          allowed.some(({ ports }) => !ports || ports.some(([first, last]) => first <= port && port <= last)),
        );
      });
    }),
  );
}

function truthOf(api) {
  const pods = api.all(PODS).map(POD_READER.read);
  const factsOf = ({ uid }) => pods.find((pod) => pod.uid === uid);
  const leases = api.all(AERO_LEASES).filter(({ spec }) => spec.client !== "here");
  return verdictsOf({
    policies: api.all(NETWORK_POLICIES),
    factsOf,
    namespaceLabels: (name) =>
      api.all(NAMESPACES).find(({ metadata }) => metadata.name === name).metadata.labels,
    remote: () =>
      leases.map(({ spec }) => ({
        pod: spec.pod,
        facts: factsOf(spec.pod),
        prefixes: [parsePrefix(spec.prefix)],
      })),
  });
}

/** Starts an agent's source. `settle` lets all answers arrive, and calls `check` with each set of verdicts on the way. */
function follow(api, maxWatches?) {
  const source = new WatchedPolicies({ api, node: "here", log, maxWatches });
  let changed = false;
  source.onChange(() => (changed = true));
  source.follow(LOCAL);
  source.start();
  return {
    source,
    [Symbol.asyncDispose]: () => source.stop(),
    async settle(check = () => {}) {
      for (let quiet = 0; quiet < 3; quiet = api.inFlight > 0 ? 0 : quiet + 1) {
        await tick();
        const view = changed && source.view();
        changed = false;
        if (view) check(verdictsOf(view));
      }
      assert.ok(source.view().complete);
      assert.deepEqual(verdictsOf(source.view()), truthOf(api));
    },
  };
}

function populate(api, labelsOf) {
  for (const index of PODS_BY_INDEX.keys())
    for (const kind of ["namespace", "pod", "lease"]) WRITES[kind](api, { index, labels: labelsOf(index) });
}

const labelKey = fc.constantFrom("app", "tier");
const labelValue = fc.constantFrom("a", "b");
const labelSets = fc.dictionary(labelKey, labelValue, { minKeys: 1, maxKeys: 2, noNullPrototype: true });
const selectors = fc.oneof(
  fc.constant({}),
  {
    weight: 3,
    arbitrary: fc.tuple(labelKey, labelValue).map((pair) => ({ matchLabels: Object.fromEntries([pair]) })),
  },
  fc
    .tuple(labelKey, fc.constantFrom("In", "NotIn", "Exists", "DoesNotExist"), labelValue)
    .map(([key, operator, value]) => ({
      matchExpressions: [{ key, operator, values: operator.endsWith("In") ? [value] : undefined }],
    })),
);
const peerLists = fc.array(
  fc.oneof(
    {
      weight: 5,
      arbitrary: fc.record({ podSelector: selectors, namespaceSelector: selectors }, { requiredKeys: [] }),
    },
    fc.constant({ ipBlock: { cidr: "10.0.4.0/22" } }),
  ),
  { maxLength: 3 },
);
const specs = fc
  .tuple(
    fc.oneof(fc.constant({}), selectors),
    peerLists,
    fc.subarray([{ port: "web" }, { port: 80 }]),
    fc.boolean(),
  )
  .map(([podSelector, peers, ports, inward]) =>
    inward
      ? { podSelector, ingress: [{ from: peers, ports }] }
      : { podSelector, policyTypes: ["Egress"], egress: [{ to: peers, ports }] },
  );
const writes = fc.record({
  kind: fc.constantFrom(...Object.keys(WRITES), "pod", "pod", "policy", "policy"),
  index: fc.nat(7),
  labels: labelSets,
  spec: specs,
});
const runs = fc.record({
  labels: fc.array(labelSets, { minLength: 8, maxLength: 8 }),
  policies: fc.array(specs, { minLength: 4, maxLength: 4 }),
  steps: fc.array(writes, { minLength: 12, maxLength: 12 }),
  delays: fc.array(fc.nat(5), { minLength: 23, maxLength: 23 }),
  maxWatches: fc.constantFrom(1, 2, 32),
});

function apiFor({ labels, policies, delays }) {
  let turn = 0;
  const api = new SlowApi(() => delays[turn++ % delays.length]);
  populate(api, (index) => labels[index]);
  for (const [index, spec] of policies.entries()) WRITES.policy(api, { index, spec });
  return api;
}

test("through each change, every verdict is the old or the new one of an agent that sees the whole cluster", async () => {
  let flips = 0;
  const property = fc.asyncProperty(runs, async (run) => {
    const api = apiFor(run);
    await using agent = follow(api, run.maxWatches);
    await agent.settle((verdicts) => assert.deepEqual(verdicts, truthOf(api)));
    for (const step of run.steps) {
      const before = truthOf(api);
      WRITES[step.kind](api, step);
      const after = truthOf(api);
      flips += Number(String(before) !== String(after));
      await agent.settle((verdicts) => {
        assert.ok(
          verdicts.every((it, index) => it === before[index] || it === after[index]),
          JSON.stringify(step),
        );
      });
      // The watch of the node's own pods comes on top.
      for (const kind of [PODS, AERO_LEASES, NETWORK_POLICIES])
        assert.ok(api.watches.filter((it) => it === kind).length <= run.maxWatches + Number(kind === PODS));
    }
  });
  await fc.assert(property, { seed: 18, numRuns: 80 });
  assert.ok(flips > 150, `${flips} changes had an effect`);
});

test("changes that overtake lists and each other end in the whole cluster's verdicts", async () => {
  const property = fc.asyncProperty(runs, async (run) => {
    const api = apiFor(run);
    await using agent = follow(api, run.maxWatches);
    for (const [index, step] of [...run.steps, ...run.steps.toReversed()].entries()) {
      WRITES[step.kind](api, step);
      for (let left = run.delays[index] ?? 0; left > 0; left--) await tick();
    }
    await agent.settle();
  });
  await fc.assert(property, { seed: 19, numRuns: 150 });
});

const allowing = (...from) => ({ index: 0, spec: { ingress: [{ from }] } });
const anywhere = (labels) => ({ namespaceSelector: {}, ...labelled(labels) });

/** Holds back every list until the returned function is called. */
function holdLists(t, api) {
  const { promise, resolve } = Promise.withResolvers();
  const pages = api.pages.bind(api);
  t.mock.method(api, "pages", async function* (...args) {
    await promise;
    yield* pages(...args);
  });
  return resolve;
}

test("a peer that moves to a selector whose watch is behind stays allowed", async () => {
  // Each answer takes longer than the one before it.
  let delay = 0;
  const api = new SlowApi(() => delay++);
  populate(api, () => ({ app: "a" }));
  WRITES.policy(api, allowing(labelled({ app: "a" }), anywhere({ tier: "a" })));
  await using agent = follow(api);
  await agent.settle();
  const allowed = truthOf(api);
  WRITES.pod(api, { index: 3, labels: { tier: "a" } });
  await agent.settle((verdicts) => assert.deepEqual(verdicts, allowed));
});

test("a list that is older than a change does not undo it", async () => {
  const store = new ScopeStore({ key: "all" });
  const listed = Object.entries({
    gone: { version: 1, value: "old" },
    changed: { version: 3, value: "listed" },
  });
  await store.replace(async () => {
    store.update("changed", { version: 2, value: "older" });
    store.update("gone", { version: 5, value: undefined });
    store.update("added", { version: 6, value: "new" });
    return { version: 4, entries: new Map(listed) };
  });
  assert.deepEqual(
    Array.from(store.entries.values(), ({ value }) => value),
    ["listed", "new"],
  );
});

test("while a policy's peers are being listed, a new peer is allowed and a relabelled one stays so", async (t) => {
  const api = new SlowApi(() => 1);
  populate(api, () => ({ app: "a" }));
  WRITES.deletePod(api, { index: 3 });
  WRITES.policy(api, allowing(labelled({ app: "a" })));
  await using agent = follow(api);
  await agent.settle();
  const resolve = holdLists(t, api);
  WRITES.policy(api, { ...allowing(labelled({ app: "b" })), index: 2 });
  WRITES.pod(api, { index: 3, labels: { app: "a" } });
  WRITES.pod(api, { index: 6, labels: { app: "b" } });
  for (let ticks = 0; ticks < 40; ticks++) await tick();
  const view = agent.source.view();
  const seen = [
    view.complete,
    view.policies.length,
    view
      .remote()
      .map(({ pod }) => pod.uid)
      .sort(),
  ];
  resolve();
  assert.deepEqual(seen, [false, 1, ["uid3", "uid6"]]);
  await agent.settle();
});
