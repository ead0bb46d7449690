import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import {
  chmodSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { mergeList } from "../../../../cni/agent/install/conflist.ts";
import { CONFIG_FILE, cniRoleOf, Installer } from "../../../../cni/agent/install/installer.ts";
import {
  installPaths,
  UP_TO_1_0,
  UP_TO_1_1,
  writeImage,
  writePlugin,
} from "../../../support/node/cni-files.ts";

function setUp(t) {
  const dir = mkdtempSync(join(tmpdir(), "aerolink-install-"));
  t.after(() => rmSync(dir, { recursive: true }));
  writeImage(dir);
  const paths = installPaths(dir);
  const file = join(paths.configDir, CONFIG_FILE);
  const installer = new Installer(paths);
  const read = () => JSON.parse(readFileSync(file, "utf8"));
  return {
    ...paths,
    file,
    installer,
    /** As a new agent does. */
    install: (chained = []) => new Installer(paths, { primary: true, chained }).install(() => true),
    /** As a running agent does. */
    repair: () => installer.install(() => true),
    read,
    types: () => read().plugins.map(({ type }) => type),
    edit: (change) => {
      const config = read();
      change(config);
      writeFileSync(file, JSON.stringify(config));
    },
    put: (name, config) => {
      mkdirSync(dirname(join(paths.configDir, name)), { recursive: true });
      writeFileSync(join(paths.configDir, name), JSON.stringify(config));
    },
  };
}

const MESH = { type: "istio-cni", kubernetes: { exclude_namespaces: ["kube-system"] } };
const FLANNEL = { name: "cbr0", plugins: [{ type: "flannel" }, { type: "portmap" }] };

test("an empty node gets every program that the configuration names, and loopback", async (t) => {
  const { install, binDir, read, types } = setUp(t);
  await install();
  assert.deepEqual(readdirSync(binDir), [...types(), "aerolink.d", "loopback"].sort());
  for (const name of [...types(), "loopback"]) assert.equal(statSync(join(binDir, name)).mode & 0o777, 0o755);
  assert.deepEqual([read().cniVersion, read().cniVersions], ["1.0.0", ["1.0.0", "1.1.0"]]);
});

test("an upgrade renames our plugin into place, past a killed install's draft, and keeps the node's helpers", async (t) => {
  const { install, binDir } = setUp(t);
  for (const name of ["aerolink", ".aerolink.tmp", "portmap"])
    writePlugin(join(binDir, name), UP_TO_1_1, "older");
  const inode = () => statSync(join(binDir, "aerolink")).ino;
  const old = inode();
  await install();
  const upgraded = inode();
  await install();
  assert.deepEqual([upgraded !== old, inode()], [true, upgraded]);
  const programs = readdirSync(binDir).filter((name) => name !== "aerolink.d");
  const origins = programs.map((name) => readFileSync(join(binDir, name), "utf8").split("\n")[1]);
  assert.deepEqual(origins, ["# our loader/launcher", "# our loopback", "# older"]);
});

test("a large plugin is replaced if only its last byte differs, and the old one goes a minute later", async (t) => {
  const { install, binDir, plugin } = setUp(t);
  for (const last of ["a", "b"]) {
    const program = "x".repeat(1_000_000) + last;
    writeFileSync(plugin, program);
    await install();
    assert.ok(readFileSync(join(binDir, "aerolink.d/current/aerolink"), "utf8") === program);
  }
  assert.equal(readdirSync(join(binDir, "aerolink.d")).length, 3);
  const later = Date.now() + 61_000;
  t.mock.method(Date, "now", () => later);
  await install();
  assert.equal(readdirSync(join(binDir, "aerolink.d")).length, 2);
  assert.equal(readFileSync(join(binDir, "aerolink.d/current/aerolink"), "utf8").at(-1), "b");
});

test("a running agent repairs each of its programs, however it was damaged", async (t) => {
  const { repair, binDir } = setUp(t);
  await repair();
  const sh = (script) => execFileSync("sh", ["-ec", script], { cwd: binDir, encoding: "utf8" });
  const state = () => sh("find -L . -type f -printf '%m ' -exec cksum {} ';' | sort");
  const before = state();
  for (const damage of [
    "echo other >aerolink",
    "chmod 644 aerolink",
    "chmod 777 aerolink",
    "rm aerolink; mkdir aerolink",
    "echo >>aerolink.d/current/ld.so",
    "rm aerolink.d/current/aerolink",
    "ln -sfn elsewhere aerolink.d/current",
    "rm -r aerolink.d",
    ": >portmap",
    "chmod 644 loopback",
    "rm -r ./*",
  ]) {
    sh(damage);
    await repair();
    assert.equal(state(), before, damage);
  }
});

test("a plugin that does not run is reported, and gets no configuration", async (t) => {
  const { repair, installer, loaderDir, file } = setUp(t);
  writeFileSync(join(loaderDir, "launcher"), "#!/bin/sh\necho no loader >&2; exit 127");
  await assert.rejects(repair(), /the installed plugin does not run: .*no loader/);
  assert.deepEqual(
    [installer.pluginHasRun, installer.isConfigured(), existsSync(file)],
    [false, false, false],
  );
});

test("a mesh's plugin stays, untouched, through repairs, restarts and changes of the chart's plugins", async (t) => {
  const { install, repair, edit, read, types, binDir, file } = setUp(t);
  for (const name of ["istio-cni", "tuning", "bandwidth"]) writePlugin(join(binDir, name));
  await repair();
  edit(({ plugins }) => plugins.push(MESH));
  const edited = readFileSync(file, "utf8");
  await repair();
  await install();
  assert.equal(readFileSync(file, "utf8"), edited);

  await install([{ type: "tuning", mtu: 1400 }, { type: "bandwidth" }]);
  assert.deepEqual(types(), ["aerolink", "portmap", "tuning", "bandwidth", "istio-cni"]);
  await install([{ type: "tuning" }]);
  assert.deepEqual(read().plugins.slice(2), [{ type: "tuning" }, MESH]);
  edit(({ plugins }) => plugins.pop());
  await install();
  assert.deepEqual(types(), ["aerolink", "portmap"]);
});

test("our own keys and entries are restored, and others' keys stay", async (t) => {
  const { repair, edit, read, file } = setUp(t);
  await repair();
  const expected = read();
  expected.disableGC = true;
  expected.plugins[1].backend = "nftables";
  for (const damage of [
    (it) => Object.assign(it, { name: "other", cniVersion: "0.1.0", cniVersions: 7, disableCheck: 7 }),
    (it) => Object.assign(it.plugins[0], { keepNodeReady: false, socket: "/x", ipam: { type: "dhcp" } }),
    (it) => Object.assign(it.plugins[1], { capabilities: {} }),
    (it) => it.plugins.shift(),
    (it) => it.plugins.reverse(),
    (it) => it.plugins.push({ type: "aerolink" }, null, {}),
  ]) {
    writeFileSync(file, JSON.stringify(expected));
    edit(damage);
    await repair();
    assert.deepEqual(read(), expected, String(damage));
  }
  for (const [mode, repaired] of [
    [0o666, 0o644],
    [0o600, 0o600],
  ]) {
    for (const change of [() => {}, (it) => it.plugins.shift()]) {
      chmodSync(file, mode);
      edit(change);
      await repair();
      assert.equal(statSync(file).mode & 0o777, repaired);
    }
  }
});

test("a half-written file gets a round to be finished, and a repair loses no other plugin", async (t) => {
  const { repair, edit, types, binDir, file } = setUp(t);
  writePlugin(join(binDir, "istio-cni"));
  await repair();
  edit(({ plugins }) => plugins.push(MESH));
  writeFileSync(file, `\uFEFF${readFileSync(file, "utf8")}\r\n`);
  await repair();
  assert.deepEqual(types(), ["aerolink", "portmap", "istio-cni"]);
  writeFileSync(file, '{"name": "aero');
  await repair();
  assert.equal(readFileSync(file, "utf8"), '{"name": "aero');
  await repair();
  assert.deepEqual(types(), ["aerolink", "portmap", "istio-cni"]);
});

test("an edit that is made while the agent works out a repair is not overwritten", async (t) => {
  const { repair, edit, types, binDir, file } = setUp(t);
  await repair();
  writePlugin(join(binDir, "istio-cni"));
  const editsWhenAsked = `#!/bin/sh\nsed -i 's/"slow"}/&,{"type":"istio-cni"}/' '${file}'`;
  writeFileSync(join(binDir, "slow"), editsWhenAsked, { mode: 0o755 });
  edit(({ plugins }) => plugins.push({ type: "slow" }));
  await repair();
  await repair();
  assert.deepEqual(types(), ["aerolink", "portmap", "slow", "istio-cni"]);
});

test("merging is stable, puts our plugin before portmap, and keeps others' entries in order", () => {
  const entries = (...types) =>
    fc.array(fc.record({ type: fc.constantFrom(...types), key: fc.nat(3) }, { noNullPrototype: true }));
  const [present, charts] = [
    entries("aerolink", "portmap", "tuning", "a", "b"),
    entries("tuning", "portmap"),
  ];
  const property = fc.property(present, charts, charts, (plugins, first, second) => {
    const list = mergeList(mergeList({ plugins }, first), second);
    assert.deepEqual(mergeList(list, second), list);
    const others = (all) => all.filter(({ type }) => type === "a" || type === "b");
    assert.deepEqual(others(list.plugins), others(plugins));
    const types = list.plugins.map(({ type }) => type);
    assert.ok(types.includes("aerolink") && types.lastIndexOf("aerolink") < types.indexOf("portmap"));
    for (const entry of second) assert.ok(list.plugins.includes(entry));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("only the versions that every plugin of the chain supports are offered", async (t) => {
  const { repair, edit, read, put, binDir, configDir } = setUp(t);
  const offered = async () => {
    await repair();
    return [read().cniVersion, ...read().cniVersions].join(" ");
  };
  writePlugin(join(binDir, "portmap"), ["0.3.1", "0.4.0"]);
  assert.equal(await offered(), "0.4.0 0.4.0");
  writePlugin(join(binDir, "portmap"));
  assert.equal(await offered(), "1.0.0 1.0.0 1.1.0");

  writePlugin(join(binDir, "bandwidth"), UP_TO_1_0);
  put("aerolink/limit.conf", { type: "bandwidth" });
  assert.equal(await offered(), "1.0.0 1.0.0");
  rmSync(join(configDir, "aerolink"), { recursive: true });
  assert.equal(await offered(), "1.0.0 1.0.0 1.1.0");
  edit(({ plugins }) => plugins.push({ type: "bandwidth" }));
  assert.equal(await offered(), "1.0.0 1.0.0");

  // These two may well run on the node, though not in the agent's container.
  writeFileSync(join(binDir, "bandwidth"), "#!/nix/store/sh\n");
  assert.equal(await offered(), "1.0.0 1.0.0");
  rmSync(join(binDir, "bandwidth"));
  symlinkSync("/nix/store/bandwidth", join(binDir, "bandwidth"));
  assert.equal(await offered(), "1.0.0 1.0.0");

  writePlugin(join(binDir, "portmap"), ["0.3.0", "0.3.1"]);
  await assert.rejects(repair(), /plugin portmap supports CNI 0.3.0, 0.3.1, .* needs one of 0.4.0/);
});

test("another's entry with no program is reported, and stays", async (t) => {
  const { repair, edit, types } = setUp(t);
  await repair();
  edit(({ plugins }) => plugins.push(MESH));
  await assert.rejects(repair(), /istio-cni is not in the node's CNI binary folder/);
  assert.equal(types().at(-1), "istio-cni");
});

test("a node that another network has is left to it, until the documented move", async (t) => {
  const { repair, install, installer, put, file, configDir } = setUp(t);
  put("10-flannel.conflist", FLANNEL);
  await repair();
  assert.deepEqual([existsSync(file), installer.displacedConfig()], [false, "10-flannel.conflist"]);
  put("00-multus.conf", { type: "multus", delegates: [FLANNEL] });
  await repair();
  assert.equal(existsSync(file), false);
  rmSync(join(configDir, "00-multus.conf"));

  put("05-flannel.conflist", FLANNEL);
  await repair();
  assert.deepEqual([existsSync(file), installer.foreignConfig()], [true, "05-flannel.conflist"]);
  rmSync(join(configDir, "05-flannel.conflist"));
  await install();
  assert.deepEqual(installer.configNames(), [CONFIG_FILE, "10-flannel.conflist"]);
  rmSync(file);
  await repair();
  assert.deepEqual([installer.isConfigured(), installer.displacedConfig()], [true, undefined]);
});

test("a node is taken if it already has our pods, or only a runtime's own configuration", async (t) => {
  const moved = setUp(t);
  moved.put("10-flannel.conflist", FLANNEL);
  await new Installer(moved, undefined, { servesPods: () => true }).install(() => true);
  const fresh = setUp(t);
  for (const name of ["10-containerd-net.conflist", "87-podman-bridge.conflist", "100-crio-bridge.conf"])
    fresh.put(name, { plugins: [{ type: "bridge" }] });
  await fresh.install();
  assert.deepEqual([existsSync(moved.file), existsSync(fresh.file)], [true, true]);
});

test("no configuration is written while a program is missing", async (t) => {
  const { install, installer, plugin } = setUp(t);
  rmSync(plugin);
  await assert.rejects(install(), { code: "ENOENT" });
  assert.equal(installer.isConfigured(), false);
});

test("only a file that a runtime would load first counts as foreign", async (t) => {
  const { install, installer, configDir } = setUp(t);
  await install();
  for (const name of ["00-old.conf.bak", "10-flannel.conflist"]) writeFileSync(join(configDir, name), "{}");
  assert.equal(installer.foreignConfig(), undefined);
  for (const name of ["05-b.conf", "01-a.json"]) writeFileSync(join(configDir, name), "{}");
  assert.equal(installer.foreignConfig(), "01-a.json");
});

test("a configuration that sorts first but leads to our plugin is not foreign, and its chain counts", (t) => {
  const { installer, configDir } = setUp(t);
  mkdirSync(configDir);
  const first = (config) => writeFileSync(join(configDir, "00-first.conflist"), JSON.stringify(config));
  const plugins = [{ type: "aerolink" }, { type: "bandwidth" }];
  first({ plugins });
  assert.deepEqual([installer.foreignConfig(), installer.chain()], [undefined, plugins]);
  first({ type: "multus-shim", clusterNetwork: `/host/etc/cni/net.d/${CONFIG_FILE}` });
  assert.equal(installer.foreignConfig(), undefined);
  for (const other of [{ type: "multus", delegates: [{ type: "flannel" }] }, { plugins: 7 }, null]) {
    first(other);
    assert.deepEqual([installer.foreignConfig(), installer.chain()], ["00-first.conflist", []]);
  }
});

test("beside another network only the plugin is installed, and our earlier configuration goes", async (t) => {
  const paths = setUp(t);
  mkdirSync(paths.configDir);
  for (const name of ["05-cilium.conflist", CONFIG_FILE]) writeFileSync(join(paths.configDir, name), "{}");
  const installer = new Installer(paths, cniRoleOf({ AEROLINK_PRIMARY: "false" }));
  await installer.install(() => true);
  assert.deepEqual(
    [readdirSync(paths.binDir), readdirSync(paths.configDir)],
    [["aerolink", "aerolink.d"], ["05-cilium.conflist"]],
  );
  assert.deepEqual([installer.isConfigured(), installer.foreignConfig()], [true, undefined]);
});

test("a chained plugin enters the configuration once the node has its program", async (t) => {
  const paths = setUp(t);
  const installer = new Installer(
    paths,
    cniRoleOf({ AEROLINK_CHAINED_PLUGINS: '[{"type": "tuning", "mtu": 1400}]' }),
  );
  await assert.rejects(
    installer.install(() => true),
    /chained plugin tuning is not in/,
  );
  assert.equal(installer.isConfigured(), false);
  writePlugin(join(paths.binDir, "tuning"));
  await installer.install(() => true);
  const { plugins } = JSON.parse(readFileSync(join(paths.configDir, CONFIG_FILE), "utf8"));
  assert.deepEqual(plugins.at(-1), { type: "tuning", mtu: 1400 });
});

test("a bad role is refused by the name of its variable", () => {
  assert.throws(() => cniRoleOf({ AEROLINK_PRIMARY: "no" }), /AEROLINK_PRIMARY is "no"/);
  for (const text of ["[", "{}", "[null]", '[{"type": 1}]'])
    assert.throws(() => cniRoleOf({ AEROLINK_CHAINED_PLUGINS: text }), /AEROLINK_CHAINED_PLUGINS must be/);
});
