import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { LIMITS } from "../../../../cni/policy/compiler/budget.ts";
import { compile } from "../../../../cni/policy/compiler/compile.ts";
import { blockSpans } from "../../../../cni/policy/compiler/ranges.ts";
import { allows } from "../../../../cni/policy/compiler/verdict.ts";
import { layOut } from "../../../../cni/policy/table/layout.ts";
import { difference, replacement } from "../../../../cni/policy/table/script.ts";
import { familyOf, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { buildIp, parseIp } from "../../../../link/wire/ip/ip.ts";
import { buildUdp } from "../../../../link/wire/ip/udp.ts";
import { labelled, policy } from "../../../support/fixtures/policies.ts";
import { layoutAllows, specificationAllows } from "./reference.ts";

const vethOf = (index) => `aero${index.toString(16).padStart(11, "0")}`;

function pod(index, { local = true, namespace = "shop", labels = {}, ports = [] } = {}) {
  const prefixes = [`10.${index >> 8}.${index & 255}.0/28`, `fd00:${index}::/64`];
  return { index, veth: local ? vethOf(index) : undefined, namespace, labels, ports, prefixes };
}

/** A pod with no `labels` is one that the API does not have. */
function inputOf({ pods, policies, namespaces = { shop: {} } }) {
  const described = pods.map(({ index, veth, namespace, labels, ports, prefixes }) => ({
    veth,
    pod: { namespace, name: `pod${index}`, uid: `uid${index}` },
    facts: labels && { labels, ports },
    prefixes: prefixes.map(parsePrefix),
  }));
  return {
    policies,
    local: described.filter(({ veth }) => veth),
    remote: () => described.filter(({ veth }) => !veth),
    namespaceLabels: (name) => namespaces[name],
  };
}

const layoutOf = (world, limits?) => layOut(compile(inputOf(world), limits));
const end = (it) => ({ pod: it, address: `10.0.${it.index}.1` });
const reaches = (layout, from, to, port = 80) =>
  layoutAllows(layout, { from: end(from), to: end(to), protocol: "TCP", port });

const some = (item, maxLength) => fc.array(item, { maxLength });
const maybe = (item) => fc.option(item, { nil: undefined, freq: 3 });
const key = fc.constantFrom("app", "tier");
const value = fc.constantFrom("a", "b");
const labels = fc.dictionary(key, value, { maxKeys: 2 });
const namespace = fc.constantFrom("shop", "bank");
const protocol = fc.constantFrom("TCP", "TCP", "UDP", "SCTP");
const portNumber = fc.integer({ min: 80, max: 83 });
const expression = fc.oneof(
  fc.record({
    key,
    operator: fc.constantFrom("In", "NotIn"),
    values: fc.array(value, { minLength: 1, maxLength: 2 }),
  }),
  fc.record({ key, operator: fc.constantFrom("Exists", "DoesNotExist") }),
);
const selector = fc.oneof(
  fc.constant({}),
  fc.record({ matchLabels: labels, matchExpressions: some(expression, 1) }, { requiredKeys: [] }),
);
const cidr = fc.constantFrom(
  ...["0.0.0.0/0", "10.0.0.0/22", "10.0.1.0/24", "10.0.1.8/29", "10.0.2.1/32", "192.0.2.0/24"],
  ...["::/0", "fd00::/30", "fd00:1::/64", "fd00:1::/120", "fd00:2::1/128", "2001:db8::/32"],
);
const peers = some(
  fc.oneof(
    fc.record({ ipBlock: fc.record({ cidr, except: some(cidr, 3) }) }),
    fc.record({ podSelector: selector }),
    fc.record(
      { namespaceSelector: selector, podSelector: selector },
      { requiredKeys: ["namespaceSelector"] },
    ),
  ),
  3,
);
const portName = fc.constantFrom("web", "dns");
const ports = some(
  fc.oneof(
    fc.record({ protocol, port: fc.oneof(portNumber, portName) }, { requiredKeys: [] }),
    fc.record({ protocol, port: portNumber }).map((it) => ({ ...it, endPort: it.port + 1 })),
  ),
  3,
);
const spec = fc.record({
  podSelector: selector,
  policyTypes: fc.subarray(["Ingress", "Egress"], { minLength: 1 }),
  ingress: maybe(some(fc.record({ from: maybe(peers), ports: maybe(ports) }), 2)),
  egress: maybe(some(fc.record({ to: maybe(peers), ports: maybe(ports) }), 2)),
});
const namedPorts = fc.uniqueArray(fc.record({ name: portName, protocol, port: portNumber }), {
  selector: (it) => it.name,
  maxLength: 2,
});
const worlds = fc.record({
  namespaces: fc.record({ shop: labels, bank: labels }),
  pods: fc
    .array(fc.record({ namespace, labels, ports: namedPorts }), { minLength: 5, maxLength: 5 })
    .map((all) => all.map((it, index) => pod(index, { ...it, local: index < 3 }))),
  policies: fc
    .array(fc.tuple(spec, namespace), { minLength: 1, maxLength: 4 })
    .map((all) => all.map(([it, home], index) => policy(`p${index}`, it, home))),
});
/** Index 5 is no pod. A host of 9 or ffff lies in a pod's prefix, and outside the smaller blocks. */
const side = fc.record({ index: fc.nat(5), first: fc.boolean() });
const flows = fc.record({
  from: side,
  to: side,
  ipv6: fc.boolean(),
  protocol: fc.oneof({ arbitrary: protocol, weight: 6 }, fc.constant("ICMP")),
  port: portNumber,
});

/** The verdict of the agent itself, which judges multicast. */
function agentAllows(isolations, { from, to, port }) {
  const [source, destination] = [from, to].map(({ address }) => parseAddress(address));
  const header = {
    family: familyOf(source),
    source,
    destination,
    protocol: 17,
    hopLimit: 1,
    trafficClass: 0,
  };
  const udp = buildUdp(header, { sourcePort: 9, destinationPort: port, payload: Buffer.alloc(0) });
  const packet = parseIp(buildIp(header, udp));
  return isolations
    .filter(({ veth, direction }) => veth === (direction === "egress" ? from : to).pod?.veth)
    .every((isolation) => allows(isolation, packet));
}

test("the rules, and the agent's own verdicts, allow exactly what the Kubernetes semantics allow", () => {
  const verdicts = { true: 0, false: 0 };
  const property = fc.property(worlds, fc.array(flows, { minLength: 40, maxLength: 40 }), (world, drawn) => {
    const isolations = compile(inputOf(world));
    const layout = layOut(isolations);
    for (const { from, to, ipv6, ...service } of drawn) {
      const place = ({ index, first }) => {
        const inside = ipv6 ? `fd00:${index}::${first ? 1 : "ffff"}` : `10.0.${index}.${first ? 1 : 9}`;
        return { pod: world.pods[index], address: index < 5 ? inside : ipv6 ? "2001:db8::1" : "192.0.2.1" };
      };
      const flow = { from: place(from), to: place(to), ...service };
      const expected = specificationAllows(world, flow);
      for (const kind of ["first", "reply", "untracked"])
        assert.equal(layoutAllows(layout, flow, kind), expected, `${kind} ${JSON.stringify(flow)}`);
      if (flow.protocol === "UDP" && flow.from.pod !== flow.to.pod)
        assert.equal(agentAllows(isolations, flow), expected, JSON.stringify(flow));
      verdicts[expected]++;
    }
  });
  fc.assert(property, { seed: 4, numRuns: 500 });
  assert.ok(verdicts.true > 2000 && verdicts.false > 2000, JSON.stringify(verdicts));
});

test("no name, label or port name reaches the script", () => {
  const odd = 'zzz" accept; flush ruleset #\n';
  const ports = [{ name: odd, protocol: "TCP", port: 80 }];
  const pods = [pod(1, { namespace: odd, labels: { [odd]: odd }, ports })];
  const from = [labelled({ [odd]: odd }), { ipBlock: { cidr: odd } }];
  const ingress = [{ from, ports: [{ port: odd }, { protocol: odd }] }];
  const script = replacement(layoutOf({ pods, policies: [policy(odd, { ingress }, odd)] }));
  assert.match(script, /th dport 80 ip saddr/);
  assert.doesNotMatch(script, /zzz/);
});

test("a pod that no policy selects has no rules, and with none selected there is no table", () => {
  const policies = [policy("db", labelled({ app: "db" }))];
  assert.equal(layoutOf({ pods: [pod(1)], policies }).size, 0);
  const isolations = compile(inputOf({ pods: [pod(1), pod(2, { labels: { app: "db" } })], policies }));
  assert.deepEqual(
    isolations.map(({ veth, direction }) => [veth, direction]),
    [[vethOf(2), "ingress"]],
  );
});

test("a lease with no pod, and a pod with no namespace, match no selector", () => {
  const [server, known, orphan, early] = [
    pod(0),
    pod(1, { local: false }),
    { ...pod(2, { local: false }), labels: undefined },
    pod(3, { local: false, namespace: "new" }),
  ];
  const policies = [policy("all", { ingress: [{ from: [{ namespaceSelector: {} }] }] })];
  const layout = layoutOf({ pods: [server, known, orphan, early], policies });
  assert.deepEqual(
    [known, orphan, early].map((it) => reaches(layout, it, server)),
    [true, false, false],
  );
});

test("a local pod with unknown labels gets only what its namespace grants to every pod", () => {
  const [unknown, client] = [{ ...pod(0), labels: undefined }, pod(1)];
  const some = policy("some", { ...labelled({ app: "db" }), ingress: [{}] });
  const every = policy("every", { ingress: [{ ports: [{ port: 81 }] }] });
  assert.ok(!reaches(layoutOf({ pods: [unknown, client], policies: [some] }), client, unknown));
  const layout = layoutOf({ pods: [unknown, client], policies: [some, every] });
  assert.deepEqual(
    [80, 81].map((port) => reaches(layout, client, unknown, port)),
    [false, true],
  );
});

test("a kind of peer that we do not know allows nothing", () => {
  const pods = [pod(0), pod(1)];
  const policies = [policy("future", { ingress: [{ from: [{ serviceSelector: {} }] }] })];
  assert.ok(!reaches(layoutOf({ pods, policies }), pods[1], pods[0]));
});

test("CIDRs are read as older API servers read them", () => {
  for (const text of ["10.1.2.3/16", "010.001.0.0/16", "::ffff:10.1.0.0/112"]) {
    assert.deepEqual(blockSpans(text), blockSpans("10.1.0.0/16"), text);
  }
  for (const text of ["10.0.0.0/33", "10.0.0.0", "fe80::%eth0/64", ""]) {
    assert.deepEqual([blockSpans(text), blockSpans("0.0.0.0/0", [text])], [[], []], text);
  }
});

test("an IPv6 range that ends among the mapped addresses is still written as IPv6", () => {
  const ingress = [{ from: [{ ipBlock: { cidr: "::/0", except: ["::1:0:0:0/80"] } }] }];
  const script = replacement(layoutOf({ pods: [pod(1)], policies: [policy("edge", { ingress })] }));
  assert.match(script, /-0000:0000:0000:0000:0000:ffff:ffff:ffff,/);
});

for (const [limit, amount] of [
  ["rulesPerPod", 2],
  ["rulesPerNode", 4],
  ["rangesPerNode", 2],
]) {
  test(`a pod beyond ${limit} is closed, and no other`, () => {
    const pods = [pod(0, { labels: { app: "big" } }), pod(1, { labels: { app: "small" } }), pod(2)];
    const rules = (count) =>
      Array.from({ length: count }, (_, i) => ({ from: [{ ipBlock: { cidr: `10.0.0.0/${8 + i}` } }] }));
    const policies = [
      policy("big", { ...labelled({ app: "big" }), ingress: rules(5) }),
      policy("small", { ...labelled({ app: "small" }), ingress: rules(1) }),
    ];
    const isolations = compile(inputOf({ pods, policies }), { ...LIMITS, [limit]: amount });
    assert.match(isolations[0].fault, new RegExp(`more than ${amount} `));
    assert.deepEqual(
      [0, 1].map((to) => reaches(layOut(isolations), pods[2], pods[to])),
      [false, true],
    );
  });
}

test("110 pods under 1,000 policies share their chains and sets, and a new peer changes only the sets", () => {
  const local = Array.from({ length: 110 }, (_, i) => pod(i));
  const peer = (index) => pod(index, { local: false, labels: { app: "web" } });
  const policies = Array.from({ length: 1000 }, (_, i) =>
    policy(`p${i}`, { ingress: [{ from: [labelled({ app: "web" })], ports: [{ port: 1000 + i }] }] }),
  );
  const before = layoutOf({ pods: [...local, peer(200), peer(202)], policies });
  const count = (kind) => [...before.values()].filter((it) => it.kind === kind).length;
  assert.deepEqual([count("set"), count("chain")], [4 + 2, 6 + 110 + 1 + 1]);

  const after = layoutOf({ pods: [...local, peer(200), peer(202), peer(204)], policies });
  assert.deepEqual(difference(before, after).match(/^\w+ \w+/gm), [
    "flush set",
    "add element",
    "flush set",
    "add element",
  ]);
  assert.equal(difference(after, after), "");
});
