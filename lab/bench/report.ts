import { formatShare, formatTable } from "../support/format.ts";
import type { Report } from "./bench.ts";
import { BASELINES, NETWORKS } from "./measure.ts";
import type { Spread } from "./statistics.ts";

const TITLES = { aerolink: "Aerolink", routing: "Routing", vxlan: "VXLAN" };

export function formatReport({
  machine,
  lab,
  bridgeNetfilter,
  rounds,
  runSeconds,
  rows,
  policy,
  shares,
}: Report): string {
  const table = formatTable([
    ["", "", ...NETWORKS.map((each) => TITLES[each]), ...BASELINES.map((each) => `÷ ${TITLES[each]}`)],
    ...rows.map(({ measure, unit, scenario, results, ratios }) => [
      `${measure}, ${unit}`,
      scenario,
      ...NETWORKS.map((each) => formatSpread(results[each], results[each].median < 100 ? 1 : 0)),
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
    `Medians (and quartiles) of ${rounds} interleaved rounds of ${runSeconds} s runs; ratios are taken within a round.`,
    `Underlay: veth with its default offloads, MTU ${lab.underlayMtu}. kube-proxy: ${lab.proxyMode}. ` +
      (bridgeNetfilter ? "br_netfilter is on." : "br_netfilter is not loaded, which favours VXLAN."),
    `${machine.cpu}, ${machine.cores} cores, Linux ${machine.kernel}`,
  ].join("\n");
}

function formatSpread({ median, lowerQuartile, upperQuartile }: Spread, digits: number): string {
  return `${median.toFixed(digits)} (${lowerQuartile.toFixed(digits)}–${upperQuartile.toFixed(digits)})`;
}
