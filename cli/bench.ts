/** `aeroctl bench` */
import { Command } from "commander";
import { formatReport } from "../lab/bench/report.ts";
import { DEFAULT_ROUNDS, MAX_ROUNDS, runBench } from "../lab/bench/suite.ts";
import { count } from "./options.ts";

export function benchCommand(): Command {
  return new Command("bench")
    .description(
      "measure Aerolink beside plain routing and VXLAN, in the running lab or a new one (needs root)",
    )
    .argument("[case...]", "datapath, or the name of a file in lab/bench/cases; without one: all")
    .option("--json", "print the rows and their samples as JSON")
    .addOption(count("--rounds <n>", "how often to take each measure", DEFAULT_ROUNDS))
    .action(async (names: string[], { json, rounds }: { json?: boolean; rounds: number }) => {
      if (rounds < 1 || rounds > MAX_ROUNDS) throw new RangeError(`--rounds must be from 1 to ${MAX_ROUNDS}`);
      const report = await runBench(names, rounds);
      console.log(json ? JSON.stringify(report, undefined, 2) : `\n${formatReport(report)}`);
    });
}
