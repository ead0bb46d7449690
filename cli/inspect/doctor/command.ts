/** `aeroctl doctor` checks the nodes before or after an install, and says how to mend each finding. */
import { type Command, Option } from "commander";
import { FIRST_PORT } from "../../../api/names.ts";
import { type Prefix, parsePrefix } from "../../../link/wire/ip/address.ts";
import { count, words } from "../../options.ts";
import { paint, print, some } from "../../output.ts";
import { withAnyCluster } from "../cluster/installation.ts";
import { scratchCommand } from "../cluster/scratch.ts";
import { CHECKS, describeFindings } from "../health/findings.ts";
import { type Diagnosis, type DoctorOptions, examine } from "./examine.ts";

/** The chart's. Its IPv6 range is random, and so overlaps nothing. */
const USUAL_RANGE = "10.244.0.0/16";
export const MAX_EXAMINED = 50;

const MARKS = {
  passed: ["good", "ok"],
  warning: ["warning", "WARN"],
  failure: ["failure", "FAIL"],
  skipped: ["faint", "skip"],
} as const;

export function doctorCommand(): Command {
  const usual = [parsePrefix(USUAL_RANGE)];
  const ranges = (text: string, earlier: Prefix[]): Prefix[] => [
    ...(earlier === usual ? [] : earlier),
    ...words(text).map(parsePrefix),
  ];
  return scratchCommand("doctor", MAX_EXAMINED)
    .description(
      "check the nodes, before or after an install, and say how to mend each finding; fails on a failure",
    )
    .addOption(
      new Option("--cidr <cidr>", "before an install: the pods' ranges")
        .default(usual, USUAL_RANGE)
        .argParser(ranges),
    )
    .addOption(count("--port <port>", "before an install: the first of the link's ports", FIRST_PORT))
    .option(
      "--cni-conf-dir <path>",
      "the nodes' CNI configuration folder (default: the installed one, or /etc/cni/net.d)",
    )
    .option("--no-pods", "start no pod, and so leave out the nodes that have no running agent")
    .action((nodes: string[], options: DoctorOptions) =>
      withAnyCluster(options, async (installation) => {
        const diagnosis = await examine(installation, nodes, options);
        print(options, diagnosis, describeDiagnosis);
        if (!diagnosis.ok) process.exitCode = 1;
      }),
    );
}

export function describeDiagnosis(
  { ok, installed, nodes, checks, findings }: Diagnosis,
  wide: boolean,
): string[] {
  const lines = checks.flatMap(({ name, result }) => {
    const [tone, mark] = MARKS[result];
    const own = describeFindings(
      findings.filter(({ check }) => check === name),
      wide,
    );
    return [`${paint(tone, mark.padEnd(4))}  ${CHECKS[name]}`, ...own.map((line) => `      ${line}`)];
  });
  const checked =
    nodes.length > 0 ? `Checked ${some(nodes, wide ? nodes.length : undefined)}.` : "No node was checked.";
  const good = installed ? "Nothing has failed." : "Nothing stands in the way of an install.";
  return [...lines, "", `${checked} ${ok ? paint("good", good) : paint("failure", "Something has failed.")}`];
}
