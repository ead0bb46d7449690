/**
 * This file connects `aeroctl` to a cluster by a kubeconfig. Pods use `inCluster`, which needs no client
 * library.
 */
import { readFile } from "node:fs/promises";
import { Agent } from "node:http";
import type { RequestOptions } from "node:https";
import { isatty } from "node:tty";
import type { KubeConfig } from "@kubernetes/client-node";
import { firstLineOf } from "../../process/errors.ts";
import type { Connection } from "../client/connection.ts";
import {
  type ClusterEntry,
  type Context,
  chooseContext,
  type KubeconfigChoice,
  type UserEntry,
} from "./files.ts";
import { runLoginPlugin } from "./login-plugin.ts";
import { proxyFromEnvironment } from "./proxy.ts";

export interface ConnectOptions extends KubeconfigChoice {
  /** Returns false if a login plugin must not use the terminal. */
  readonly mayPrompt?: boolean;
}

export interface UserConnection extends Connection {
  /** The context's. */
  readonly namespace: string;
  /** For the client library's calls, with credentials that have not expired. */
  libraryConfig(): Promise<KubeConfig>;
}

/** As in client-go. */
const TOKEN_FILE_REREAD_MS = 60_000;

/** Connects as kubectl does. Paths are relative to `folder`. Each error is one line that names the cause. */
export async function fromKubeconfig(
  options: ConnectOptions,
  folder: string,
  env: NodeJS.ProcessEnv = process.env,
): Promise<UserConnection> {
  const context = chooseContext(options, folder, env);
  const server = serverOf(context);
  const proxy = proxyOf(context, server, env);
  const cluster = { ...context.cluster, "proxy-url": proxy };
  const hasTerminal = (options.mayPrompt ?? true) && isatty(0);
  // Loading the library takes most of a second, which commands that need no cluster should not pay.
  const { LibraryConfig } = await import("./library-config.ts");
  const explain = (error: unknown): never => {
    const message = `cannot get the credentials of user ${JSON.stringify(context.userName)}`;
    throw new Error(`${message}: ${firstLineOf(error)}`, { cause: error });
  };

  let config: Promise<KubeConfig> | undefined;
  let expiry = 0;
  // Calls that come together share one login, so the user is asked once.
  const libraryConfig = (): Promise<KubeConfig> => {
    if (config && Date.now() < expiry) return config;
    expiry = Infinity;
    config = logIn(userFor(server, context), cluster, { env, hasTerminal })
      .then(({ user, until }) => {
        expiry = until;
        return new LibraryConfig(server, cluster, user);
      })
      .catch(explain);
    return config;
  };

  // Go hands a plain request to an HTTP proxy whole. The library would CONNECT, which many allow only to port 443.
  const isForwarded = server.protocol === "http:" && proxy?.startsWith("http:");
  const forwarder = isForwarded ? new Agent({ proxyEnv: { HTTP_PROXY: proxy } }) : undefined;
  const credentials = async (): Promise<RequestOptions> => {
    const request: RequestOptions = {};
    await (await libraryConfig()).applyToHTTPSOptions(request).catch(explain);
    // With no proxy, the caller's own pool keeps connections open, which the library's agent does not.
    return { ...request, agent: proxy ? (forwarder ?? request.agent) : undefined };
  };
  return { server, namespace: context.namespace, libraryConfig, credentials };
}

function serverOf({ title, cluster: { server = "" } }: Context): URL {
  const url = URL.parse(/^[^/]+:\d+$/.test(server) ? `http://${server}` : server);
  if (url && /^https?:$/.test(url.protocol)) return url;
  throw new Error(`${title} names no cluster with an https:// or http:// server`);
}

function proxyOf({ title, cluster }: Context, server: URL, env: NodeJS.ProcessEnv): string | undefined {
  const proxy = cluster["proxy-url"] || proxyFromEnvironment(server, env);
  if (!proxy) return undefined;
  const url = URL.parse(proxy);
  if (url && /^(https?|socks5h?):$/.test(url.protocol)) return url.href;
  // The URL is not quoted, since it may hold a password.
  const source = cluster["proxy-url"] ? `the proxy-url of ${title}` : "the proxy in the environment";
  throw new Error(`${source} is not an http://, https:// or socks5:// URL`);
}

/** Credentials go over plain HTTP only if the kubeconfig says that it needs no security. */
function userFor(server: URL, { cluster, user }: Context): UserEntry {
  if (server.protocol === "https:" || cluster["insecure-skip-tls-verify"]) return user;
  return Object.fromEntries(Object.entries(user).filter(([field]) => /^as(-|$)/.test(field)));
}

/** Turns a token file or a login plugin into the token or certificate that it gives, good until some time. */
async function logIn(
  { exec, tokenFile, ...user }: UserEntry,
  cluster: ClusterEntry,
  pluginOptions: Parameters<typeof runLoginPlugin>[2],
): Promise<{ user: UserEntry; until: number }> {
  if (tokenFile) {
    const token = await readFile(tokenFile, "utf8").catch((error) => user.token ?? Promise.reject(error));
    return { user: { ...user, token: token.trim() }, until: Date.now() + TOKEN_FILE_REREAD_MS };
  }
  const hasOwn = user.token || user["client-certificate"] || user["client-certificate-data"];
  if (!exec || hasOwn) return { user, until: Infinity };
  const credential = await runLoginPlugin(exec, cluster, pluginOptions);
  const base64 = (pem?: string): string | undefined => pem && Buffer.from(pem).toString("base64");
  return {
    user: {
      ...user,
      token: credential.token,
      "client-certificate-data": base64(credential.clientCertificateData),
      "client-key-data": base64(credential.clientKeyData),
    },
    until: Date.parse(credential.expirationTimestamp ?? "") || Infinity,
  };
}
