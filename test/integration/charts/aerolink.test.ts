import assert from "node:assert/strict";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { parseAllDocuments } from "yaml";
import { cniRoleOf } from "../../../cni/agent/install/installer.ts";
import { readConfig } from "../../../operator/config.ts";
import { CHART, Installation, NAMESPACE, ROOT } from "../../support/cluster/installation.ts";
import { eventually } from "../../support/eventually.ts";

let site: Installation;
before(async () => {
  site = await Installation.start();
});
after(() => site.stop());

const render = (...values) =>
  site.server.helm([
    "template",
    "aerolink",
    CHART,
    "-n",
    NAMESPACE,
    ...values.map((value) => `--set=${value}`),
  ]);

test("the chart lints clean and renders the same every time", async () => {
  assert.doesNotMatch(await site.server.helm(["lint", "--strict", CHART]), /\[(INFO|WARNING|ERROR)\]/);
  assert.equal(await render(), await render());
});

test("values reach every pod, and the operator can read its own", async () => {
  const manifest = await render(
    "image.repository=registry.example/aerolink",
    "image.tag=7",
    "imagePullSecrets[0].name=pull",
    "apiServer.host=2001:db8::1",
    "operator.tolerations[0].operator=Exists",
    "defaultLink.spec.mtu=9000",
    "defaultLink.ipv4.enabled=false",
    "defaultLink.ipv6.cidr=FD00:1::/48",
    "defaultLink.ipv6.delegationLength=60",
  );
  await site.server.kubectl(["apply", "--dry-run=server", "--validate=strict", "-f", "-"], manifest);
  const pods = parseAllDocuments(manifest).flatMap((document) => document.toJS()?.spec?.template?.spec ?? []);
  const envOf = ({ env }) =>
    Object.fromEntries(env.map(({ name, value }) => [name, value ?? "from a field"]));
  const config = readConfig(
    envOf(pods.map(({ containers }) => containers[0]).find(({ name }) => name === "operator")),
  );
  assert.deepEqual(config.defaults, {
    link: { mtu: 9000 },
    ipv6: { cidr: "FD00:1::/48", delegationLength: 60 },
  });

  const own = pods.map((spec) => ({ ...spec, ...spec.containers[0] }));
  assert.deepEqual(own.map(({ name }) => name).sort(), ["agent", "operator", "test", "uninstall"]);
  for (const pod of [...own, config.members]) {
    assert.deepEqual([pod.image, pod.imagePullSecrets], ["registry.example/aerolink:7", [{ name: "pull" }]]);
    // The pods of `helm test` do not call the API server.
    if (pod.name === "test") continue;
    const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = envOf(pod);
    assert.deepEqual([host, port], ["2001:db8::1", "6443"]);
  }
});

for (const [value, cause] of [
  ["image.repo=x", /repo/],
  ["logLevel=loud", /logLevel/],
  ["defaultLink.spec.mtu=100", /mtu/],
  ["defaultLink.spec.mut=1500", /mut/],
  ["defaultLink.ipv4.cidr=fd00::/40", /ipv4\/cidr/],
  ["operator.httpPort=9680", /must differ/],
]) {
  test(`the value ${value} is rejected`, () => assert.rejects(render(value), cause));
}

test("no role can read others' Secrets or do another's job", async () => {
  const can = (role, ...what) =>
    site.server
      .kubectl(["auth", "can-i", `--as=system:serviceaccount:${NAMESPACE}:aerolink-${role}`, ...what])
      .then(
        () => true,
        () => false,
      );
  const roles = ["operator", "agent", "server", "relay"];
  for (const [what, allowed] of [
    [["get", "secrets", "-n", NAMESPACE], []],
    [["watch", "secrets/aerolink-link-keys", "-n", NAMESPACE], ["operator"]],
    [["watch", "secrets/aerolink-tunnel-secrets", "-n", NAMESPACE], ["operator"]],
    [["list", "secrets", "-n", "kube-system"], []],
    [["delete", "clusterrolebindings/cluster-admin"], []],
    [["create", "deployments", "-n", "kube-system"], []],
    [["patch", "crd/others.example.com"], []],
    [
      ["create", "aeroleases"],
      ["operator", "server"],
    ],
    [["patch", "pods"], ["agent"]],
    [["patch", "aerolinks"], ["operator"]],
  ]) {
    const answers = await Promise.all(roles.map((role) => can(role, ...what)));
    assert.deepEqual(
      roles.filter((_, index) => answers[index]),
      allowed,
      what.join(" "),
    );
  }
});

test("the agent has four capabilities, the operator none and no root, and only the mount is privileged", async () => {
  const powersOf = async (...values) =>
    parseAllDocuments(await render(...values))
      .flatMap((document) => document.toJS()?.spec?.template?.spec ?? [])
      .flatMap(({ initContainers = [], containers, securityContext: pod }) =>
        [...initContainers, ...containers].map(({ name, securityContext: own }) => {
          const { privileged, capabilities, readOnlyRootFilesystem } = own;
          assert.ok(readOnlyRootFilesystem && (privileged || capabilities.drop.includes("ALL")), name);
          const powers = privileged ? ["privileged"] : (capabilities.add ?? []);
          return [name, (own.runAsNonRoot ?? pod?.runAsNonRoot) ? "non-root" : "root", ...powers].join(" ");
        }),
      );
  const others = ["operator non-root", "test non-root", "uninstall non-root"];
  const agent = "agent root DAC_OVERRIDE NET_ADMIN NET_BIND_SERVICE NET_RAW SYS_ADMIN SYS_PTRACE";
  assert.deepEqual(await powersOf(), ["mount-bpf root privileged", agent, ...others]);
  assert.deepEqual(await powersOf("agent.mountBpfFs=false"), [agent, ...others]);
  assert.ok((await powersOf("agent.privileged=true")).includes("agent root privileged"));
});

test("the clean-up chart lints clean, and refuses to run beside Aerolink", async () => {
  const chart = join(ROOT, "charts/aerolink-cleanup");
  assert.doesNotMatch(await site.server.helm(["lint", "--strict", chart]), /\[(WARNING|ERROR)\]/);
  await assert.rejects(site.server.helm(["install", "cleanup", chart, "-n", NAMESPACE]), /still installed/);
});

test("kubectl apply takes every example", async () => {
  // It is the operator that brings ServiceExport.
  await site.startOperator();
  await eventually(() => site.server.kubectl(["get", "serviceexports"]));
  assert.match(
    await site.server.kubectl(["apply", "--validate=strict", "-f", join(ROOT, "examples")]),
    /aerolink.aerolink.dev\/storage created/,
  );
});

test("the agent can read its role from the chart's values", async () => {
  const manifest = await render("cni.primary=false", "cni.chainedPlugins[0].type=bandwidth");
  const agent = parseAllDocuments(manifest)
    .map((document) => document.toJS())
    .find((it) => it?.kind === "DaemonSet");
  const env = Object.fromEntries(
    agent.spec.template.spec.containers[0].env.map(({ name, value }) => [name, value]),
  );
  assert.deepEqual(cniRoleOf(env), { primary: false, chained: [{ type: "bandwidth" }] });
  await assert.rejects(render("cni.chainedPlugins[0].type=../sh"), /chainedPlugins/);
});
