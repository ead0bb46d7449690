/** The plain manifests, from install to uninstall, in a lab of its own. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { RELEASE as VERSION } from "../../../api/crd/crd.ts";
import { Workspace } from "../../../lab/fixtures/pods.ts";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import {
  awaitAerolink,
  IN_NAMESPACE,
  loadProductImage,
  NAMESPACE,
  referenceOf,
} from "../../../lab/install.ts";
import { labDown, labUp } from "../../../lab/lifecycle.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { startUntil } from "../../../lab/support/run.ts";
import { DEFAULT_OPTIONS } from "../../../lab/topology.ts";
import { aeroctlOn } from "../support/aeroctl.ts";

process.env.AEROLINK_LAB = "manifest";

await labDown();
after(() => labDown());
const lab = await labUp({ ...DEFAULT_OPTIONS, nodes: 2 }, { install: false });
const cluster = lab.cluster();
const image = await loadProductImage(lab);

const pathOf = (name: string) => join(PROJECT_DIR, "deploy", `${name}.yaml`);

function apply(name: string) {
  const input = readFileSync(pathOf(name), "utf8").replaceAll(
    `localhost/aerolink:${VERSION}`,
    referenceOf(image),
  );
  return cluster.kubectl(["apply", "--filename=-"], { input });
}

test("before the install, the doctor passes sound nodes, and names each fault of others", async (t) => {
  const doctor = () => aeroctlOn(cluster).json("doctor", `--image=${referenceOf(image)}`);
  const sound = await doctor();
  assert.deepEqual([sound.findings, sound.code, sound.installed], [[], 0, false]);
  const skipped = sound.checks.filter(({ result }) => result !== "passed").map(({ name }) => name);
  assert.deepEqual(skipped, ["install", "pools", "peers"]);

  await using rig = new UnderlayRig(lab);
  await rig.blockUdpPort("eth0", 8061);
  await rig.dropLargerThan("eth0", 1410);
  const node = lab.host("c1-n2");
  const leftovers =
    "ip link add cni0 type bridge; ip address add 10.244.1.1/24 dev cni0; echo {} >/etc/cni/net.d/05-other.conf";
  await node.run(["sh", "-ec", leftovers]);
  t.after(() => node.run(["sh", "-ec", "ip link delete cni0; rm /etc/cni/net.d/05-other.conf"]));
  const squatter = await startUntil(
    node.inNetwork(["socat", "-dd", "TCP-LISTEN:8062", "/dev/null"]),
    /listening/,
  );
  t.after(() => squatter.stop());

  const report = await doctor();
  assert.equal(report.code, 1);
  const said = report.findings.map(({ check, subject, cause }) => `${check}, ${subject}: ${cause}`).sort();
  const expected = [
    /^cni, node c1-n2: .*05-other\.conf sorts first/,
    /^mtu, node c1-n1: an MTU black hole .* 1400 bytes cross eth0/,
    /^mtu, node c1-n2: /,
    /^ports, node c1-n1: node c1-n2 does not answer at UDP port 8061/,
    /^ports, node c1-n2: another program has TCP port 8062/,
    /^ports, node c1-n2: node c1-n1 does not answer at UDP port 8061/,
    /^ranges, node c1-n2: cni0 has the address 10\.244\.1\.1/,
  ];
  assert.equal(said.length, expected.length, said.join("\n"));
  for (const [index, pattern] of expected.entries()) assert.match(said[index], pattern);
  assert.deepEqual(await cluster.list("pods", "--all-namespaces", "--selector=aerolink.dev/run"), []);
});

test("kubectl apply gives a network in which pods on two nodes talk, and may be repeated", async () => {
  await apply("aerolink");
  await awaitAerolink(lab, image);
  await apply("aerolink");
  const space = await Workspace.create(cluster, "plain");
  const [a, b] = await space.startPods([
    { name: "a", node: "c1-n1" },
    { name: "b", node: "c1-n2" },
  ]);
  for (const family of [4, 6] as const) {
    assert.match(await a.exec(["ping", "-c1", "-w30", b.address(family)]), /[1-9]\d* received/);
  }
  await space.remove();
});

test("the manual's steps remove it again, from the API and from the nodes", async () => {
  const traces = () =>
    lab.host("c1-n2").run(["sh", "-c", "ip -brief link; ls /etc/cni/net.d /opt/cni/bin /sys/fs/bpf"]);
  assert.match(await traces(), /aero/);

  const roles = ["deployment/aerolink-operator", "daemonset/aerolink-agent"];
  await cluster.kubectl(["delete", IN_NAMESPACE, ...roles, "--cascade=foreground", "--timeout=2m"]);
  await apply("uninstall");
  await cluster.kubectl([
    "wait",
    IN_NAMESPACE,
    "job/aerolink-uninstall",
    "--for=condition=Complete",
    "--timeout=2m",
  ]);
  await apply("cleanup");
  await cluster.rolledOut("daemonset/aerolink-cleanup", NAMESPACE);
  assert.doesNotMatch(await traces(), /aero/);

  const files = ["cleanup", "uninstall", "aerolink"].map((name) => `--filename=${pathOf(name)}`);
  await cluster.kubectl(["delete", "--ignore-not-found", ...files, "--timeout=2m"]);
  const kinds = "namespaces,crds,clusterroles,clusterrolebindings,validatingadmissionpolicies";
  assert.doesNotMatch(await cluster.kubectl(["get", kinds, "--output=name"]), /aerolink/);
});
