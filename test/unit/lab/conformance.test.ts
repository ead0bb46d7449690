import assert from "node:assert/strict";
import { test } from "node:test";
import { defaultGroups, select } from "../../../lab/conformance/selection.ts";
import { shortfalls } from "../../../lab/conformance/verdict.ts";

const numbered = (count: number, name: string) =>
  Array.from({ length: count }, (_, index) => `[sig-network] ${name.replace("#", String(index))}`);

const GRANULAR = numbered(15, "Networking Granular Checks: Services case # here");
const OTHERS = [
  "[sig-network] Networking Granular Checks: Pods http [Conformance]",
  "[sig-network] Networking Granular Checks: Services nodePort [Slow]",
  "[sig-network] Networking Granular Checks: Services sctp [Feature:SCTPConnectivity]",
  "[sig-node] Networking Granular Checks: of another group",
];
const granular = (names: string[], ...focus: RegExp[]) => select(names, { groups: ["granular"], focus });

test("a group leaves out what is slow, needs SCTP or belongs to another", () => {
  assert.deepEqual(granular([...OTHERS, ...GRANULAR]), GRANULAR);
});

test("the further tests of Services leave out those of another group, and those that the lab cannot run", () => {
  const services = numbered(31, "Services should do # things");
  const others = [
    "[sig-network] Services should serve a basic endpoint from pods [Conformance]",
    "[sig-network] Services should work after restarting kube-proxy [Disruptive]",
    "[sig-network] Services should be rejected for evicted pods (no endpoints exist)",
  ];
  assert.deepEqual(
    select([...others, ...GRANULAR, ...services], { groups: ["services"], focus: [] }),
    services,
  );
});

test("a group of the wrong size is an error, even under a focus", () => {
  assert.throws(() => granular(GRANULAR.slice(1), /case 3/), /should have 15 tests, but Kubernetes lists 14/);
});

test("patterns add up, and each must match a test", () => {
  assert.deepEqual(granular(GRANULAR, /case 3 /, /case [35] /), [GRANULAR[3], GRANULAR[5]]);
  assert.throws(() => granular(GRANULAR, /case 3 /, /renamed/), /No test of granular matches \/renamed\//);
});

test("a single-stack cluster is spared the dual-stack group", () => {
  const others = ["granular", "policy", "services", "conntrack"];
  assert.deepEqual(defaultGroups(true), ["conformance", "dual-stack", ...others]);
  assert.deepEqual(defaultGroups(false), ["conformance", ...others]);
});

test("a test that failed, skipped itself or never ran is a shortfall", () => {
  const spec = (name: string, State: string, Message?: string) => ({
    ContainerHierarchyTexts: ["DNS", ""],
    LeafNodeText: name,
    State,
    ...(Message && { Failure: { Message } }),
  });
  const SpecReports = [
    spec("a", "passed"),
    spec("b", "failed", "timed out\nand so on"),
    spec("c", "skipped", "needs 2 nodes"),
    spec("unwanted", "skipped"),
  ];
  assert.deepEqual(
    shortfalls(["DNS a", "DNS b", "DNS c", "DNS d"], [{ SpecReports }, { SpecReports: null }]),
    ["failed: DNS b (timed out)", "skipped: DNS c (needs 2 nodes)", "not run: DNS d"],
  );
});
