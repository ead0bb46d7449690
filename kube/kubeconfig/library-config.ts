/** LibraryConfig is the client library's `KubeConfig` for one context, corrected where it differs from kubectl. */
import type { Agent, OutgoingHttpHeaders } from "node:http";
import type { RequestOptions } from "node:https";
import { isIP } from "node:net";
import { checkServerIdentity, getCACertificates } from "node:tls";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";
import { TRUST_ANY_LISTED_CA } from "../client/connection.ts";
import type { ClusterEntry, UserEntry } from "./files.ts";
import { hostOf } from "./proxy.ts";

const PROXY_CONNECT_MS = 15_000;

export class LibraryConfig extends KubeConfig {
  readonly #server: URL;
  readonly #cluster: ClusterEntry;
  readonly #user: UserEntry;
  #proxyAgent: Agent | undefined;

  constructor(server: URL, cluster: ClusterEntry, user: UserEntry) {
    super();
    this.#server = server;
    this.#cluster = cluster;
    this.#user = user;
    const corrected = {
      ...cluster,
      server: server.href,
      // The library refuses plain HTTP without this.
      "insecure-skip-tls-verify": server.protocol === "http:" || cluster["insecure-skip-tls-verify"],
      // Go leaves the server's name for a SOCKS proxy to resolve.
      "proxy-url": cluster["proxy-url"]?.replace(/^socks5:/, "socks5h:"),
      // TLS can ask only for a name. An address is still checked, below.
      "tls-server-name": isIP(cluster["tls-server-name"] ?? "") ? undefined : cluster["tls-server-name"],
    };
    const name = "chosen";
    this.loadFromString(
      JSON.stringify({
        "current-context": name,
        contexts: [{ name, context: { cluster: name, user: name } }],
        clusters: [{ name, cluster: corrected }],
        users: [{ name, user }],
      }),
    );
  }

  /** Both our requests and the library's `Exec` get their options here. */
  override async applyToHTTPSOptions(options: RequestOptions): Promise<void> {
    const { "certificate-authority": caFile, "certificate-authority-data": caData } = this.#cluster;
    if (!caFile && !caData) options.ca = [...getCACertificates("default"), ...getCACertificates("system")];
    await super.applyToHTTPSOptions(options);
    // Through a SOCKS proxy, Node.js would not know which address to look for in the certificate.
    const name = this.#cluster["tls-server-name"] || hostOf(this.#server);
    Object.assign(options, TRUST_ANY_LISTED_CA);
    options.checkServerIdentity = (_, certificate) => checkServerIdentity(name, certificate);
    options.headers = { ...(options.headers as OutgoingHttpHeaders), ...impersonationHeaders(this.#user) };
    // The library makes its agent once.
    if (/^https?:/.test(this.#cluster["proxy-url"] ?? "")) this.#proxyAgent ??= this.#correctTunnel(options);
  }

  /** For the library's agent that asks an HTTP proxy to CONNECT. */
  #correctTunnel({ agent, ca, cert, key }: RequestOptions): Agent {
    const tunnel = agent as Agent;
    const connect = tunnel.createConnection.bind(tunnel);
    const rejectUnauthorized = !this.#cluster["insecure-skip-tls-verify"];
    // Go checks an https:// proxy by the cluster's TLS settings.
    const proxyRequestOptions = { ca, cert, key, rejectUnauthorized, ...TRUST_ANY_LISTED_CA };
    // An IPv6 address needs its brackets in the CONNECT line.
    tunnel.createConnection = (options, done) =>
      connect({ ...options, host: this.#server.hostname, timeout: PROXY_CONNECT_MS }, done);
    return Object.assign(tunnel, { proxyRequestOptions });
  }
}

/** All but Impersonate-User, which the library sends. */
function impersonationHeaders(user: UserEntry): OutgoingHttpHeaders {
  const extras = Object.entries(user["as-user-extra"] ?? {});
  return {
    ...(user["as-uid"] && { "Impersonate-Uid": user["as-uid"] }),
    ...(user["as-groups"] && { "Impersonate-Group": user["as-groups"] }),
    ...Object.fromEntries(
      extras.map(([key, values]) => [`Impersonate-Extra-${encodeURIComponent(key)}`, values]),
    ),
  };
}
