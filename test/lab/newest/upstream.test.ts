/** A sample of Kubernetes' own tests. `npm run conformance` runs them all. */
import { test } from "node:test";
import { DEFAULT_PARALLEL, runTests } from "../../../lab/conformance/run.ts";
import { defaultGroups, select } from "../../../lab/conformance/selection.ts";
import { listTests } from "../../../lab/conformance/upstream.ts";
import { lab } from "../support/index.ts";

// Each covers something that no other here does. Those that mostly wait are left out.
const FOCUS = [
  /DNS should provide DNS for services /,
  /HostPort validates/,
  /session affinity work for NodePort/,
  /Pods should function for intra-pod communication: udp/,
  /Pods should function for node-pod communication: http/,

  /Checks: Services should be able to handle large requests: udp/,
  /should create pod, add ipv6 and ipv4 ip to pod ips/,
  /Secondary IP Family .* pod-Service: http/,

  /should support a 'default-deny-all' policy/,
  /should allow egress access on one named port/,
  /should enforce except clause/,
  /should enforce policy based on PodSelector and NamespaceSelector/,
];

test("Kubernetes' tests of pods, Services, DNS and policy pass", async () => {
  const tests = select(await listTests(), { groups: defaultGroups(true), focus: FOCUS });
  await runTests(lab, tests, DEFAULT_PARALLEL);
});
