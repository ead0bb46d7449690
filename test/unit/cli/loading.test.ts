import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";

const MAIN = join(import.meta.dirname, "../../../cli/main.ts");
const LAB = new URL("../../../lab/", import.meta.url).href;
const WATCH_LOADS = `import { registerHooks } from "node:module";
  registerHooks({ load(url, context, next) { console.error("loaded", url); return next(url, context); } });`;

function aeroctl(line: string) {
  const preload = `--import=data:text/javascript,${encodeURIComponent(WATCH_LOADS)}`;
  const { stdout, stderr } = spawnSync(process.execPath, [preload, MAIN, ...line.split(" ")], {
    env: { KUBECONFIG: "/nonexistent" },
    encoding: "utf8",
  });
  return {
    said: stdout + stderr.replaceAll(/^loaded .*\n/gm, ""),
    loadedDataPath: stderr.includes("/link/datapath/"),
    loadedLab: stderr.includes(`loaded ${LAB}`),
  };
}

test("a command that needs no lab loads nothing from lab/", () => {
  const { said, loadedLab } = aeroctl("--context lab status");
  assert.match(said, /^aeroctl: no kubeconfig/);
  assert.equal(loadedLab, false);
});

test("a command that looks for faults loads no other, and so not the data path", () => {
  const { said, loadedDataPath } = aeroctl("leases");
  assert.match(said, /^aeroctl: no kubeconfig/);
  assert.equal(loadedDataPath, false);
});

test("the lab's commands run, and are listed, completed and suggested", () => {
  for (const [line, pattern] of Object.entries({
    "lab up --help": /--sites/,
    "-n status --help": /Trying it out:\n {2}demo /,
    "__complete cha": /^chaos\n/,
    chaso: /Did you mean chaos/,
  })) {
    const { said, loadedLab } = aeroctl(line);
    assert.match(said, pattern);
    assert.equal(loadedLab, true);
  }
});
