/** A node on which other software adds to our CNI configuration, and whose runtime is unlike the lab's. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { addressIn, callPlugin, createSandbox, PLUGIN } from "../support/cni.ts";
import { isReady, lab, startUntil, waitFor, workspace } from "../support/index.ts";
import { componentPods, settled } from "../support/link.ts";

const NODE = "c1-n3";
const CONFIG = "/etc/cni/net.d/10-aerolink.conflist";
const MESH = "/opt/cni/bin/mesh-cni";
const CALLS = "/run/mesh-cni.calls";

/** Like Debian 12's plugins, it knows CNI up to 1.0.0. It notes each pod that it is called for. */
const MESH_PLUGIN = `#!${process.execPath}
const fs = require("node:fs");
const { cniVersion, prevResult } = JSON.parse(fs.readFileSync(0, "utf8"));
const answer = (it) => console.log(JSON.stringify(it));
if (process.env.CNI_COMMAND === "VERSION") answer({ cniVersion, supportedVersions: ["0.4.0", "1.0.0"] });
else if (cniVersion === "1.1.0") {
  answer({ code: 1, msg: "incompatible CNI versions" });
  process.exitCode = 1;
} else if (process.env.CNI_COMMAND === "ADD") {
  fs.appendFileSync("${CALLS}", process.env.CNI_ARGS + "\\n");
  answer(prevResult);
}`;

await settled();
const space = await workspace();
const node = lab.host(NODE);
const readConfig = async () => JSON.parse(await node.run(["cat", CONFIG]));
const writeConfig = (config) =>
  node.run(["sh", "-ec", `cat >${CONFIG}.new; mv ${CONFIG}.new ${CONFIG}`], {
    input: JSON.stringify(config),
  });

test("an appended plugin that lacks the latest CNI version is called, also after the agent's restart", async (t) => {
  const original = await readConfig();
  await node.run(["sh", "-ec", `cat >${MESH}; chmod +x ${MESH}`], { input: MESH_PLUGIN });
  const plugins = [...original.plugins, { type: "mesh-cni" }];
  await writeConfig({ ...original, plugins });
  const meshed = await workspace(t);
  t.after(async () => {
    await writeConfig(original);
    await node.run(["rm", "-f", MESH, CALLS]);
    await settled();
  });
  await waitFor(
    "the versions to follow the chain",
    async () => (await readConfig()).cniVersions.length === 1,
  );

  // The agent can mount a folder that was replaced only by restarting.
  const restarts = async () =>
    (await componentPods("agent", NODE))[0].status.containerStatuses[0].restartCount;
  const before = await restarts();
  await node.run(["mv", "/run/aerolink", "/run/aerolink.old"]);
  t.after(() => node.run(["rm", "-rf", "/run/aerolink.old"]));
  await waitFor("the agent to restart", async () => (await restarts()) > before);
  await waitFor("the agent", async () => (await componentPods("agent", NODE)).every(isReady));

  await meshed.startPods([{ name: "meshed", node: NODE }]);
  assert.match(await node.run(["cat", CALLS]), /K8S_POD_NAME=meshed/);
  assert.deepEqual(await readConfig(), { ...original, cniVersions: ["1.0.0"], plugins });
});

test("ADD takes a namespace by a process's path, or in any folder of the node", async (t) => {
  const [pod] = await space.startPods([{ name: "owner", node: NODE, hostNetwork: true }]);
  const holder = await startUntil(
    node.enter([
      "unshare",
      "--net",
      "sh",
      "-c",
      "echo $$ >/run/holder.pid; echo up >&2; echo up; exec sleep 120",
    ]),
    /up/,
  );
  t.after(() => holder.stop());
  const pid = (await node.run(["cat", "/run/holder.pid"])).trim();
  const sandbox = await createSandbox(t, NODE, `${space.name}-elsewhere`);
  await node.run([
    "sh",
    "-ec",
    `touch /run/elsewhere; mount --no-mtab --bind ${sandbox.path} /run/elsewhere`,
  ]);
  t.after(() =>
    node.run(["sh", "-c", `kill ${pid}; umount --no-mtab /run/elsewhere; rm /run/elsewhere /run/holder.pid`]),
  );

  for (const netns of [`/proc/${pid}/ns/net`, "/var/run/elsewhere"]) {
    const target = { space, pod, container: "by-path", netns, ifname: "eth0" };
    const call = (command) => callPlugin(PLUGIN, command, { name: "paths", type: "aerolink" }, target);
    const result = await call("ADD");
    assert.equal(result.msg, undefined);
    const addresses = await node.run(["nsenter", `--net=${netns}`, "ip", "-brief", "address"]);
    assert.ok(addresses.includes(`${addressIn(result, 4)}/32`), addresses);
    await call("DEL");
  }
});
