/** `aeroctl bench` */
import { Command } from "commander";
import { DEFAULT_ROUNDS, MAX_ROUNDS, runBench } from "../lab/bench/bench.ts";
import { formatReport } from "../lab/bench/report.ts";
import { withLab } from "../lab/lifecycle.ts";
import { count } from "./options.ts";

export function benchCommand(): Command {
  return new Command("bench")
    .description(
      "measure Aerolink beside plain routing and VXLAN, in the running lab or a new one (needs root)",
    )
    .option("--json", "print the rows and their samples as JSON")
    .addOption(count("--rounds <n>", "how often to take each measure", DEFAULT_ROUNDS))
    .action(async ({ json, rounds }: { json?: boolean; rounds: number }) => {
      if (rounds < 1 || rounds > MAX_ROUNDS) throw new RangeError(`--rounds must be from 1 to ${MAX_ROUNDS}`);
      const report = await withLab((lab) => runBench(lab, rounds));
      console.log(json ? JSON.stringify(report, undefined, 2) : `\n${formatReport(report)}`);
    });
}
