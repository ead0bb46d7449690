import assert from "node:assert/strict";
import { test } from "node:test";
import { formatResults } from "../../lab/chaos/report.ts";
import { FAULTS, runChaos } from "../../lab/chaos/run.ts";
import { interruptible } from "../../lab/support/interrupt.ts";

/** Those that no other test covers in a lab. `npm run chaos` has the rest too. */
const CHOSEN = [
  "agent-down",
  "api-server-away",
  "member-node-cut-off",
  "node-deleted",
  "bad-underlay",
  "state-cut-short",
  "pod-floods",
  "host-floods",
  "upgrade-and-rollback",
];

test("the invariants hold through a short run of faults, and an uninstall leaves the nodes as they were", async () => {
  const faults = FAULTS.filter(({ name }) => CHOSEN.includes(name));
  const results = await interruptible(() => runChaos({ seed: 1, faults, rounds: 1, outageMs: 10_000 }));
  console.log(formatResults(results));
  assert.deepEqual(
    Object.fromEntries(results.map(({ fault, violations }) => [fault, violations])),
    Object.fromEntries([...CHOSEN, "uninstall"].map((fault) => [fault, []])),
  );
});
