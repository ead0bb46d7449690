/** The chart's PodMonitor, alerts and dashboard, and docs/monitoring.md, against a Prometheus that scrapes the lab. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { parseAllDocuments } from "yaml";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { cluster, NAMESPACE, waitFor, workspace } from "../support/index.ts";
import { podsOf, startPrometheus } from "../support/prometheus.ts";

const ROLES = ["agent", "operator", "relay", "server"];
const TARGET_LABELS = [
  "__name__",
  "job",
  "instance",
  "namespace",
  "pod",
  "container",
  "endpoint",
  "node",
  "component",
];
/** Of the dashboard. The windows span the whole test, so that none slides past what it has made happen. */
const VARIABLES = { link: "default|absent", node: ".*", __rate_interval: "10m" };

const rendered = await cluster.helm([
  ...["template", "aerolink", join(PROJECT_DIR, "charts/aerolink"), `--namespace=${NAMESPACE}`],
  ...["podMonitor", "alerts", "dashboard"].map((part) => `--set=monitoring.${part}.enabled=true`),
  "--show-only=templates/monitoring.yaml",
]);
const objects = parseAllDocuments(rendered).map((document) => document.toJS());
const [monitor, alerts, configMap] = ["PodMonitor", "PrometheusRule", "ConfigMap"].map((kind) =>
  objects.find((object) => object?.kind === kind),
);
const dashboard = JSON.parse(configMap.data["aerolink.json"]);

// On a link that does not exist, these are down without the Relays being touched.
const broken = (kind: string, spec: object) => ({
  apiVersion: "aerolink.dev/v1alpha1",
  kind,
  metadata: { name: "monitored" },
  spec: { link: "absent", ...spec },
});
after(() => cluster.kubectl(["delete", "aeropeer/monitored", "aerotunnel/monitored", "--ignore-not-found"]));
await cluster.apply(
  broken("AeroPeer", {
    router: { asn: 65001, localASN: 64512 },
    endpoints: ["198.18.0.201"],
    acceptPrefixes: ["192.0.2.0/24"],
  }),
  broken("AeroTunnel", {
    remote: "198.18.0.201",
    encapsulation: { type: "gre-in-udp" },
    routes: ["198.51.100.0/24"],
  }),
);

const pods = await podsOf(monitor);
const prometheus = await startPrometheus(monitor, pods, alerts);
const space = await workspace();
// A rate needs a series that has risen since it was first scraped, so more pods follow these.
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n1" },
  { name: "b", node: "c1-n2" },
]);

const unique = (values: string[]) => [...new Set(values)].sort();
const numberOf = async (query: string) => (await prometheus.query(query))[0]?.value;
const eventually = (what: string, check: () => Promise<unknown>) =>
  waitFor(what, async () => (await check()) ?? true, { timeoutMs: 60_000, intervalMs: 500 });

test("the PodMonitor finds every process of all four roles", async () => {
  const wanted = pods.map(
    ({ metadata, spec }) => `${metadata.labels["app.kubernetes.io/component"]} ${spec.nodeName}`,
  );
  assert.deepEqual(unique(wanted.map((each) => each.split(" ")[0])), ROLES);
  await eventually("every target to be scraped", async () => {
    const found = await prometheus.query('aerolink_ready{job="aerolink"} == 1');
    assert.deepEqual(found.map(({ labels }) => `${labels.component} ${labels.node}`).sort(), wanted.sort());
  });
});

test("the gauges say how the lab is", async () => {
  const { spec, status } = await cluster.get("aerolink", "default");
  await eventually("the gauges to settle", async () => {
    for (const [query, expected] of [
      ['sum(aerolink_agent_link_ready{link="default"})', cluster.nodes.length],
      [
        'min(aerolink_servers_reachable{link="default"})',
        Math.min(spec.servers.perClient, status.servers.length),
      ],
      ['sum(aerolink_bgp_sessions{link="default"})', 2 * status.servers.length * status.relays.length],
      ['aerolink_pool_capacity{pool="default-ipv4"}', 2 ** 16],
      [
        'aerolink_pool_available{pool="default-ipv4"}',
        (await cluster.get("aeroprefix", "default-ipv4")).status.available,
      ],
    ]) {
      assert.equal(await numberOf(query), expected, query);
    }
  });
});

