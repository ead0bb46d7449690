import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { judge } from "../../../cli/inspect/connectivity/run.ts";
import { nodeFindings } from "../../../cli/inspect/doctor/node-checks.ts";
import { judgePolicies } from "../../../cli/inspect/path/policy.ts";
import { print } from "../../../cli/output.ts";
import { parsePrefix } from "../../../link/wire/ip/address.ts";

const port = fc.integer({ min: 1, max: 6 });
const allowance = fc.oneof(
  fc.constant({}),
  fc.record({
    protocol: fc.constantFrom(6, 17),
    ports: fc.array(
      fc.tuple(port, port).map((it) => it.sort()),
      { minLength: 1 },
    ),
  }),
);

test("the verdict on a path is what both ends' policies let through", () => {
  const sides = fc.array(fc.array(allowance, { maxLength: 2 }), { minLength: 1, maxLength: 2 });
  const verdicts = new Set();
  const property = fc.property(sides, (lists) => {
    const all = lists.map((allowed) => ({ direction: "ingress", pod: "a/b", policies: ["p"], allowed }));
    const passes = ({ protocol, port }) =>
      lists.every((list) =>
        list.some(
          (it) =>
            !it.protocol || (it.protocol === protocol && it.ports.some(([a, b]) => a <= port && port <= b)),
        ),
      );
    const services = [6, 17].flatMap((protocol) => [1, 2, 3, 4, 5, 6, 7].map((port) => ({ protocol, port })));
    for (const service of services)
      assert.equal(judgePolicies(all, service).verdict, passes(service) ? "allowed" : "denied");
    const expected = services.every(passes) ? "allowed" : services.some(passes) ? "partial" : "denied";
    assert.equal(judgePolicies(all, undefined).verdict, expected);
    verdicts.add(expected);
  });
  fc.assert(property, { seed: 11, numRuns: 300 });
  assert.equal(verdicts.size, 3);
});

const node = (name, facts = {}, rest = {}) => ({
  node: name,
  clockOffsetMs: 0,
  hasAgent: false,
  facts: {
    kernel: "6.12.1",
    interfaces: [],
    routes: [],
    cniConfigs: [],
    closedChains: { input: [], forward: [] },
    ...facts,
  },
  ...rest,
});
const found = (...nodes) =>
  nodeFindings(nodes, [parsePrefix("10.244.0.0/16")]).map(
    ({ subject, check, severity }) => `${subject} ${check} ${severity}`,
  );

test("the node whose clock differs is blamed, and none if only this machine's does", () => {
  const at = (...seconds) =>
    found(...seconds.map((it, index) => node(`n${index}`, {}, { clockOffsetMs: it * 1000 })));
  assert.deepEqual(at(0, 120), ["node n1 clock failure"]);
  assert.deepEqual(at(-120, 0), ["node n0 clock failure"]);
  assert.deepEqual(at(1, 0, 20), ["node n2 clock warning"]);
  for (const seconds of [[300], [300, 301], [300, 301, 299]]) assert.deepEqual(at(...seconds), []);
});

test("kernels, ranges, other CNIs and closed chains are judged by what they would cost", () => {
  const only = (facts, rest) =>
    found(node("n", facts, rest))
      .join()
      .replace("node n ", "");
  assert.equal(only({}), "");
  assert.equal(only({ kernel: "6.1.0-28-amd64" }), "kernel warning");
  assert.equal(only({}, { lacks: [{ feature: "eBPF", error: "EINVAL" }] }), "kernel failure");
  assert.equal(
    only({ interfaces: [{ name: "cni0", addresses: ["fe80::1", "10.244.1.1"] }] }),
    "ranges failure",
  );
  assert.equal(only({ routes: [{ prefix: "10.244.2.0/24", device: "flannel.1" }] }), "ranges failure");
  assert.equal(only({ routes: [{ prefix: "10.0.0.0/8", device: "eth0" }] }), "ranges warning");
  assert.equal(only({ routes: [{ prefix: "10.245.0.0/16", device: "eth0" }] }), "");
  assert.equal(only({ cniConfigs: ["10-flannel.conflist"] }), "cni warning");
  assert.equal(
    only({ cniConfigs: ["05-cilium.conflist"], foreignConfig: "05-cilium.conflist" }),
    "cni failure",
  );
  assert.equal(only({ closedChains: { input: [], forward: ["inet filter forward"] } }), "firewall failure");
});

test("a trial fails if a policy is not enforced, or the source was translated", () => {
  const from = { spec: { nodeName: "n" }, status: { podIPs: [{ ip: "10.244.0.2" }] } };
  const verdict = (expect, reach) => judge({ from, target: { host: "10.244.0.3" }, expect }, reach).ok;
  const answered = (seenAs) => ({ ok: true, seenAs });
  assert.deepEqual(
    [answered("10.244.0.2"), answered("192.0.2.1"), undefined].map((it) => verdict("own address", it)),
    [true, false, false],
  );
  assert.deepEqual(
    [answered("10.244.0.2"), { ok: false }, undefined].map((it) => verdict("silence", it)),
    [false, true, false],
  );
});

test("text from a cluster cannot steer the terminal, and stays whole in JSON", (t) => {
  const log = t.mock.method(console, "log", () => {});
  const data = { message: "a\x1b[2J\r\nb\x9b" };
  for (const output of [undefined, "json"]) print({ output }, data, ({ message }) => [message]);
  const [text, json] = log.mock.calls.map((call) => call.arguments[0]);
  assert.deepEqual([text, JSON.parse(json)], ["a [2J  b ", data]);
});
