/**
 * The agent and the clean-up after it both change a node. They start and end in the same manner, and never run
 * together.
 */
import { once } from "node:events";
import { type MonitoringOptions, serveMonitoring } from "../../../process/monitoring.ts";

const DEFAULT_HTTP_PORT = "9680";

/** Serves probes and metrics. The port doubles as a lock: a second process fails here, before it touches anything. */
export async function claimNode(options: Omit<MonitoringOptions, "port">): Promise<Disposable> {
  const { AEROLINK_HTTP_PORT: port = DEFAULT_HTTP_PORT } = process.env;
  if (!/^\d{1,5}$/.test(port)) throw new Error(`AEROLINK_HTTP_PORT is ${JSON.stringify(port)}, not a port`);
  const server = await serveMonitoring({ ...options, port: Number(port) });
  return { [Symbol.dispose]: () => server.close().closeAllConnections() };
}

export function untilStopped(): Promise<unknown> {
  return Promise.race([once(process, "SIGTERM"), once(process, "SIGINT")]);
}
