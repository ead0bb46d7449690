/** `aeroctl conformance` runs Kubernetes' own network tests in a lab. */
import { resolve } from "node:path";
import { Command, InvalidArgumentError, Option } from "commander";
import { DEFAULT_PARALLEL, MAX_PARALLEL, runTests } from "../../lab/conformance/run.ts";
import { defaultGroups, GROUP_NAMES, type GroupName, select } from "../../lab/conformance/selection.ts";
import { listTests } from "../../lab/conformance/upstream.ts";
import { NEWEST_RELEASE } from "../../lab/kubernetes/releases.ts";
import { Lab } from "../../lab/lab.ts";
import { withLab } from "../../lab/lifecycle.ts";
import { DEFAULT_OPTIONS, FAMILY_CHOICES, type LabOptions, PROXY_MODES } from "../../lab/topology.ts";
import { count, userFolder } from "../options.ts";

interface Options extends Partial<Pick<LabOptions, "ipFamily" | "proxyMode">> {
  readonly group?: readonly GroupName[];
  readonly focus?: readonly RegExp[];
  readonly parallel: number;
  readonly report?: string;
  readonly list?: boolean;
}

export function conformanceCommand(): Command {
  return new Command("conformance")
    .description("run Kubernetes' own network tests, in the running lab or a new one (needs root)")
    .addOption(new Option("--group <name...>", "without it: all but extra").choices(GROUP_NAMES))
    .option("--focus <regexp...>", "only the tests whose names match one of these", addPattern)
    .addOption(count("--parallel <n>", "how many tests run at once", DEFAULT_PARALLEL))
    .addOption(new Option("--proxy-mode <mode>", "of kube-proxy").choices(PROXY_MODES))
    .addOption(
      new Option("--ip-family <family>", "of Services, pods and the underlay").choices(FAMILY_CHOICES),
    )
    .option("--report <file>", "keep Ginkgo's JSON report")
    .option("--list", "print the names of the tests, and run none")
    .action(conform);
}

async function conform(options: Options): Promise<void> {
  const { group, focus = [], parallel, ipFamily, proxyMode } = options;
  if (parallel < 1 || parallel > MAX_PARALLEL) {
    throw new RangeError(`--parallel must be from 1 to ${MAX_PARALLEL}`);
  }
  const isDual = (ipFamily ?? Lab.find()?.topology.options.ipFamily ?? DEFAULT_OPTIONS.ipFamily) === "dual";
  if (!isDual && group?.includes("dual-stack")) {
    throw new Error("The group dual-stack needs a lab with --ip-family dual");
  }
  const groups = group ?? defaultGroups(isDual);
  const tests = select(await listTests(), { groups, focus });
  if (options.list) return console.log(tests.join("\n"));

  const report = options.report && resolve(userFolder(), options.report);
  await withLab((lab) => runTests(lab, tests, parallel, report), {
    nodes: DEFAULT_OPTIONS.nodes,
    // Each release of the tests is written for that release of the cluster.
    kubernetes: NEWEST_RELEASE,
    ...(proxyMode && { proxyMode }),
    ...(ipFamily && { ipFamily, underlayFamily: ipFamily }),
  });
}

function addPattern(text: string, earlier: readonly RegExp[] = []): RegExp[] {
  try {
    return [...earlier, new RegExp(text)];
  } catch (error) {
    throw new InvalidArgumentError((error as Error).message);
  }
}
