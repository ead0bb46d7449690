import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import fc from "fast-check";
import { execute } from "../../../../cni/plugin/main.ts";
import { addressesIn, buildResult } from "../../../../cni/plugin/result.ts";
import { DeleteNotes } from "../../../../cni/protocol/delete-notes.ts";
import { generatedCniFiles } from "../../../../scripts/generate/cni-plugin.ts";

const dir = mkdtempSync(join(tmpdir(), "aerolink-plugin-"));
after(() => rmSync(dir, { recursive: true }));

// No agent listens on this socket.
const CONFIG = {
  cniVersion: "1.1.0",
  name: "net",
  type: "aerolink",
  socket: join(dir, "agent.sock"),
  stateDir: dir,
};
const ENV = {
  CNI_CONTAINERID: "c1",
  CNI_IFNAME: "eth0",
  CNI_NETNS: "/run/netns/pod",
  CNI_ARGS: "K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web",
};

function run(command, config = {}, env = {}) {
  const input = typeof config === "string" ? config : JSON.stringify({ ...CONFIG, ...config });
  return execute({ ...ENV, CNI_COMMAND: command, ...env }, async () => Buffer.from(input));
}

test("the generated files are current", () => {
  for (const [path, text] of generatedCniFiles()) {
    assert.equal(
      readFileSync(new URL(`../../../../${path}`, import.meta.url), "utf8"),
      text,
      `${path}: npm run generate`,
    );
  }
});

test("VERSION repeats the version it is given, and needs none", async () => {
  const supportedVersions = ["0.4.0", "1.0.0", "1.1.0"];
  for (const [input, cniVersion] of [
    ['{"cniVersion":"0.3.1"}', "0.3.1"],
    ['\uFEFF{"cniVersion":"1.0.0"}\r\n', "1.0.0"],
    ["", "1.1.0"],
  ]) {
    assert.deepEqual(await run("VERSION", input), { exitCode: 0, output: { cniVersion, supportedVersions } });
  }
});

for (const [command, config, env, code, cause] of [
  ["ADD", { cniVersion: "0.3.1" }, {}, 1, /"0.3.1" is not one of 0.4.0/],
  ["ADD", { cniVersion: "9.0.0", name: 7 }, {}, 1, /"9.0.0"/],
  ["GC", { cniVersion: "1.0.0" }, {}, 1, /GC needs CNI version 1.1.0/],
  ["STATUS", { cniVersion: "0.4.0" }, {}, 1, /STATUS needs CNI version 1.1.0/],
  ["ADD", { ipam: { type: "host-local" } }, {}, 2, /ipam.type "host-local"/],
  ["constructor", {}, {}, 4, /CNI_COMMAND must be one of/],
  [
    "ADD",
    {},
    { CNI_CONTAINERID: undefined, CNI_IFNAME: "a/b" },
    4,
    /CNI_CONTAINERID is not set; CNI_IFNAME is not valid/,
  ],
  ["DEL", {}, { CNI_CONTAINERID: "../x" }, 4, /CNI_CONTAINERID is not valid/],
  ["ADD", {}, { CNI_IFNAME: ".." }, 4, /CNI_IFNAME/],
  ["ADD", {}, { CNI_IFNAME: "é".repeat(8) }, 4, /CNI_IFNAME/],
  ["ADD", {}, { CNI_NETNS: "" }, 4, /CNI_NETNS/],
  ["ADD", {}, { CNI_ARGS: "K8S_POD_NAME=web" }, 4, /CNI_ARGS must have K8S_POD_NAMESPACE/],
  ["ADD", "", {}, 6, /not JSON/],
  ["ADD", "null", {}, 7, /the configuration must be object/],
  ["ADD", { name: undefined }, {}, 7, /required property 'name'/],
  ["ADD", { link: "Not A Label" }, {}, 7, /^link in the configuration must match/],
  ["ADD", { prevResult: { ips: [{}] } }, {}, 7, /^prevResult.ips.0 in .*'address'/],
  ["ADD", { padding: "x".repeat(2 ** 20) }, {}, 7, /larger than/],
  ["CHECK", {}, {}, 7, /needs prevResult/],
  ["ADD", {}, {}, 11, /cannot reach the Aerolink agent at .*agent.sock/],
  ["STATUS", {}, {}, 50, /cannot reach/],
]) {
  test(`${command} fails with code ${code}: ${cause.source}`, async () => {
    const { exitCode, output } = await run(command, config, env);
    assert.deepEqual([exitCode, output.code, output.cniVersion], [1, code, config.cniVersion ?? "1.1.0"]);
    assert.match(output.msg, cause);
  });
}

