import { readFileSync } from "node:fs";
import type { RequestOptions } from "node:https";
import { isIPv6 } from "node:net";
import { join } from "node:path";

/** Where an API server is, and how to be let in. */
export interface Connection {
  readonly server: URL;
  /** TLS settings and headers. Asked for on each request, since credentials rotate. */
  credentials(): Promise<RequestOptions>;
}

const SERVICE_ACCOUNT_DIR = "/var/run/secrets/kubernetes.io/serviceaccount";

/**
 * A pod's own service account. The client library can do this too, but loading even its `KubeConfig`
 * alone takes over 80 MB.
 */
export function inCluster(env: NodeJS.ProcessEnv = process.env): Connection {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = env;
  if (!host || !port) {
    throw new Error("KUBERNETES_SERVICE_HOST and KUBERNETES_SERVICE_PORT must be set, as they are in a pod");
  }
  const dir = env.AEROLINK_SERVICE_ACCOUNT_DIR ?? SERVICE_ACCOUNT_DIR;
  // Both files are small and in memory, so reading them each time costs less than tracking their age.
  const read = (name: string): string => readFileSync(join(dir, name), "utf8").trim();
  return {
    server: new URL(`https://${isIPv6(host) ? `[${host}]` : host}:${port}`),
    credentials: async () => ({ ca: read("ca.crt"), headers: { authorization: `Bearer ${read("token")}` } }),
  };
}
