import { collectDefaultMetrics, Registry } from "prom-client";
import { ApiClient } from "../kube/client/client.ts";
import { inCluster } from "../kube/client/connection.ts";
import { required } from "../process/environment.ts";
import type { Logger } from "../process/log.ts";
import { runLogged } from "../process/logged-process.ts";
import { serveMonitoring } from "../process/monitoring.ts";
import { describeProcess } from "../process/process-metrics.ts";
import { serveInspection } from "../process/sockets/inspection-socket.ts";
import { readConfig } from "./config.ts";
import { Operator } from "./operator.ts";
import { OPERATOR } from "./reconcile/ownership.ts";
import { uninstall } from "./uninstall.ts";

/** The operator's process. It ends on SIGTERM, and fails if another operator takes the leadership. */
export function main(): Promise<void> {
  return runLogged("operator", run);
}

async function run(log: Logger): Promise<void> {
  const api = new ApiClient(inCluster(), { manager: OPERATOR });
  try {
    if (process.env.AEROLINK_UNINSTALL) await uninstall(api, required(process.env, "POD_NAMESPACE"));
    else await operate(api, log);
  } finally {
    api.close();
  }
}

async function operate(api: ApiClient, log: Logger): Promise<void> {
  const config = readConfig(process.env);
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  const operator = new Operator(api, config, registry, log);
  const whyNotReady = (): string | undefined => operator.whyNotReady();
  describeProcess(registry, whyNotReady);
  const monitoring = await serveMonitoring({
    host: process.env.POD_IP,
    port: config.httpPort,
    registry,
    whyNotReady,
  });
  using _inspection = await answerQuestions(log, registry);
  const stopping = new AbortController();
  for (const signal of ["SIGTERM", "SIGINT"]) process.once(signal, () => stopping.abort());
  try {
    await operator.run(stopping.signal);
  } finally {
    monitoring.close().closeAllConnections();
  }
}

/** The pod's root file system is read-only, so the socket needs a folder that the chart names. */
async function answerQuestions(log: Logger, registry: Registry): Promise<Disposable | undefined> {
  const runDir = process.env.AEROLINK_RUN_DIR;
  if (!runDir) return undefined;
  return serveInspection<{ metrics: { question: object; answer: string } }>({ log, registry }, runDir, {
    metrics: async (_, say) => say(await registry.metrics()),
  });
}
