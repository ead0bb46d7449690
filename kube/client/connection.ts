import { readFileSync } from "node:fs";
import type { RequestOptions } from "node:https";
import { isIPv6 } from "node:net";
import { join } from "node:path";

/** A Connection says where an API server is, and how to authenticate to it. */
export interface Connection {
  /** It may have a path, as when one proxy serves several clusters. */
  readonly server: URL;
  /**
   * TLS settings, headers, and any agent that leads through a proxy. Asked for on each request, since
   * credentials rotate.
   */
  credentials(): Promise<RequestOptions>;
}

const SERVICE_ACCOUNT_DIR = "/var/run/secrets/kubernetes.io/serviceaccount";

/**
 * Go trusts every certificate in a CA file. OpenSSL would look for a self-signed root above it, which a
 * cluster whose CA is an intermediate does not hand out.
 */
export const TRUST_ANY_LISTED_CA = { allowPartialTrustChain: true } as const;

/** What the kubelet gives a pod to reach the API server with. */
export interface ServiceAccount {
  readonly server: URL;
  readonly caFile: string;
  readonly tokenFile: string;
  readonly namespaceFile: string;
}

/** Returns undefined outside a pod. */
export function serviceAccount(env: NodeJS.ProcessEnv): ServiceAccount | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = env;
  if (!host || !port) return undefined;
  const dir = env.AEROLINK_SERVICE_ACCOUNT_DIR ?? SERVICE_ACCOUNT_DIR;
  return {
    server: new URL(`https://${isIPv6(host) ? `[${host}]` : host}:${port}`),
    caFile: join(dir, "ca.crt"),
    tokenFile: join(dir, "token"),
    namespaceFile: join(dir, "namespace"),
  };
}

/**
 * A pod's own service account. The client library can do this too, but loading even its `KubeConfig`
 * alone takes over 80 MB.
 */
export function inCluster(env: NodeJS.ProcessEnv = process.env): Connection {
  const account = serviceAccount(env);
  if (!account) {
    throw new Error("KUBERNETES_SERVICE_HOST and KUBERNETES_SERVICE_PORT must be set, as they are in a pod");
  }
  // Both files are small and in memory, so reading them each time costs less than tracking their age.
  const read = (file: string): string => readFileSync(file, "utf8").trim();
  return {
    server: account.server,
    credentials: async () => ({
      ...TRUST_ANY_LISTED_CA,
      ca: read(account.caFile),
      headers: { authorization: `Bearer ${read(account.tokenFile)}` },
    }),
  };
}
