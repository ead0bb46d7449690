import assert from "node:assert/strict";
import { test } from "node:test";
import { drawChart } from "../../../lab/bench/chart.ts";
import { measureAll } from "../../../lab/bench/measure.ts";
import { ratioOf, spreadOf } from "../../../lab/bench/statistics.ts";
import { Metrics } from "../../../lab/probes/metrics.ts";
import { formatShare } from "../../../process/format.ts";

test("quartiles interpolate between samples", () => {
  assert.deepEqual(spreadOf([40, 10, 30, 20]), { median: 25, lowerQuartile: 17.5, upperQuartile: 32.5 });
  assert.throws(() => spreadOf([]), /no samples/);
});

test("a ratio is blind to drift between rounds", () => {
  assert.deepEqual(ratioOf([3, 30, 300], [2, 20, 200]), {
    median: 1.5,
    lowerQuartile: 1.5,
    upperQuartile: 1.5,
  });
});

test("the networks take turns at going first, and each keeps its own samples", async () => {
  const calls = [];
  const routes = { aerolink: { rate: 6 }, routing: { rate: 12 }, vxlan: { rate: 4 } };
  const take = async ({ rate }) => {
    calls.push(rate);
    return rate;
  };
  const [row] = await measureAll(
    [
      {
        name: "IPv4",
        routes,
        measures: [{ name: "rate", unit: "", take }],
        targets: { rate: { vxlan: "≥ 1.5" } },
      },
    ],
    6,
    () => {},
  );
  const orders = Array.from({ length: 6 }, (_, round) => calls.slice(3 * round, 3 * round + 3).join());
  assert.equal(new Set(orders).size, 6);
  assert.deepEqual([row.ratios.routing.median, row.ratios.vxlan.median], [0.5, 1.5]);

  const missed = { name: "<slow>", samples: [1], baseline: { name: "fast", samples: [4] }, target: "≥ 0.5" };
  const bars = drawChart({ rows: [row], cases: { some: [missed, { name: "no target", samples: [1] }] } })
    .split("\n")
    .filter((line) => line.includes("÷"));
  assert.equal(bars.length, 2);
  assert.match(bars[0], /rate, IPv4 ÷ VXLAN.*#2b7bba.*1\.50 \(≥ 1\.5\)/);
  assert.match(bars[1], /&#60;slow&#62; ÷ fast.*#d9622b.*0\.25/);
});

test("a share is never rounded up", () => {
  assert.equal(formatShare(0.9999999), "99.999%");
  assert.equal(formatShare(1), "100%");
});

test("metrics are summed by label, and subtracted", () => {
  const page = (bytes) =>
    Metrics.parse(
      `# TYPE sent counter\nsent{path="kernel",note="a \\"}\\" b"} ${bytes}\nsent{path="user"} 1e3\nup 1\n`,
    );
  assert.equal(page(5).sum("sent"), 1005);
  assert.equal(page(5).sum("sent", { note: 'a "}" b' }), 5);
  assert.equal(page(5).sum("up"), 1);
  assert.equal(page(12).since(page(5)).sum("sent"), 7);
});