test("every query of the dashboard returns data", async () => {
  await space.startPods([{ name: "c", node: "c1-n1" }]);
  const queries = dashboard.panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr));
  assert.notEqual(queries.length, 0);
  await eventually("data in every panel", async () => {
    await a.exec(["ping", "-c1", "-w10", b.address(4)]);
    // Nobody holds this address, which makes for a drop.
    await a.attempt(["ping", "-c1", "-W0.1", "10.244.255.254"]);
    const empty = [];
    for (const query of queries) {
      const result = await prometheus.query(query.replaceAll(/\$(\w+)/g, (_, name) => VARIABLES[name]));
      if (!result.some(({ value }) => Number.isFinite(value))) empty.push(query);
    }
    assert.deepEqual(empty, []);
  });
  for (const { query } of dashboard.templating.list.filter(({ type }) => type === "query")) {
    const [, metric, label] = /^label_values\((\w+), (\w+)\)$/.exec(query);
    assert.notDeepEqual(await prometheus.get(`label/${label}/values`, { "match[]": metric }), [], query);
  }
});

test("the alerts' metrics and labels exist, and what is down is noticed", async () => {
  for (const { alert, expr, annotations } of alerts.spec.groups[0].rules) {
    const metrics = unique(expr.match(/\b(aerolink_\w+|up)\b/g));
    const grouped = [...expr.matchAll(/by \((.*?)\)/g)].flatMap(([, names]) => names.split(", "));
    const named = [
      ...`${expr} ${JSON.stringify(annotations)}`.matchAll(/(\w+)(?:=~|!=|=)"|\$labels\.(\w+)/g),
    ];
    for (const metric of metrics) {
      const present = await prometheus.get("labels", { "match[]": metric });
      const wanted = ["__name__", ...grouped, ...named.map(([, matched, quoted]) => matched ?? quoted)];
      assert.deepEqual(
        wanted.filter((label) => !present.includes(label)),
        [],
        `${alert}: ${metric}`,
      );
    }
  }
  await eventually("the alerts on the peer and the tunnel", async () => {
    const pending = await prometheus.query('ALERTS{link="absent"}');
    assert.deepEqual(unique(pending.map(({ labels }) => labels.alertname)), [
      "AerolinkPeerDown",
      "AerolinkTunnelDown",
    ]);
  });
  const [{ rules }] = (await prometheus.get("rules")).groups;
  assert.deepEqual(
    rules.filter(({ health }) => health !== "ok"),
    [],
  );
});

test("the manual lists every metric, with its roles and labels", async () => {
  const manual = readFileSync(join(PROJECT_DIR, "docs/monitoring.md"), "utf8");
  const rows = [...manual.matchAll(/^\| `(aerolink_\w+)` \| ([a-z, ]+) \|([^|]*)\|/gm)];
  const declared = await prometheus.get("targets/metadata");
  assert.deepEqual(
    rows.map(([, name]) => name).sort(),
    unique(declared.map(({ metric }) => metric).filter((name) => name.startsWith("aerolink_"))),
  );
  for (const [, name, from, labels] of rows) {
    const roles = from === "all" ? ROLES : from.split(", ").sort();
    const series = await prometheus.query(`{__name__=~"${name}(_count)?"}`);
    const declarers = declared.filter(({ metric }) => metric === name).map(({ target }) => target.component);
    // Some have no series until their feature is used.
    if (series.length === 0) assert.deepEqual(unique(declarers), roles, name);
    else {
      assert.deepEqual(unique(series.map((each) => each.labels.component)), roles, name);
      const own = series
        .flatMap((each) => Object.keys(each.labels))
        .filter((it) => !TARGET_LABELS.includes(it));
      assert.deepEqual(unique(own), unique(labels.match(/\w+/g) ?? []), name);
    }
  }
});

test("every line of every role's log is JSON", async () => {
  for (const { metadata, spec } of pods) {
    const [{ name: role }] = spec.containers;
    const log = await cluster.kubectl([
      "logs",
      `--namespace=${NAMESPACE}`,
      metadata.name,
      `--container=${role}`,
    ]);
    for (const line of log.trimEnd().split("\n")) {
      assert.match(line, /^\{/, `${metadata.name}: ${line}`);
      const { level, time, component } = JSON.parse(line);
      assert.ok(level && Date.parse(time) && component === role, `${metadata.name}: ${line}`);
    }
  }
});
