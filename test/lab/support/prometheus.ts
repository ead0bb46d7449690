/**
 * A real Prometheus, in a node's network. Debian builds it without Kubernetes discovery, so the targets that a
 * PodMonitor selects are listed here, with the labels that the Prometheus Operator and discovery would give them.
 */
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { isIPv6 } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";
import type { Pod } from "../../../api/kinds.ts";
import { matchesSelector } from "../../../kube/resources/selectors.ts";
import { cluster, isReady, lab, run, startUntil, waitFor } from "./index.ts";

const ADDRESS = "127.0.0.1:9090";

/** Once none of them is coming or going. */
export function podsOf({ metadata, spec }): Promise<Pod[]> {
  return waitFor("the monitored pods to be ready", async () => {
    const all = await cluster.list<Pod>("pods", `--namespace=${metadata.namespace}`);
    const pods = all.filter((pod) => matchesSelector(pod.metadata.labels, spec.selector));
    return pods.every((pod) => isReady(pod) && !pod.metadata.deletionTimestamp) && pods;
  });
}

export interface Prometheus {
  /** The `data` of an answer of its HTTP API. */
  // biome-ignore lint/suspicious/noExplicitAny: each endpoint has a shape of its own
  get(endpoint: string, parameters?: Record<string, string>): Promise<any>;
  query(promql: string): Promise<{ labels: Record<string, string>; value: number }[]>;
}

/** It scrapes every second, and runs until the test file ends. `rules` is a PrometheusRule. */
export async function startPrometheus(monitor, pods: readonly Pod[], rules): Promise<Prometheus> {
  const folder = mkdtempSync(join(tmpdir(), "prometheus-"));
  const config = {
    global: { scrape_interval: "1s", evaluation_interval: "1s" },
    rule_files: ["rules.json"],
    scrape_configs: monitor.spec.podMetricsEndpoints.map((endpoint, index) => ({
      job_name: `podMonitor/${index}`,
      static_configs: pods.flatMap((pod) => targetsOf(pod, endpoint.port, monitor.spec.jobLabel)),
      relabel_configs: endpoint.relabelings.map(({ sourceLabels, targetLabel, ...rest }) => ({
        source_labels: sourceLabels,
        target_label: targetLabel,
        ...rest,
      })),
    })),
  };
  writeFileSync(join(folder, "rules.json"), JSON.stringify(rules.spec));
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));

  const node = lab.host(cluster.nodes[0]);
  const flags = [`--config.file=${folder}/config.json`, `--storage.tsdb.path=${folder}/data`];
  const command = node.inNetwork(["prometheus", ...flags, `--web.listen-address=${ADDRESS}`]);
  const job = await startUntil(command, /ready to receive web requests/);
  after(async () => {
    await job.stop();
    rmSync(folder, { recursive: true });
  });

  const get: Prometheus["get"] = async (endpoint, parameters) => {
    const url = `http://${ADDRESS}/api/v1/${endpoint}?${new URLSearchParams(parameters)}`;
    const answer = JSON.parse(await run(node.inNetwork(["curl", "-sS", "-m20", "--noproxy", "*", url])));
    if (answer.status !== "success") throw new Error(`${JSON.stringify(parameters)}: ${answer.error}`);
    return answer.data;
  };
  return {
    get,
    query: async (query) =>
      (await get("query", { query })).result.map(({ metric, value }) => ({
        labels: metric,
        value: Number(value[1]),
      })),
  };
}

function targetsOf({ metadata, spec, status }: Pod, portName: string, jobLabel: string): object[] {
  const host = isIPv6(status.podIP) ? `[${status.podIP}]` : status.podIP;
  const podLabels = Object.entries(metadata.labels).map(([name, value]) => [
    `__meta_kubernetes_pod_label_${name.replaceAll(/\W/g, "_")}`,
    value,
  ]);
  return spec.containers.flatMap(({ name: container, ports = [] }) =>
    ports
      .filter(({ name }) => name === portName)
      .map(({ containerPort }) => ({
        targets: [`${host}:${containerPort}`],
        labels: {
          ...Object.fromEntries(podLabels),
          __meta_kubernetes_pod_node_name: spec.nodeName,
          job: metadata.labels[jobLabel],
          namespace: metadata.namespace,
          pod: metadata.name,
          container,
          endpoint: portName,
        },
      })),
  );
}
