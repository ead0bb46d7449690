import assert from "node:assert/strict";
import { formatResults } from "../../lab/chaos/report.ts";
import { FAULTS, runChaos } from "../../lab/chaos/run.ts";
import { interruptible } from "../../process/interrupt.ts";

/** The tests choose the faults that no other test covers in a lab. `npm run chaos` has the rest too. */
export async function assertWithstands(chosen: readonly string[]): Promise<void> {
  const faults = FAULTS.filter(({ name }) => chosen.includes(name));
  const results = await interruptible(() => runChaos({ seed: 1, faults, rounds: 1, outageMs: 10_000 }));
  console.log(formatResults(results));
  assert.deepEqual(
    Object.fromEntries(results.map(({ fault, violations }) => [fault, violations])),
    Object.fromEntries([...chosen, "uninstall"].map((fault) => [fault, []])),
  );
}
