import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { CONFIG_FILE } from "../../../cni/agent/install.ts";

const KILLS = 8;

/** Upgrades back and forth between two versions until it is killed. */
const UPGRADER = `
  const [module, dir] = process.argv.slice(1);
  const { Installer } = await import(module);
  for (let round = 0; round < 1000; round++) {
    const paths = { binDir: dir + "/bin", configDir: dir + "/net.d", plugin: dir + "/v" + (round % 2), helpersDir: dir };
    await new Installer(paths, { primary: true, chained: round % 2 ? [] : [{ type: "portmap" }] }).install(() => true);
    if (round === 0) console.log();
  }`;

test("installs that are killed midway never leave a runtime half a program or half a configuration", async (t) => {
  const dir = mkdtempSync(join(tmpdir(), "aerolink-install-"));
  t.after(() => rmSync(dir, { recursive: true }));
  // The answer comes last, so only a whole copy gives it.
  for (const name of ["v0", "v1", "loopback", "portmap"])
    writeFileSync(join(dir, name), `#!/bin/sh\n${`#${"-".repeat(1023)}\n`.repeat(1024)}echo ${name}\n`);
  const seen = new Set();
  const callAsRuntime = () => {
    const { plugins } = JSON.parse(readFileSync(join(dir, "net.d", CONFIG_FILE), "utf8"));
    seen.add(execFileSync(join(dir, "bin", plugins[0].type), { encoding: "utf8" }));
  };

  const module = import.meta.resolve("../../../cni/agent/install.ts");
  for (let kill = 0; kill < KILLS; kill++) {
    const upgrader = spawn(process.execPath, ["--input-type=module", "--eval", UPGRADER, module, dir]);
    t.after(() => upgrader.kill("SIGKILL"));
    await once(upgrader.stdout, "data");
    for (let call = 0; call < 10 + kill; call++) callAsRuntime();
    upgrader.kill("SIGKILL");
    await once(upgrader, "exit");
    callAsRuntime();
  }
  assert.deepEqual(seen, new Set(["v0\n", "v1\n"]));
});
