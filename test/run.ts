/**
 * Runs the tests, with the set-up that they need.
 *   run.ts                   what fits in 35 minutes on a fresh machine with two cores
 *   run.ts all               every tier, whole
 *   run.ts quick             the unit tests, which need no root and no set-up
 *   run.ts TIER|PATH…        those tiers, folders or files
 */
import { randomUUID } from "node:crypto";
import { existsSync, globSync, mkdtempDisposableSync, readFileSync, statSync } from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { join, relative, resolve } from "node:path";
import { buildLab, withLab } from "../lab/lifecycle.ts";
import { ensurePrerequisites } from "../lab/prerequisites.ts";
import { labPrograms } from "../lab/programs.ts";
import { PROJECT_DIR } from "../lab/support/cache.ts";
import { formatDuration } from "../lab/support/progress.ts";
import { runAttached } from "../lab/support/run.ts";
import { Interrupted, interruptible, interruption } from "../process/interrupt.ts";
import { couldNotRun, formatFailures, formatTimes, type Outcome } from "./support/outcomes.ts";
import { SKIP_SLOW_VARIABLE } from "./support/slow.ts";
import { inRunningOrder, TIERS, type Tier, tierOf } from "./tiers.ts";

const TEST_TIMEOUT_MS = 18 * 60_000;
const TIER_NAMES = TIERS.map(({ name }) => name).join(", ");

interface Run {
  readonly passed: boolean;
  readonly outcomes: readonly Outcome[];
}

/** Files that use a lab run one at a time, since each may change it or start another. The rest run side by side. */
async function runTier({ needs }: Tier, files: string[]): Promise<Run> {
  if (needs === "nothing") return runBatches([files]);
  await ensurePrerequisites("tests");
  if (needs === "programs") {
    await labPrograms(["etcd", "kube-apiserver", "kubectl", "helm"]);
    await build();
    return runBatches([files]);
  }
  // Plain hosts run `aeroctl` from the checkout.
  await build("native", "programs");
  // `node --test` sorts the files that it is given, so each gets a call of its own.
  const oneByOne = inRunningOrder(files).map((file) => [file]);
  if (needs !== "images") return withLab(() => runBatches(oneByOne), needs, { dns: true });
  // A first build would take up a test's whole time.
  await buildLab({ install: true, dns: true });
  return runBatches(oneByOne);
}

async function build(...parts: string[]): Promise<void> {
  const code = await runAttached([process.execPath, join(PROJECT_DIR, "scripts/build.ts"), ...parts]);
  if (code !== 0) throw new Error("`npm run build` failed");
}

/** Runs one batch after the other, and the files of a batch side by side. */
async function runBatches(batches: readonly string[][]): Promise<Run> {
  using folder = mkdtempDisposableSync(join(tmpdir(), "aerolink-tests-"));
  const runs: Run[] = [];
  for (const files of batches) runs.push(await runFiles(files, folder.path));
  return { passed: runs.every(({ passed }) => passed), outcomes: runs.flatMap(({ outcomes }) => outcomes) };
}

async function runFiles(files: string[], scratch: string): Promise<Run> {
  const log = join(scratch, `outcomes-${randomUUID()}`);
  const command = [
    ...[
      process.execPath,
      "--test",
      `--test-timeout=${TEST_TIMEOUT_MS}`,
      "--import=./test/support/time-limit.ts",
    ],
    ...["--test-reporter=spec", "--test-reporter-destination=stdout"],
    ...["--test-reporter=./test/support/outcomes.ts", `--test-reporter-destination=${log}`],
    `--test-concurrency=${availableParallelism()}`,
    ...files,
  ];
  // Hundreds of processes load the same sources, and this halves the time that each takes to start.
  const code = await runAttached(command, { NODE_COMPILE_CACHE: join(scratch, "compiled") });
  const lines = existsSync(log) ? readFileSync(log, "utf8").split("\n").filter(Boolean) : [];
  return { passed: code === 0, outcomes: lines.map((line) => JSON.parse(line)) };
}

