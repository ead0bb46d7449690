/** This file turns an AeroTunnel into the plan that a Relay, or a plain host, runs it by. */

import type { AeroTunnel } from "../../api/kinds.ts";
import type { EncapsulationConfig } from "../../link/wire/encap/config.ts";
import type { FarEnd, TunnelPlan } from "../../link/wire/encap/tunnel-plan.ts";
import { familyOf, fullLength, type Prefix, parseAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import { encapsulationOf } from "./encapsulation.ts";

type Spec = AeroTunnel["spec"];

export function tunnelEncapsulation({ encapsulation, remote }: Spec, secret?: Buffer): EncapsulationConfig {
  // RFC 6936 allows a zero checksum over IPv6 only where both ends are set up for it.
  const udpChecksum = remote.includes(":") && encapsulation.type !== "ip-in-ip";
  return encapsulationOf({ udpChecksum, ...encapsulation }, secret) as EncapsulationConfig;
}

/** Such as 169.254.10.1/30. The length is counted as a `Prefix`'s is. */
export function parseEndAddress(text: string): TunnelPlan["addresses"][number] {
  const [, host = "", digits] = /^([^/]+)\/(\d{1,3})$/.exec(text) ?? [];
  const address = digits === undefined ? undefined : parseAddress(host);
  const length = address === undefined ? Infinity : fullLength(familyOf(address), Number(digits));
  if (address === undefined || length > 128)
    throw new RangeError(
      `${JSON.stringify(text)} is not an address with its length, such as 169.254.10.1/30`,
    );
  return { address, length };
}

/** What pods reach by it. */
export function routesOf({ routes = [], hosts }: Spec): Prefix[] {
  return (hosts ? [hosts.prefix] : routes).map(parsePrefix);
}

export function tunnelPlan(
  name: string,
  spec: Spec,
  {
    node,
    secret,
    ...ranges
  }: { node: string; secret?: Buffer } & Pick<TunnelPlan, "sources" | "destinations">,
): TunnelPlan {
  const { remote, hosts, healthCheck, ends = [] } = spec;
  const far: FarEnd = hosts
    ? { kind: "hosts", locators: parsePrefix(remote), prefix: parsePrefix(hosts.prefix) }
    : { kind: "endpoint", address: parseAddress(remote) };
  return {
    ...{ name, far, mtu: spec.mtu, sealOption: spec.sealOption?.type, ...ranges },
    encapsulation: tunnelEncapsulation(spec, secret),
    routes: routesOf(spec),
    addresses: ends.find((end) => end.node === node)?.addresses.map(parseEndAddress) ?? [],
    healthCheck: healthCheck && {
      destination: parseAddress(healthCheck.address),
      intervalMs: healthCheck.intervalMs,
      circuitBreaker: healthCheck.circuitBreaker,
    },
  };
}
