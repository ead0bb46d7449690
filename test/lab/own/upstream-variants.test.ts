/** Other kinds of cluster than the one that the lab tests share, each in a short-lived lab of its own. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { statePath } from "../../../lab/state.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { attempt } from "../../../lab/support/run.ts";

process.env.AEROLINK_LAB = "variant";

const FOCUS = [
  "DNS should provide DNS for the cluster",
  "should be able to create a functioning NodePort service",
  "Checks: Services should function for endpoint-Service: udp",
  "Checks: Services should function for node-Service: http",
];

const VARIANTS = [
  { ipFamily: "dual", proxyMode: "nftables", focus: [...FOCUS, "Secondary IP Family .* pod-Service: http"] },
  { ipFamily: "ipv4", proxyMode: "iptables", focus: FOCUS },
  { ipFamily: "ipv6", proxyMode: "nftables", focus: FOCUS },
];

const conformance = (...args: string[]) =>
  attempt([join(PROJECT_DIR, "scripts/aeroctl"), "conformance", ...args]);

test("bad options give one clear line, before any lab starts", async () => {
  for (const [args, message] of [
    [["--parallel=0"], /--parallel must be from 1 to 64/],
    [["--group=storage"], /conformance, dual-stack, granular, policy/],
    [["--focus=("], /Invalid regular expression/],
    [["--focus=no such test"], /No test of .* matches \/no such test\//],
    [["--group=dual-stack", "--ip-family=ipv4"], /needs a lab with --ip-family dual/],
  ] as const) {
    const { code, stderr } = await conformance(...args);
    assert.equal(code, 1);
    assert.match(stderr, message);
    assert.doesNotMatch(stderr, /Starting Kubernetes/);
  }
});

for (const { ipFamily, proxyMode, focus } of VARIANTS) {
  test(`Services and DNS work with --ip-family ${ipFamily} and --proxy-mode ${proxyMode}`, async () => {
    const { code, stdout, stderr } = await conformance(
      ...[`--ip-family=${ipFamily}`, `--proxy-mode=${proxyMode}`, "--focus", ...focus],
    );
    assert.equal(code, 0, `${stdout}\n${stderr}`);
    assert.match(stdout, new RegExp(`SUCCESS! -- ${focus.length} Passed \\| 0 Failed`));
    assert.equal(existsSync(statePath()), false);
  });
}
