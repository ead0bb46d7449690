/** `aeroctl chaos` runs the faults of lab/chaos. */
import { randomInt } from "node:crypto";
import { Argument, Command } from "commander";
import { formatResults } from "../../lab/chaos/report.ts";
import { FAULTS, runChaos } from "../../lab/chaos/run.ts";
import { count, wholeNumber } from "../options.ts";

interface Options {
  readonly seed?: number;
  readonly rounds: number;
  readonly outage: number;
  readonly from?: string;
  readonly keep?: boolean;
  readonly json?: boolean;
}

const MAX_ROUNDS = 20;
const MAX_OUTAGE_SECONDS = 900;

export function chaosCommand(): Command {
  return new Command("chaos")
    .description("inject faults under traffic and check the invariants, in a lab of its own (needs root)")
    .addArgument(new Argument("[fault...]", "without one: all").choices(FAULTS.map(({ name }) => name)))
    .option(
      "--seed <n>",
      "of the order of the faults, and of their choices (default: a random one)",
      wholeNumber,
    )
    .addOption(count("--rounds <n>", "how often to inject each fault", 1))
    .addOption(count("--outage <seconds>", "how long an agent, the API server and etcd stay away", 600))
    .option("--from <commit>", "begin with that release, upgrade from it and roll back to it")
    .option("--keep", "leave the lab up, and Aerolink installed")
    .option("--json", "print the results as JSON")
    .action(runAndReport);
}

async function runAndReport(names: string[], options: Options): Promise<void> {
  const { seed = randomInt(2 ** 31), rounds, outage, from, keep, json } = options;
  if (rounds > MAX_ROUNDS) throw new RangeError(`--rounds must be at most ${MAX_ROUNDS}`);
  if (outage > MAX_OUTAGE_SECONDS) throw new RangeError(`--outage must be at most ${MAX_OUTAGE_SECONDS}`);
  const faults = FAULTS.filter(({ name }) => names.length === 0 || names.includes(name));
  console.error(`Seed ${seed}`);
  const results = await runChaos({ seed, faults, rounds, outageMs: 1000 * outage, from, keep });
  console.log(json ? JSON.stringify({ seed, results }, undefined, 2) : `\n${formatResults(results)}`);
  const broken = results.filter(({ violations }) => violations.length > 0).map(({ fault }) => fault);
  if (broken.length > 0)
    throw new Error(`an invariant did not hold after ${broken.join(", ")}, with seed ${seed}`);
}
