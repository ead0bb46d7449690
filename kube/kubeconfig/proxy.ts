/** This file finds the proxy that the environment asks for, by the rules of Go's `http.ProxyFromEnvironment`. */
import ipaddr from "ipaddr.js";

export function proxyFromEnvironment(server: URL, env: NodeJS.ProcessEnv): string | undefined {
  const variable = (name: string): string => env[name] || env[name.toLowerCase()] || "";
  const proxy = variable(server.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY");
  const host = hostOf(server);
  const port = server.port || (server.protocol === "https:" ? "443" : "80");
  const isLocal =
    host === "localhost" || (ipaddr.isValid(host) && ipaddr.process(host).range() === "loopback");
  const exceptions = variable("NO_PROXY").toLowerCase().split(",");
  if (!proxy || isLocal || exceptions.some((entry) => matches(entry.trim(), host, port))) return undefined;
  return proxy.includes("://") ? proxy : `http://${proxy}`;
}

/** The name or address, without the brackets around an IPv6 address. */
export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[(.*)\]$/, "$1");
}

/** An entry of NO_PROXY is `*`, a CIDR, or an address or domain with an optional port. */
function matches(entry: string, host: string, port: string): boolean {
  if (entry === "*") return true;
  const [, bracketed, plain, onlyPort = port] = /^(?:\[(.*)\]|([^:]*)):(\d+)$/.exec(entry) ?? [];
  const name = bracketed ?? plain ?? entry;
  if (!name || onlyPort !== port) return false;
  if (ipaddr.isValid(host)) {
    const address = ipaddr.process(host);
    if (!ipaddr.isValidCIDR(name)) return ipaddr.isValid(name) && `${ipaddr.process(name)}` === `${address}`;
    const [network, length] = ipaddr.parseCIDR(name);
    return network.kind() === address.kind() && address.match(network, length);
  }
  // With a leading dot or `*.`, a domain stands for its subdomains only.
  const domain = name.replace(/^\*\./, ".");
  return domain.startsWith(".") ? host.endsWith(domain) : host === domain || host.endsWith(`.${domain}`);
}
