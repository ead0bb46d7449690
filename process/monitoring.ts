import { once } from "node:events";
import { createServer, type Server } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import type { Registry } from "prom-client";
import { limitConnections } from "./sockets/connection-limit.ts";

export interface MonitoringOptions {
  readonly port: number;
  /** Unset: every address. */
  readonly host?: string;
  readonly registry: Registry;
  /** Why the process is not ready, or nothing if it is. */
  readonly whyNotReady: () => string | undefined;
}

const MAX_CONNECTIONS = 64;
/** A client can send requests without reading the answers, and each answer waits in memory. */
const MAX_REQUESTS_PER_CONNECTION = 16;
const REQUEST_TIMEOUT_MS = 10_000;

/** Serves `/healthz`, `/readyz` and `/metrics`. Rejects if the port is taken. */
export async function serveMonitoring(options: MonitoringOptions): Promise<Server> {
  const metrics = pacedMetrics(options.registry);
  const server = createServer({ requestTimeout: REQUEST_TIMEOUT_MS }, (request, response) => {
    answer(request.url, options, metrics)
      .catch((error: unknown): Answer => [500, `${error}\n`])
      .then(([status, body]) => {
        response.writeHead(status, { "content-type": options.registry.contentType }).end(body);
      });
  });
  server.maxRequestsPerSocket = MAX_REQUESTS_PER_CONNECTION;
  limitConnections(server, MAX_CONNECTIONS);
  await once(server.listen(options.port, options.host), "listening");
  return server;
}

type Answer = [status: number, body: string];

async function answer(
  path: string | undefined,
  options: MonitoringOptions,
  metrics: () => Promise<string>,
): Promise<Answer> {
  if (path === "/healthz") return [200, "ok\n"];
  if (path === "/metrics") return [200, await metrics()];
  if (path !== "/readyz") return [404, "not found\n"];
  const reason = options.whyNotReady();
  return reason === undefined ? [200, "ok\n"] : [503, `${reason}\n`];
}

/**
 * Collecting the metrics blocks the process, and anyone may ask. So each collection is followed by a pause of the
 * same length, and the requests that come meanwhile share the next one.
 */
function pacedMetrics(registry: Registry): () => Promise<string> {
  let next: Promise<string> | undefined;
  let paused = Promise.resolve();
  const collect = (): Promise<string> => {
    next = undefined;
    const start = performance.now();
    const text = registry.metrics();
    const pause = (): Promise<void> => sleep(performance.now() - start);
    paused = text.then(pause, pause);
    return text;
  };
  return () => {
    next ??= paused.then(collect);
    return next;
  };
}
