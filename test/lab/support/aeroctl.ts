/** Runs `aeroctl` as a user would, and keeps what a failure printed. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { NODE } from "../../../lab/support/node.ts";
import { attempt } from "../../../lab/support/run.ts";
import { waitFor } from "../../../process/wait.ts";

export function aeroctlOn({ kubeconfig }) {
  const command = (...args) => [
    ...NODE,
    join(PROJECT_DIR, "cli/main.ts"),
    `--kubeconfig=${kubeconfig}`,
    ...args,
  ];
  const text = (...args) => attempt(command(...args));
  const json = async (...args) => {
    const { code, stdout, stderr } = await text(...args, "--output=json");
    assert.ok(stdout, stderr);
    return { code, ...JSON.parse(stdout) };
  };
  /** Asks until a finding of that check has a cause like the pattern, and gives the report with it. */
  const names = (check, pattern, ...args) =>
    waitFor(
      `\`aeroctl ${args[0]}\` to find ${pattern}`,
      async () => {
        const report = await json(...args);
        const finding = report.findings.find((it) => it.check === check && pattern.test(it.cause));
        assert.ok(finding, JSON.stringify(report.findings));
        return { ...report, finding };
      },
      { timeoutMs: 120_000 },
    );
  const findsNothing = (...args) =>
    waitFor(
      `\`aeroctl ${args[0]}\` to find nothing`,
      async () => {
        const report = await json(...args);
        assert.deepEqual([report.findings, report.code], [[], 0], JSON.stringify(report.findings));
        return report;
      },
      { timeoutMs: 120_000 },
    );
  return { command, text, json, names, findsNothing };
}
