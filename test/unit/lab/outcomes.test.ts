import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdtempDisposableSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { formatFailures, formatTimes } from "../../support/outcomes.ts";
import { SKIP_SLOW_VARIABLE } from "../../support/slow.ts";

const REPORTER = join(import.meta.dirname, "../../support/outcomes.ts");

function outcomesOf(files) {
  using folder = mkdtempDisposableSync(join(tmpdir(), "aerolink-outcomes-"));
  for (const [name, text] of Object.entries(files))
    writeFileSync(join(folder.path, name), `import { test } from "node:test";\n${text}`);
  const { stdout } = spawnSync(
    process.execPath,
    ["--test", "--test-concurrency=1", `--test-reporter=${REPORTER}`, ...Object.keys(files)],
    {
      cwd: folder.path,
      env: { ...process.env, [SKIP_SLOW_VARIABLE]: "1", NODE_TEST_CONTEXT: undefined },
      encoding: "utf8",
    },
  );
  return stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
}

test("the closing lines give the cause and place of a failed test, and of a file that fails as it loads", () => {
  const outcomes = outcomesOf({
    "a.mjs": 'test("fine", () => {});',
    "b.mjs": 'test("outer", (t) => t.test("inner", () => { throw new Error("no route"); }));',
    "c.mjs": 'await Promise.reject(new Error("no lab"));',
  });
  const failed = formatTimes(outcomes).flatMap((line) => /(\S+) {2}FAILED$/.exec(line)?.[1] ?? []);
  assert.deepEqual([outcomes.length, failed.sort()], [3, ["b.mjs", "c.mjs"]]);
  const [, , inner, loading, ...rest] = formatFailures(outcomes);
  assert.match(inner, /^b\.mjs: inner\n {4}Error: no route\n {4}at b\.mjs:2/);
  assert.match(loading, /^c\.mjs: outside its tests\n.*Error: no lab\n.*at c\.mjs:2$/s);
  assert.deepEqual(rest, [""]);
});

test("many long failures take a bounded part of the log, and none takes none", () => {
  const many = 'for (let i = 0; i < 20; i++) test("t" + i, () => { throw new Error("x".repeat(9999)); });';
  const text = formatFailures(outcomesOf({ "a.mjs": many })).join("\n");
  assert.ok(text.length < 7000, `${text.length} characters`);
  assert.match(text, /a\.mjs: t0\n.*and 12 more/s);
  assert.deepEqual(formatFailures([{ file: "a.mjs", ms: 1, passed: true, failures: [] }]), []);
});

test("a slow test that is skipped is named", () => {
  const slow = `import { SLOW } from ${JSON.stringify(join(REPORTER, "../slow.ts"))};`;
  const [outcome] = outcomesOf({
    "a.mjs": `${slow} test("quick", () => {}); test("long", SLOW, () => { throw 1; });`,
  });
  assert.deepEqual([outcome.passed, outcome.leftOut], [true, ["long"]]);
});
