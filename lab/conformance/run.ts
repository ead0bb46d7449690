/** Runs Kubernetes' own tests, unchanged, against the lab's first cluster. */
import { copyFileSync, existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { interruption } from "../../process/interrupt.ts";
import { installDns } from "../dns.ts";
import type { Lab } from "../lab.ts";
import { e2ePrograms } from "../programs.ts";
import { statePath } from "../state.ts";
import { runAttached } from "../support/run.ts";
import { provideImages } from "./upstream.ts";
import { type SuiteReport, shortfalls } from "./verdict.ts";

export interface RunSettings {
  /** How many tests run at once. */
  readonly parallel: number;
  /** Where to keep Ginkgo's JSON report. */
  readonly report?: string;
}

export const DEFAULT_PARALLEL = 8;
export const MAX_PARALLEL = 64;
const SUITE_TIMEOUT = "90m";

/** Ginkgo prints to this process's output. Throws unless every one of `tests`, given by full name, ran and passed. */
export async function runTests(lab: Lab, tests: readonly string[], settings: RunSettings): Promise<void> {
  await installDns(lab);
  const folder = mkdtempSync(statePath("conformance-"));
  try {
    const report = join(folder, "report.json");
    const code = await runGinkgo(lab, tests, settings.parallel, folder, report);
    interruption()?.throwIfAborted();
    if (!existsSync(report)) throw new Error(`Ginkgo ended with exit code ${code}, and wrote no report`);
    if (settings.report) copyFileSync(report, settings.report);

    const missed = shortfalls(tests, JSON.parse(readFileSync(report, "utf8")) as SuiteReport[]);
    if (missed.length > 0) {
      throw new Error([`${missed.length} of ${tests.length} tests did not pass:`, ...missed].join("\n  - "));
    }
    if (code !== 0) throw new Error(`The tests passed, but Ginkgo ended with exit code ${code}`);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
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
