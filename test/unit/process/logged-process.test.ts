import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";

const MODULE = new URL("../../../process/logged-process.ts", import.meta.url);

function runRole(body: string) {
  const script = `import("${MODULE}").then(({ runLogged }) => runLogged("agent", async (log) => { ${body} }))`;
  const env = { ...process.env, AEROLINK_LOG_LEVEL: "info", NODE_OPTIONS: "", NODE_NO_WARNINGS: "" };
  const { status, stdout } = spawnSync(process.execPath, ["-e", script], { encoding: "utf8", env });
  const lines = stdout.trimEnd().split("\n");
  return { status, lines: lines.map((line) => JSON.parse(line)) };
}

test("Node.js's warnings and a library's complaints are log lines", () => {
  const { status, lines } = runRole(
    'console.error("lost %d\\nof them", 2); process.emitWarning("too many");',
  );
  assert.equal(status, 0);
  assert.deepEqual([lines[0].level, lines[0].component, lines[0].msg], ["warn", "agent", "lost 2\nof them"]);
  assert.match(lines[1].msg, /Warning: too many/);
});

for (const [how, body] of [
  ["a failure", 'throw new Error("no\\nport")'],
  ["an uncaught error", 'setImmediate(() => { throw new Error("no\\nport"); })'],
  ["an unhandled rejection", 'void Promise.reject(new Error("no\\nport"))'],
]) {
  test(`${how} ends the process with a fatal line`, () => {
    const { status, lines } = runRole(body);
    assert.equal(status, 1);
    assert.deepEqual(
      lines.map(({ level, msg, err }) => [level, msg, err.message]),
      [["fatal", "the agent cannot run: no port", "no\nport"]],
    );
  });
}
