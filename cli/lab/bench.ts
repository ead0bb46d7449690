/** `aeroctl bench` runs the benchmark of lab/bench. */
import { writeFileSync } from "node:fs";
import { Command } from "commander";
import { drawChart } from "../../lab/bench/chart.ts";
import { formatReport } from "../../lab/bench/report.ts";
import { DEFAULT_ROUNDS, MAX_ROUNDS, runBench } from "../../lab/bench/suite.ts";
import { count } from "../options.ts";

export function benchCommand(): Command {
  return new Command("bench")
    .description(
      "measure Aerolink beside plain routing and VXLAN, in the running lab or a new one (needs root)",
    )
    .argument("[case...]", "datapath, or the name of a file in lab/bench/cases; without one: all")
    .option("--json", "print the rows and their samples as JSON")
    .option("--chart <file>", "also draw the ratios that have a target, as SVG")
    .addOption(count("--rounds <n>", "how often to take each measure", DEFAULT_ROUNDS))
    .action(
      async (
        names: string[],
        { json, chart, rounds }: { json?: boolean; chart?: string; rounds: number },
      ) => {
        if (rounds < 1 || rounds > MAX_ROUNDS)
          throw new RangeError(`--rounds must be from 1 to ${MAX_ROUNDS}`);
        const report = await runBench(names, rounds);
        console.log(json ? JSON.stringify(report, undefined, 2) : `\n${formatReport(report)}`);
        if (chart) writeFileSync(chart, drawChart(report));
      },
    );
}
