/** Runs Kubernetes' own tests, unchanged, against the lab's first cluster. */
import { copyFileSync, existsSync, mkdtempDisposableSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { interruption } from "../../process/interrupt.ts";
import { installDns } from "../dns.ts";
import type { Lab } from "../lab.ts";
import { e2ePrograms } from "../programs.ts";
import { statePath } from "../state.ts";
import { runAttached } from "../support/run.ts";
import { provideImages } from "./upstream.ts";
import { type SuiteReport, shortfalls } from "./verdict.ts";

export const DEFAULT_PARALLEL = 8;
export const MAX_PARALLEL = 64;
const SUITE_TIMEOUT = "90m";

/**
 * Runs `parallel` tests at once, and keeps Ginkgo's JSON report at `keepAt`. Ginkgo prints to this process's output.
 * Throws unless every one of `tests`, given by full name, ran and passed.
 */
export async function runTests(
  lab: Lab,
  tests: readonly string[],
  parallel: number,
  keepAt?: string,
): Promise<void> {
  await installDns(lab);
  using folder = mkdtempDisposableSync(statePath("conformance-"));
  const report = join(folder.path, "report.json");
  const code = await runGinkgo(lab, tests, parallel, folder.path, report);
  interruption()?.throwIfAborted();
  if (!existsSync(report)) throw new Error(`Ginkgo ended with exit code ${code}, and wrote no report`);
  if (keepAt) copyFileSync(report, keepAt);

  const missed = shortfalls(tests, JSON.parse(readFileSync(report, "utf8")) as SuiteReport[]);
  if (missed.length > 0) {
    throw new Error([`${missed.length} of ${tests.length} tests did not pass:`, ...missed].join("\n  - "));
  }
  if (code !== 0) throw new Error(`The tests passed, but Ginkgo ended with exit code ${code}`);
}

async function runGinkgo(
  lab: Lab,
  tests: readonly string[],
  parallel: number,
  folder: string,
  report: string,
): Promise<number> {
  const programs = await e2ePrograms();
  const env = await provideImages(lab, folder);
  const cluster = lab.cluster();
  const command = [
    join(programs, "ginkgo"),
    ...[`--procs=${Math.min(parallel, tests.length)}`, `--timeout=${SUITE_TIMEOUT}`],
    ...[`--json-report=${report}`, "--silence-skips", ...(process.stdout.isTTY ? [] : ["--no-color"])],
    ...tests.map((name) => `--focus=${quoteMeta(name)}$`),
    ...[join(programs, "e2e.test"), "--"],
    ...["--provider=skeleton", `--kubeconfig=${cluster.insideKubeconfig}`],
    // Without the count, most tests that need two nodes skip themselves.
    ...[`--num-nodes=${cluster.nodes.length}`, `--kubectl-path=${statePath("programs", "kubectl")}`],
  ];
  // On a node, because some tests dial NodePorts themselves.
  const node = lab.host(cluster.nodes[0] ?? "");
  return runAttached(node.enterAttached(command, folder), { ...env, KUBECACHEDIR: join(folder, "cache") });
}

function quoteMeta(text: string): string {
  return text.replace(/[\\.+*?()|[\]{}^$]/g, "\\$&");
}
