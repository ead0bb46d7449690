/** CNI results: the specification's section 5, in the shape of each version. */
import type { AddResponse, Interface, Via } from "../generated/messages.js";
import type { Config, Result } from "./config-schema.ts";
import { CniError, CODE } from "./errors.ts";

/** What earlier plugins of the chain made, with our attachment added. */
export function buildResult(config: Config, netns: string, added: AddResponse): object {
  const { cniVersion, prevResult = {} } = config;
  const { interfaces = [], ips = [], routes = [] } = prevResult;
  if (!added.host || !added.pod) throw new CniError(CODE.internal, "the agent's answer names no interface");

  const describe = ({ name, mac, mtu }: Interface): object =>
    cniVersion === "1.1.0" ? { name, mac, mtu } : { name, mac };
  const address = ({ cidr, gateway }: Via): object => ({
    ...(cniVersion === "0.4.0" && { version: cidr.includes(":") ? "6" : "4" }),
    address: cidr,
    gateway,
    interface: interfaces.length + 1,
  });
  return {
    ...prevResult,
    cniVersion,
    interfaces: [...interfaces, describe(added.host), { ...describe(added.pod), sandbox: netns }],
    ips: [...ips, ...added.addresses.map(address)],
    routes: [...routes, ...added.routes.map(({ cidr, gateway }) => ({ dst: cidr, gw: gateway }))],
  };
}

/** The addresses that a result puts on one interface of the sandbox. */
export function addressesIn({ interfaces = [], ips = [] }: Result, ifname: string): string[] {
  const index = interfaces.findIndex(({ name, sandbox }) => name === ifname && sandbox);
  if (index < 0)
    throw new CniError(CODE.invalidConfig, `prevResult lists no interface ${ifname} in a sandbox`);
  return ips.filter((ip) => ip.interface === index).map((ip) => ip.address);
}
