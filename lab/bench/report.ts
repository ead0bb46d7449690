import { formatShare, formatTable } from "../support/format.ts";
import type { Comparison } from "./bench.ts";
import type { Figure } from "./case.ts";
import { BASELINES, NETWORKS } from "./measure.ts";
import { ratioOf, type Spread, spreadOf } from "./statistics.ts";
import type { Report } from "./suite.ts";

const TITLES = { aerolink: "Aerolink", routing: "Routing", vxlan: "VXLAN" };

export function formatReport(report: Report): string {
  const { machine, rounds, cases } = report;
  const figures = Object.values(cases).flat();
  return [
    ...(hasComparison(report) ? [...formatComparison(report), ""] : []),
    ...(figures.length > 0 ? [...formatFigures(figures), ""] : []),
    `Medians (and quartiles) of ${rounds} interleaved rounds; ratios are taken within a round.`,
    `${machine.cpu}, ${machine.cores} cores, Linux ${machine.kernel}`,
  ].join("\n");
}

function hasComparison(report: Report): report is Report & Comparison {
  return report.rows !== undefined;
}

function formatFigures(figures: readonly Figure[]): string[] {
  return formatTable([
    ["", "Aerolink", "Against", "", "Ratio", "Worst", "Target"],
    ...figures.map(({ name, unit, samples, baseline, target = "" }) => [
      `${name}, ${unit}`,
      formatResult(spreadOf(samples)),
      baseline?.name ?? "",
      baseline ? formatResult(spreadOf(baseline.samples)) : "",
      baseline ? formatSpread(ratioOf(samples, baseline.samples), 2) : "",
      baseline ? "" : `${Math.max(...samples).toFixed(0)} in ${samples.length}`,
      target,
    ]),
  ]);
}

function formatComparison({ lab, bridgeNetfilter, runSeconds, rows, policy, shares }: Comparison): string[] {
  const table = formatTable([
    ["", "", ...NETWORKS.map((each) => TITLES[each]), ...BASELINES.map((each) => `÷ ${TITLES[each]}`)],
    ...rows.map(({ measure, unit, scenario, results, ratios }) => [
      `${measure}, ${unit}`,
      scenario,
      ...NETWORKS.map((each) => formatResult(results[each])),
      ...BASELINES.map((each) => formatSpread(ratios[each], 2)),
    ]),
  ]);
  return [
    ...table,
    "",
    ...formatTable([
      ["", "1 policy", `${policy.policies} policies`, "÷ 1 policy"],
      [
        `${policy.measure}, ${policy.unit}`,
        formatSpread(policy.withOne, 1),
        formatSpread(policy.withAll, 1),
        formatSpread(policy.ratio, 2),
      ],
    ]),
    "",
    `Of Aerolink's bytes, ${formatShare(shares.kernel)} stayed in the kernel and ${formatShare(shares.direct)} went directly.`,
    `Runs of ${runSeconds} s. Underlay: veth with its default offloads, MTU ${lab.underlayMtu}. kube-proxy: ${lab.proxyMode}. ` +
      (bridgeNetfilter ? "br_netfilter is on." : "br_netfilter is not loaded, which favours VXLAN."),
  ];
}

function formatResult(spread: Spread): string {
  return formatSpread(spread, spread.median < 1 ? 2 : spread.median < 100 ? 1 : 0);
}

function formatSpread({ median, lowerQuartile, upperQuartile }: Spread, digits: number): string {
  return `${median.toFixed(digits)} (${lowerQuartile.toFixed(digits)}–${upperQuartile.toFixed(digits)})`;
}