test("any JSON in any field gives a well-known error", async () => {
  const field = fc.constantFrom(
    "cniVersion",
    "name",
    "link",
    "ipam",
    "prevResult",
    "cni.dev/valid-attachments",
  );
  const property = fc.asyncProperty(
    fc.constantFrom("ADD", "CHECK"),
    field,
    fc.jsonValue(),
    async (command, key, value) => {
      assert.ok([1, 2, 7, 11].includes((await run(command, { [key]: value })).output.code));
    },
  );
  await fc.assert(property, { seed: 3, numRuns: 200 });
});

test("a DEL that reaches no agent leaves a note, or fails in words that containerd takes for failure", async (t) => {
  t.mock.method(console, "error", () => {});
  assert.deepEqual(await run("DEL"), { exitCode: 0, output: undefined });
  assert.ok(new DeleteNotes(dir).has({ container: "c1", ifname: "eth0" }));

  writeFileSync(join(dir, "file"), "");
  const { output } = await run("DEL", { stateDir: join(dir, "file") });
  assert.equal(output.code, 11);
  assert.doesNotMatch(output.msg, /not found|no such file/i);
});

const ADDED = {
  host: { name: "aero0", mac: "02:ae:00:00:00:01", mtu: 1500 },
  pod: { name: "eth0", mac: "0a:00:00:00:00:02", mtu: 1500 },
  addresses: [
    { cidr: "10.244.0.2/32", gateway: "169.254.1.1" },
    { cidr: "fd00::1/128", gateway: "fe80::1" },
  ],
  routes: [{ cidr: "::/0", gateway: "fe80::1" }],
};

for (const [cniVersion, mtu, v4, v6] of [
  ["0.4.0", {}, { version: "4" }, { version: "6" }],
  ["1.0.0", {}, {}, {}],
  ["1.1.0", { mtu: 1500 }, {}, {}],
]) {
  test(`a result has the shape of version ${cniVersion}`, () => {
    assert.deepEqual(buildResult({ cniVersion }, "/netns", ADDED), {
      cniVersion,
      interfaces: [
        { name: "aero0", mac: "02:ae:00:00:00:01", ...mtu },
        { name: "eth0", mac: "0a:00:00:00:00:02", sandbox: "/netns", ...mtu },
      ],
      ips: [
        { address: "10.244.0.2/32", gateway: "169.254.1.1", interface: 1, ...v4 },
        { address: "fd00::1/128", gateway: "fe80::1", interface: 1, ...v6 },
      ],
      routes: [{ dst: "::/0", gw: "fe80::1" }],
    });
  });
}

test("a result keeps all that earlier plugins made", () => {
  const prevResult = {
    interfaces: [{ name: "eth0" }, { name: "other", sandbox: "/netns" }],
    ips: [{ address: "192.0.2.1/24", interface: 1 }],
    routes: [{ dst: "192.0.2.0/24" }],
    dns: { nameservers: ["192.0.2.53"] },
  };
  const result = buildResult({ cniVersion: "1.0.0", prevResult }, "/netns", ADDED);
  assert.deepEqual([result.dns, result.routes[0]], [prevResult.dns, prevResult.routes[0]]);
  assert.deepEqual(addressesIn(result, "other"), ["192.0.2.1/24"]);
  assert.deepEqual(addressesIn(result, "eth0"), ["10.244.0.2/32", "fd00::1/128"]);
});
