import { once } from "node:events";
import { createServer, type Server } from "node:http";
import type { Registry } from "prom-client";

export interface MonitoringOptions {
  readonly port: number;
  /** Unset: every address. */
  readonly host?: string;
  readonly registry: Registry;
  /** Why the process is not ready, or nothing if it is. */
  readonly whyNotReady: () => string | undefined;
}

const MAX_CONNECTIONS = 64;
const REQUEST_TIMEOUT_MS = 10_000;

/** Serves `/healthz`, `/readyz` and `/metrics`. Rejects if the port is taken. */
export async function serveMonitoring(options: MonitoringOptions): Promise<Server> {
  const server = createServer({ requestTimeout: REQUEST_TIMEOUT_MS }, (request, response) => {
    answer(request.url, options)
      .catch((error: unknown): Answer => [500, `${error}\n`])
      .then(([status, body]) => {
        response.writeHead(status, { "content-type": options.registry.contentType }).end(body);
      });
  });
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(options.port, options.host), "listening");
  return server;
}

type Answer = [status: number, body: string];

async function answer(path: string | undefined, options: MonitoringOptions): Promise<Answer> {
  if (path === "/healthz") return [200, "ok\n"];
  if (path === "/metrics") return [200, await options.registry.metrics()];
  if (path !== "/readyz") return [404, "not found\n"];
  const reason = options.whyNotReady();
  return reason === undefined ? [200, "ok\n"] : [503, `${reason}\n`];
}
