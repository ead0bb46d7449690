/** `aeroctl connectivity` starts probe pods, and tests real traffic between pods, nodes and Services. */

import { type Command, InvalidArgumentError } from "commander";
import { isReady } from "../../../kube/resources/conditions.ts";
import { count, words } from "../../options.ts";
import { paint, print, remark, some, table } from "../../output.ts";
import { chooseNodes } from "../cluster/choose-nodes.ts";
import { linkNamed, withAnyCluster } from "../cluster/installation.ts";
import { scratchCommand } from "../cluster/scratch.ts";
import { type ConnectivityOptions, type Outcome, runMatrix, SKIPPABLE } from "./run.ts";

interface Report {
  readonly ok: boolean;
  readonly nodes: readonly string[];
  readonly items: readonly Outcome[];
}

/** The trials grow with the square of this. */
const MAX_NODES = 10;
const HOST_PORT = 9682;
const MAX_FAILURES_SHOWN = 12;

export function connectivityCommand(): Command {
  return scratchCommand("connectivity", MAX_NODES)
    .description(
      "start probes, test every path between pods, nodes and Services, and remove them; fails if one fails",
    )
    .option("--link <name>", "put the probes on this AeroLink")
    .addOption(
      count("--host-port <port>", "the TCP port of the probes in the nodes' own networks", HOST_PORT),
    )
    .option("--skip <tests>", `leave out some of ${SKIPPABLE.join(", ")}`, skipped, [])
    .action((names: string[], options: ConnectivityOptions) =>
      withAnyCluster(options, async (installation) => {
        const { link } = options;
        if (link) linkNamed(installation, link);
        const isOnLink = (node: string): boolean =>
          !link || installation.clients.some(({ spec }) => spec.link === link && spec.node === node);
        const chosen = (await chooseNodes(installation, names, options.maxNodes)).filter(({ metadata }) =>
          isOnLink(metadata.name),
        );
        const unready = chosen.filter((node) => !isReady(node)).map(({ metadata }) => metadata.name);
        const nodes = chosen.filter(isReady).map(({ metadata }) => metadata.name);
        if (nodes.length === 0)
          throw new Error("no node is Ready to take a probe; `aeroctl doctor` may say why");
        if (unready.length > 0) remark(`Leaving out ${some(unready)}: not Ready.`);
        const items = await runMatrix(installation, nodes, options);
        const report = { ok: items.every(({ ok }) => ok), nodes, items };
        print(options, report, render);
        if (!report.ok) process.exitCode = 1;
      }),
    );
}

function skipped(text: string, earlier: string[]): string[] {
  const all = words(text, earlier);
  if (all.every((it) => (SKIPPABLE as readonly string[]).includes(it))) return all;
  throw new InvalidArgumentError(`It takes ${SKIPPABLE.join(", ")}.`);
}

function render({ ok, items }: Report, wide: boolean): string[] {
  const tally = (outcomes: readonly Outcome[]): string | undefined => {
    const passed = outcomes.filter((it) => it.ok).length;
    return outcomes.length === 0
      ? undefined
      : paint(passed === outcomes.length ? "good" : "failure", `${passed}/${outcomes.length}`);
  };
  const summary = table(
    [...Map.groupBy(items, ({ test }) => test)],
    [
      ["TEST", ([test]) => test],
      ["IPv4", ([, own]) => tally(own.filter(({ family }) => family === "IPv4"))],
      ["IPv6", ([, own]) => tally(own.filter(({ family }) => family === "IPv6"))],
      ["ALL", ([, own]) => tally(own)],
    ],
  );
  const failures = items.filter((it) => !it.ok);
  const shown = wide ? items : failures.slice(0, MAX_FAILURES_SHOWN);
  const details = table(shown, [
    [wide ? "TRIAL" : "FAILED", (it) => it.test],
    ["FAMILY", (it) => it.family],
    ["FROM", (it) => it.from],
    ["TO", (it) => it.to],
    ["RESULT", (it) => it.error ?? (it.milliseconds === undefined ? "silent" : `${it.milliseconds} ms`)],
  ]);
  const verdict = ok
    ? paint("good", `All ${items.length} trials passed.`)
    : paint(
        "failure",
        `${failures.length} of ${items.length} trials failed. \`aeroctl doctor\` may say why.`,
      );
  return [...summary, "", ...(details.length > 0 ? [...details, ""] : []), verdict];
}
