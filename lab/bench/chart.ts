/** Each ratio that has a target, as a bar with its quartiles, in SVG. */
import { BASELINES, TITLES } from "./measure.ts";
import { ratioOf, type Spread } from "./statistics.ts";
import type { Report } from "./suite.ts";

interface Bar {
  readonly label: string;
  readonly ratio: Spread;
  readonly target: string;
}

const SIZE = { label: 470, plot: 360, figure: 110, row: 22, top: 40 } as const;
const LARGEST_RATIO = 3;
const COLOURS = { met: "#2b7bba", missed: "#d9622b", ink: "#222", grid: "#ddd" } as const;

export function drawChart({ rows = [], cases }: Pick<Report, "rows" | "cases">): string {
  const bars: Bar[] = [
    ...rows.flatMap(({ measure, scenario, ratios, targets }) =>
      BASELINES.flatMap((each) => {
        const target = targets[each];
        return target
          ? { label: `${measure}, ${scenario} ÷ ${TITLES[each]}`, ratio: ratios[each], target }
          : [];
      }),
    ),
    ...Object.values(cases)
      .flat()
      .flatMap(({ name, samples, baseline, target }) =>
        baseline && target
          ? { label: `${name} ÷ ${baseline.name}`, ratio: ratioOf(samples, baseline.samples), target }
          : [],
      ),
  ];
  const [width, height] = [SIZE.label + SIZE.plot + SIZE.figure, SIZE.top + (bars.length + 1) * SIZE.row];
  const grid = Array.from(
    { length: LARGEST_RATIO + 1 },
    (_, ratio) =>
      `<path d="M${xOf(ratio)} ${SIZE.top - 4}V${height - SIZE.row}" stroke="${COLOURS.grid}"/>` +
      `<text x="${xOf(ratio)}" y="${SIZE.top - 8}" text-anchor="middle">${ratio}</text>`,
  );
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="${COLOURS.ink}">`,
    "<title>Aerolink's ratios to its baselines</title>",
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    `<text x="8" y="16">Median ratios and their quartiles. The upright line is the target, and orange misses it.</text>`,
    ...grid,
    ...bars.map((bar, index) => drawBar(bar, SIZE.top + (index + 0.5) * SIZE.row)),
    "</svg>\n",
  ].join("\n");
}

function drawBar({ label, ratio, target }: Bar, y: number): string {
  const bound = Number(target.slice(1));
  const isMet = target.startsWith("≥") ? ratio.median >= bound : ratio.median <= bound;
  return [
    `<text x="${SIZE.label - 8}" y="${y + 4}" text-anchor="end">${escapeText(label)}</text>`,
    `<path d="M${xOf(0)} ${y}H${xOf(ratio.median)}" stroke="${isMet ? COLOURS.met : COLOURS.missed}" stroke-width="12"/>`,
    `<path d="M${xOf(ratio.lowerQuartile)} ${y}H${xOf(ratio.upperQuartile)}" stroke="${COLOURS.ink}"/>`,
    `<path d="M${xOf(bound)} ${y - 9}v18" stroke="${COLOURS.ink}" stroke-width="2"/>`,
    `<text x="${xOf(LARGEST_RATIO) + 8}" y="${y + 4}">${ratio.median.toFixed(2)} (${escapeText(target)})</text>`,
  ].join("");
}

function xOf(ratio: number): number {
  return Math.round(SIZE.label + (Math.min(ratio, LARGEST_RATIO) / LARGEST_RATIO) * SIZE.plot);
}

function escapeText(text: string): string {
  return text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
}
