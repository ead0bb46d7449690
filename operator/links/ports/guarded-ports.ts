import type { AeroLink, AeroPeer, AeroPrefix } from "../../../api/kinds.ts";
import { isAccepted } from "../../prefixes/acceptance.ts";

/**
 * The ports at which other machines know a link's Servers and Relays by their nodes' addresses alone: those of
 * its BGP routers and its DHCPv6 servers. For the link's status. Returns undefined if there are none.
 */
export function guardedPortsOf(
  { metadata: { name } }: AeroLink,
  peers: readonly AeroPeer[],
  prefixes: readonly AeroPrefix[],
): string[] | undefined {
  const routers = peers
    .filter(({ spec, status }) => spec.link === name && status?.acceptedPrefixes)
    .flatMap(({ spec }) => (spec.router ? `tcp/${spec.router.port}` : []));
  const dhcp = prefixes
    .filter((prefix) => prefix.spec.link === name && isAccepted(prefix))
    .flatMap(({ spec }) => (spec.dhcp ? `udp/${spec.dhcp.port}` : []));
  const ports = [...new Set([...routers, ...dhcp])].sort();
  return ports.length > 0 ? ports : undefined;
}