/** Test files, relative to the project. A path that holds none is an error, not a pass. */
function filesAt(choice: string): string[] {
  const path = relative(PROJECT_DIR, resolve(choice));
  const found = statSync(join(PROJECT_DIR, path), { throwIfNoEntry: false });
  if (!found)
    throw new Error(`${JSON.stringify(choice)} is neither a path nor one of all, quick, ${TIER_NAMES}`);
  const files = found.isDirectory() ? globSync(join(path, "**/*.test.ts"), { cwd: PROJECT_DIR }) : [path];
  if (files.length === 0) throw new Error(`There are no tests in ${path}`);
  const stray = files.find((file) => !tierOf(file));
  if (stray) throw new Error(`${stray} is in none of the tiers ${TIER_NAMES}`);
  return files;
}

/** The files that each tier is to run. */
function plan(choices: readonly string[]): Map<Tier, string[]> {
  const names = choices.map((choice) => (choice === "quick" ? "unit" : choice));
  const byPath = names
    .filter((it) => it !== "all" && !TIERS.some(({ name }) => name === it))
    .flatMap(filesAt);
  const everyFile = filesAt(join(PROJECT_DIR, "test"));
  return new Map(
    TIERS.map((tier) => {
      const isWhole = names.includes("all") || names.includes(tier.name);
      const own = [...new Set(isWhole ? everyFile : byPath)].filter((file) => tierOf(file) === tier).sort();
      return [tier, [...own, ...((isWhole && tier.repeats) || [])]];
    }),
  );
}

async function main(choices: string[]): Promise<boolean> {
  const skipsSlow = choices.length === 0;
  if (skipsSlow) process.env[SKIP_SLOW_VARIABLE] = "1";
  const planned = plan(skipsSlow ? ["all"] : choices);
  process.chdir(PROJECT_DIR);
  const durations: string[] = [];
  const omissions: string[] = [];
  const verdicts: string[] = [];
  const everyOutcome: Outcome[] = [];
  let allPassed = true;
  for (const [tier, whole] of planned) {
    const { name } = tier;
    const leftOut = whole.filter((file) => skipsSlow && tier.slow?.test(file));
    const files = whole.filter((file) => !leftOut.includes(file));
    omissions.push(...leftOut.map((file) => `  ${name}: ${file}`));
    if (files.length === 0) continue;
    console.log(`\n${name} tests\n`);
    const startedAt = performance.now();
    const { passed, outcomes } = await runTier(tier, files).catch((error: Error) => {
      interruption()?.throwIfAborted();
      console.error(`The ${name} tests could not run. ${error.message}`);
      return { passed: false, outcomes: [couldNotRun(name, error)] };
    });
    interruption()?.throwIfAborted();
    allPassed &&= passed;
    const took = formatDuration(performance.now() - startedAt);
    durations.push(`Time in ${name} files:`, ...formatTimes(outcomes), "");
    everyOutcome.push(...outcomes);
    omissions.push(
      ...outcomes.flatMap(({ file, leftOut }) => leftOut.map((test) => `  ${name}: ${file}: ${test}`)),
    );
    verdicts.push(`${name}: ${passed ? "passed" : "FAILED"} (${files.length} files, ${took})`);
    // What fails with no set-up is mended sooner than the other tiers would end.
    if (!passed && tier.needs === "nothing") break;
  }
  if (omissions.length > 0) omissions.unshift("Left to `npm test -- all`:");
  console.log(["", ...durations, ...omissions, ...formatFailures(everyOutcome), ...verdicts].join("\n"));
  return allPassed;
}

try {
  process.exitCode = (await interruptible(() => main(process.argv.slice(2)))) ? 0 : 1;
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = error instanceof Interrupted ? error.exitCode : 1;
}
