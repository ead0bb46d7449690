/**
 * This nftables table lets pods reach every endpoint at the outside addresses of a Service whose
 * `externalTrafficPolicy` is `Local`.
 *
 * kube-proxy does that for those whom it takes for pods. It treats other pods as outside clients, and drops their
 * packets on a node with no endpoint. But it always gives the node itself every endpoint. So a pod's first packet
 * carries the node's address while it passes kube-proxy's NAT chain. Conntrack has recorded the pod's address by
 * then, and nothing after that chain sees the node's.
 *
 * The rules have a table of their own, so that a change of a Service does not replace the agent's other rules.
 */
import {
  type Address,
  covers,
  type Family,
  familyOf,
  firstHost,
  formatAddress,
  type Prefix,
} from "../../../../link/wire/ip/address.ts";
import { addressSets, baseChain, block, FROM_POD, IP, perFamily, tableRemoval } from "../../../nft/syntax.ts";
import type { LinkRules } from "./ruleset.ts";

/** A port at which the outside reaches such a Service. */
export interface LocalFrontend {
  /** Unset for a NodePort. */
  readonly address?: Address;
  readonly protocol: "tcp" | "udp" | "sctp";
  readonly port: number;
  /** Set if `loadBalancerSourceRanges` limits who may call it. */
  readonly sourceRanges?: readonly Prefix[];
}

export const LOCAL_SERVICE_TABLE = "aerolink_local_services";
export const RESTORE_CHAIN = "restore_source";

export function renderLocalServices(
  links: readonly LinkRules[],
  frontends: readonly LocalFrontend[],
): string {
  const nodeAddresses = links.flatMap(({ port, own }) =>
    own.map((prefix) => {
      const family = familyOf(prefix.address);
      return { port, family, ip: IP[family], address: formatAddress(firstHost(prefix)) };
    }),
  );
  if (frontends.length === 0 || nodeAddresses.length === 0) return "";
  const opening = `ct state new ${FROM_POD}`;
  const replacements = nodeAddresses.flatMap(({ port, family, ip, address }) =>
    [
      `${ip} daddr . meta l4proto . th dport @frontends${family}`,
      "meta l4proto . th dport @node_ports fib daddr type local",
    ].map((match) => `${opening} ${ip} saddr @link${port}_ipv${family} ${match} ${ip} saddr set ${address}`),
  );
  const restorations = nodeAddresses.map(
    ({ ip, address }) => `${opening} ${ip} saddr ${address} ${ip} saddr set ct original ${ip} saddr`,
  );
  const objects = [
    ...links.flatMap(({ port, servicePrefixes }) => addressSets(`link${port}_ipv`, servicePrefixes)),
    ...frontendSets(links, frontends),
    // kube-proxy translates at priority -100.
    ...baseChain("replace_source", "filter hook prerouting priority -101", replacements),
    ...baseChain(RESTORE_CHAIN, "filter hook prerouting priority -99", restorations),
  ];
  return `${tableRemoval(LOCAL_SERVICE_TABLE)}${block(`table inet ${LOCAL_SERVICE_TABLE}`, objects)}\n`;
}

function frontendSets(links: readonly LinkRules[], frontends: readonly LocalFrontend[]): string[] {
  const prefixes = links.flatMap(({ servicePrefixes }) => servicePrefixes);
  // kube-proxy will check the ranges against the node's address, so they must admit it and every pod alike.
  const admitsPods = ({ sourceRanges }: LocalFrontend, family: Family): boolean =>
    !sourceRanges ||
    prefixes.every(
      (prefix) => familyOf(prefix.address) !== family || sourceRanges.some((range) => covers(range, prefix)),
    );
  const portOf = ({ protocol, port }: LocalFrontend): string => `${protocol} . ${port}`;
  const nodePorts = frontends.filter(({ address }) => address === undefined);
  return [
    exactSet("node_ports", "inet_proto . inet_service", nodePorts.map(portOf)),
    ...perFamily((_, family) =>
      exactSet(
        `frontends${family}`,
        `ipv${family}_addr . inet_proto . inet_service`,
        frontends.flatMap((it) =>
          it.address !== undefined && familyOf(it.address) === family && admitsPods(it, family)
            ? `${formatAddress(it.address)} . ${portOf(it)}`
            : [],
        ),
      ),
    ),
  ];
}

/** The elements are sorted, so that the same Services always give the same script. */
function exactSet(name: string, type: string, elements: readonly string[]): string {
  const listed = elements.length > 0 ? [`elements = { ${[...new Set(elements)].sort().join(", ")} }`] : [];
  return block(`set ${name}`, [`type ${type}`, ...listed]);
}
