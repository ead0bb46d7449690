/** On a node that has IPv6 off, the agent sets up only the IPv4 part of its plan. */
import { type Address, familyOf, type Prefix } from "../../../../link/wire/ip/address.ts";
import type { HostState } from "./repair.ts";

const isIpv4 = (address: Address): boolean => familyOf(address) === 4;
const ipv4Of = (prefixes: readonly Prefix[]): Prefix[] => prefixes.filter(({ address }) => isIpv4(address));

export function ipv4Only(state: HostState): HostState {
  return {
    ...state,
    links: state.links.map((link) => ({
      ...link,
      servicePrefixes: ipv4Of(link.servicePrefixes),
      own: ipv4Of(link.own),
      anycast: link.anycast?.filter(isIpv4),
    })),
    pods: state.pods.map((entry) => ({
      ...entry,
      pod: { ...entry.pod, prefixes: ipv4Of(entry.pod.prefixes), subnet: undefined },
    })),
    detours: state.detours.map(({ routes, rules }) => ({
      routes: routes.filter(({ destination }) => isIpv4(destination.address)),
      rules: rules.filter(({ source }) => isIpv4(source.address)),
    })),
  };
}
