/** What the charts render, with no cluster. test/lab/own/manifest.test.ts installs the plain manifests. */
import assert from "node:assert/strict";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { parse, parseAllDocuments, stringify } from "yaml";
import { labPrograms } from "../../../lab/programs.ts";
import { PROJECT_DIR, withScratch } from "../../../lab/support/cache.ts";
import { run } from "../../../lab/support/run.ts";
import { generatedManifests } from "../../../scripts/generate/manifests.ts";

const HELM = join(await labPrograms(["helm"]), "helm");
const CHART = join(PROJECT_DIR, "charts/aerolink");
const CLEANUP = join(PROJECT_DIR, "charts/aerolink-cleanup");
const MONITORING = ["podMonitor", "alerts", "dashboard"].map((part) => `monitoring.${part}.enabled=true`);

const read = (path: string) => readFileSync(join(PROJECT_DIR, path), "utf8");
const objectsIn = (text: string) => parseAllDocuments(text).flatMap((document) => document.toJS() ?? []);
const flags = (values: string[]) => values.map((value) => `--set=${value}`);
const render = async (chart: string, ...values: string[]) =>
  objectsIn(
    await run([HELM, "template", "aerolink", chart, "--namespace=aerolink-system", ...flags(values)]),
  );
const ofKind = (objects, wanted: string) => objects.find(({ kind }) => kind === wanted);

async function cniFolders(chart: string, ...values: string[]) {
  const { volumes } = ofKind(await render(chart, ...values), "DaemonSet").spec.template.spec;
  return ["cni-bin", "cni-conf"].map((wanted) => volumes.find(({ name }) => name === wanted).hostPath.path);
}

test("the plain manifests are up to date, and hold nothing of Helm", async () => {
  for (const [path, text] of await generatedManifests()) {
    assert.ok(read(path) === text, `${path} is stale: run \`npm run generate\``);
    assert.doesNotMatch(text, /helm\.sh|managed-by: Helm/);
  }
  const kinds = objectsIn(read("deploy/aerolink.yaml")).map(({ kind }) => kind);
  assert.deepEqual(kinds.slice(0, 2), ["Namespace", "CustomResourceDefinition"]);
  assert.ok(!kinds.includes("Job") && !kinds.includes("Pod"));
});

test("a platform picks the CNI folders of both charts, and a folder that is set wins", async () => {
  const snap = "/var/snap/microk8s/current";
  for (const chart of [CHART, CLEANUP]) {
    assert.deepEqual(await cniFolders(chart), ["/opt/cni/bin", "/etc/cni/net.d"]);
    assert.deepEqual(await cniFolders(chart, "platform=microk8s"), [
      `${snap}/opt/cni/bin`,
      `${snap}/args/cni-network`,
    ]);
    assert.deepEqual(await cniFolders(chart, "platform=gke", "agent.cniConfDir=/own"), [
      "/home/kubernetes/bin",
      "/own",
    ]);
    assert.deepEqual(await cniFolders(chart, "platform=gke", "agent.cniBinDir=/own"), [
      "/own",
      "/etc/cni/net.d",
    ]);
    await assert.rejects(render(chart, "platform=k4s"), /platform.*one of.*k3s/);
  }
});

test("monitoring and GKE's quota are off by default, and lint clean when on", async () => {
  const kindsOf = async (...values: string[]) =>
    new Set((await render(CHART, ...values)).map(({ kind }) => kind));
  const values = [...MONITORING, "platform=gke"];
  const added = (await kindsOf(...values)).difference(await kindsOf());
  assert.deepEqual([...added].sort(), ["ConfigMap", "PodMonitor", "PrometheusRule", "ResourceQuota"]);
  assert.doesNotMatch(
    await run([HELM, "lint", "--strict", CHART, ...flags(values)]),
    /\[(INFO|WARNING|ERROR)\]/,
  );
});

test("the monitoring objects hold the plain files, and take their values", async () => {
  const objects = await render(
    CHART,
    ...MONITORING,
    "monitoring.podMonitor.interval=15s,monitoring.podMonitor.labels.release=prom",
    "monitoring.alerts.disabled={AerolinkClockSkew}",
    "monitoring.dashboard.namespace=grafana",
  );
  const [group] = parse(read("charts/aerolink/files/alerts.yaml")).groups;
  const rules = group.rules.filter(({ alert }) => alert !== "AerolinkClockSkew");
  assert.deepEqual(ofKind(objects, "PrometheusRule").spec, { groups: [{ ...group, rules }] });
  assert.equal(ofKind(objects, "PrometheusRule").metadata.labels.release, undefined);

  const monitor = ofKind(objects, "PodMonitor");
  assert.deepEqual(
    [monitor.metadata.labels.release, monitor.spec.podMetricsEndpoints[0].interval],
    ["prom", "15s"],
  );
  const { metadata, data } = ofKind(objects, "ConfigMap");
  assert.deepEqual([metadata.namespace, metadata.labels.grafana_dashboard], ["grafana", "1"]);
  assert.deepEqual(data, { "aerolink.json": read("charts/aerolink/files/dashboard.json") });

  await assert.rejects(render(CHART, "monitoring.alerts.disabled={AerolinkClockSkwe}"), /alerts\/disabled/);
  await assert.rejects(render(CHART, "monitoring.podMonitor.interval=often"), /interval/);
});

test("the values of a release without `platform` and `monitoring` serve, as with --reuse-values", () =>
  withScratch(async (chart) => {
    cpSync(CHART, chart, { recursive: true });
    const { platform: _, monitoring: __, ...earlier } = parse(read("charts/aerolink/values.yaml"));
    Object.assign(earlier.agent, { cniBinDir: "/opt/cni/bin", cniConfDir: "/etc/cni/net.d" });
    writeFileSync(join(chart, "values.yaml"), stringify(earlier));
    assert.deepEqual(await render(chart), await render(CHART));
    assert.deepEqual(await render(chart, ...MONITORING), await render(CHART, ...MONITORING));
  }));
