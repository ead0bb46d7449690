/** The report shows the benchmark's results as tables. */
import { formatShare, formatTable } from "../../process/format.ts";
import type { Comparison } from "./bench.ts";
import type { Figure } from "./case.ts";
import { BASELINES, NETWORKS, TITLES } from "./measure.ts";
import { ratioOf, type Spread, spreadOf } from "./statistics.ts";
import type { Report } from "./suite.ts";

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
      formatSamples(samples),
      baseline?.name ?? "",
      baseline ? formatSamples(baseline.samples) : "",
      baseline ? formatRatio(samples, baseline.samples) : "",
      baseline || samples.length < 2 ? "" : `${Math.max(...samples).toFixed(0)} in ${samples.length}`,
      target,
    ]),
  ]);
}

function formatComparison({ lab, bridgeNetfilter, runSeconds, rows, policy, shares }: Comparison): string[] {
  const table = formatTable([
    [
      "",
      "",
      ...NETWORKS.map((each) => TITLES[each]),
      ...BASELINES.map((each) => `÷ ${TITLES[each]}`),
      "Target",
    ],
    ...rows.map(({ measure, unit, scenario, results, ratios, targets }) => [
      `${measure}, ${unit}`,
      scenario,
      ...NETWORKS.map((each) => formatResult(results[each])),
      ...BASELINES.map((each) => formatSpread(ratios[each], 2)),
      BASELINES.flatMap((each) => (targets[each] ? `${targets[each]} × ${TITLES[each]}` : [])).join(", "),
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
    `Runs of ${runSeconds} s. Underlay: veth, with its default offloads, MTU ${lab.underlayMtu}. kube-proxy: ${lab.proxyMode}. ` +
      (bridgeNetfilter ? "br_netfilter is on." : "br_netfilter is not loaded, which favours VXLAN."),
  ];
}

function formatSamples(samples: readonly number[]): string {
  const spread = spreadOf(samples);
  return samples.length > 1 ? formatResult(spread) : spread.median.toFixed(digitsFor(spread));
}

function formatRatio(samples: readonly number[], baseline: readonly number[]): string {
  const spread = ratioOf(samples, baseline);
  if (!Number.isFinite(spread.median)) return "";
  return samples.length > 1 ? formatSpread(spread, 2) : spread.median.toFixed(2);
}

function formatResult(spread: Spread): string {
  return formatSpread(spread, digitsFor(spread));
}

function digitsFor({ median }: Spread): number {
  return median < 1 ? 2 : median < 100 ? 1 : 0;
}

function formatSpread({ median, lowerQuartile, upperQuartile }: Spread, digits: number): string {
  return `${median.toFixed(digits)} (${lowerQuartile.toFixed(digits)}–${upperQuartile.toFixed(digits)})`;
}
