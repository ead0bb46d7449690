/** The real plugin, installed as the agent installs it, on nodes that are unlike the image. */
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { existsSync, mkdirSync, rmdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { Installer } from "../../../../../cni/agent/install/installer.ts";
import { assetPath } from "../../../../../link/datapath/assets.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

/** The limit in Multus' own manifests. The plugins that its daemon starts count toward it. */
const MULTUS_LIMIT = 50 << 20;

function call(script, env, input) {
  return new Promise((resolve) => {
    const options = { env: { PATH: process.env.PATH, ...env } };
    const child = execFile("unshare", ["--mount", "sh", "-ec", script], options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? error?.signal ?? 0, stdout, stderr }),
    );
    child.stdin.on("error", () => {}).end(input);
  });
}

function memoryGroup(t, bytes) {
  const unified = existsSync("/sys/fs/cgroup/cgroup.controllers");
  const group = `/sys/fs/cgroup/${unified ? "" : "memory/"}aerolink-test-${process.pid}`;
  if (unified) writeFileSync("/sys/fs/cgroup/cgroup.subtree_control", "+memory");
  mkdirSync(group);
  t.after(() => rmdirSync(group));
  writeFileSync(join(group, unified ? "memory.max" : "memory.limit_in_bytes"), String(bytes));
  return group;
}

test("the installed plugin", async (t) => {
  const node = await TestNode.ready(t);
  const root = join(node.dir, "root");
  const paths = {
    binDir: join(root, "opt/cni/bin"),
    configDir: join(node.dir, "unused"),
    plugin: assetPath("aerolink"),
    loaderDir: assetPath("loader"),
    helpersDir: assetPath("cni"),
  };
  await new Installer(paths, { primary: false, chained: [] }).install(() => true);
  const inBareRoot = `cd ${root}; mkdir -p proc dev run
    mount --rbind /proc proc; mount --rbind /dev dev; mount --bind ${node.dir}/run run
    exec chroot . /opt/cni/bin/aerolink`;
  const add = async (name, script) => {
    const { env } = await node.sandbox(name);
    const config = node.config({ socket: "/run/agent.sock" });
    const { code, stdout, stderr } = await call(script, { ...env, CNI_COMMAND: "ADD" }, config);
    assert.deepEqual([code, stderr], [0, ""], stdout);
    assert.equal(JSON.parse(stdout).ips.length, 2);
  };

  await t.test("attaches a pod from a root that has no C library and no shell", () =>
    add("bare", inBareRoot),
  );

  await t.test("attaches a pod in half of Multus' memory limit", (t) =>
    add("multus", `echo $$ >${memoryGroup(t, MULTUS_LIMIT / 2)}/cgroup.procs; ${inBareRoot}`),
  );

  await t.test("answers with a CNI error when its files are gone", async () => {
    rmSync(join(paths.binDir, "aerolink.d"), { recursive: true });
    const { code, stdout } = await call(inBareRoot, { CNI_COMMAND: "VERSION" }, "");
    assert.deepEqual([code, JSON.parse(stdout).code], [1, 11]);
    assert.match(stdout, /cannot start the plugin in aerolink.d: ENOENT/);
  });
});
