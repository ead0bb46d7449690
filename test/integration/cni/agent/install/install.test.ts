import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { CONFIG_FILE } from "../../../../../cni/agent/install/installer.ts";
import { assetPath } from "../../../../../link/datapath/assets.ts";
import { writePlugin } from "../../../../support/node/cni-files.ts";

const KILLS = 8;

/** Upgrades back and forth between two versions until it is killed. */
const UPGRADER = `
  const [module, dir] = process.argv.slice(1);
  const { Installer } = await import(module);
  for (let round = 0; round < 1000; round++) {
    const image = dir + "/v" + (round % 2);
    const paths = { binDir: dir + "/bin", configDir: dir + "/net.d", plugin: image + "/aerolink", loaderDir: image + "/loader", helpersDir: dir };
    await new Installer(paths, { primary: true, chained: round % 2 ? [] : [{ type: "portmap" }] }).install(() => true);
    if (round === 0) console.log();
  }`;

test("installs that are killed midway never leave a runtime half a program or half a configuration", async (t) => {
  const dir = mkdtempSync(join(tmpdir(), "aerolink-install-"));
  t.after(() => rmSync(dir, { recursive: true }));
  for (const name of ["loopback", "portmap"]) writePlugin(join(dir, name));
  for (const version of ["v0", "v1"]) {
    // The answer comes last, so only a whole copy gives it.
    writePlugin(join(dir, version, "aerolink"), [version], "-".repeat(1 << 20));
    mkdirSync(join(dir, version, "loader"));
    copyFileSync(assetPath("loader/launcher"), join(dir, version, "loader/launcher"));
    // It runs only the plugin of its own version.
    const loader = `#!/bin/sh\nanswer=$("$4"); case $answer in *${version}*) echo "$answer";; *) exit 1;; esac`;
    writeFileSync(join(dir, version, "loader/ld.so"), loader);
  }
  const seen = new Set();
  const callAsRuntime = () => {
    const { plugins } = JSON.parse(readFileSync(join(dir, "net.d", CONFIG_FILE), "utf8"));
    seen.add(JSON.parse(execFileSync(join(dir, "bin", plugins[0].type))).supportedVersions[0]);
  };

  const module = import.meta.resolve("../../../../../cni/agent/install/installer.ts");
  for (let kill = 0; kill < KILLS; kill++) {
    const upgrader = spawn(process.execPath, ["--input-type=module", "--eval", UPGRADER, module, dir]);
    t.after(() => upgrader.kill("SIGKILL"));
    await once(upgrader.stdout, "data");
    for (let call = 0; call < 10 + kill; call++) callAsRuntime();
    upgrader.kill("SIGKILL");
    await once(upgrader, "exit");
    callAsRuntime();
  }
  assert.deepEqual(seen, new Set(["v0", "v1"]));
});
