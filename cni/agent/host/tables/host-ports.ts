/**
 * HostPorts keeps a second copy of pods' host ports, in a table that the agent repairs.
 *
 * `portmap` writes its rules once, when a pod starts, so a flush or a firewall's reload ends them for good. The
 * agent cannot call it again: that must happen with the node's own iptables, or the runtime's DEL might not find
 * the rules. These rules run just after portmap's. The first translation of a flow wins, so they act only when
 * those are gone.
 */
import type { Pod } from "../../../../api/kinds.ts";
import { Netlink } from "../../../../link/datapath/netlink/index.ts";
import { deleteFlows } from "../../../../link/datapath/netlink/netfilter/conntrack.ts";
import {
  type Address,
  familyOf,
  firstHost,
  formatAddress,
  isPlainIp,
  isUnspecified,
  parseAddress,
} from "../../../../link/wire/ip/address.ts";
import { PROTOCOL } from "../../../../link/wire/ip/ip.ts";
import { baseChain, block, IP, tableRemoval } from "../../../nft/syntax.ts";
import type { PluginConfig } from "../../install/installer.ts";
import { type PodAllocation, PRIMARY_IFNAME } from "../../state/allocation.ts";
import { ManagedTable } from "./managed-table.ts";

/** As a container's `ports` has it. */
export interface HostPort {
  readonly protocol: keyof typeof PROTOCOLS;
  readonly hostPort: number;
  readonly containerPort: number;
  readonly hostIP?: string;
}

export interface PortMapping extends Omit<HostPort, "hostIP"> {
  readonly pod: Address;
  /** Unset: every address of the node. */
  readonly host?: Address;
}

export const HOST_PORTS_TABLE = "aerolink_host_ports";
/** Further ones have only portmap's rules. */
const MAX_MAPPINGS = 8192;
const PROTOCOLS = { TCP: PROTOCOL.tcp, UDP: PROTOCOL.udp, SCTP: PROTOCOL.sctp } as const;
/** kube-proxy and portmap translate at -100. */
const DNAT_PRIORITY = -99;

export class HostPorts {
  readonly table = new ManagedTable(HOST_PORTS_TABLE, "output");
  #written: readonly PortMapping[] = [];

  /** Returns whether it changed the table. */
  async repair(mappings: readonly PortMapping[]): Promise<boolean> {
    const hadAny = this.#written.length > 0;
    const wrote = await this.table.repair(renderHostPorts(mappings), async () => {
      await deleteMisdirectedFlows(mappings, this.#written);
      this.#written = mappings;
    });
    return wrote && (hadAny || mappings.length > 0);
  }
}

/** The kubelet gives the runtime only those of `containers`, and none of a pod on the node's network. */
export function hostPortsOf({ spec }: Pod): HostPort[] {
  const ports = spec?.hostNetwork ? [] : (spec?.containers ?? []).flatMap(({ ports = [] }) => ports);
  return ports.flatMap(({ protocol = "TCP", hostPort, containerPort, hostIP }) =>
    hostPort && Object.hasOwn(PROTOCOLS, protocol)
      ? { protocol: protocol as HostPort["protocol"], hostPort, containerPort, hostIP }
      : [],
  );
}

/** What the `portmap` of this chain of plugins has mapped for these pods. */
export function planMappings(
  pods: readonly PodAllocation[],
  portsOf: (pod: PodAllocation) => readonly HostPort[],
  chain: readonly PluginConfig[],
): PortMapping[] {
  const portmap = chain.find(({ type }) => type === "portmap");
  // Conditions are iptables' arguments. Rules without them would publish a port more widely than was asked.
  const isMapped = (pod: Address): boolean =>
    portmap !== undefined && [portmap[`conditionsV${familyOf(pod)}`] ?? []].flat().length === 0;
  return pods
    .filter(({ sandbox }) => sandbox.ifname === PRIMARY_IFNAME)
    .toSorted((a, b) => b.sandbox.addedAt - a.sandbox.addedAt)
    .flatMap((allocation) => {
      const addresses = allocation.delegations.map(({ prefix }) => firstHost(prefix)).filter(isMapped);
      return portsOf(allocation).flatMap((port) => addresses.flatMap((pod) => mappingOf(port, pod)));
    })
    .slice(0, MAX_MAPPINGS);
}

function mappingOf({ hostIP, ...port }: HostPort, pod: Address): PortMapping[] {
  if (!hostIP) return [{ ...port, pod }];
  // The API server does not check this field.
  if (!isPlainIp(hostIP)) return [];
  const host = parseAddress(hostIP);
  if (familyOf(host) !== familyOf(pod)) return [];
  return [{ ...port, pod, ...(!isUnspecified(host) && { host }) }];
}

function renderHostPorts(mappings: readonly PortMapping[]): string {
  if (mappings.length === 0) return "";
  const translations = mappings.map(({ protocol, hostPort, containerPort, pod, host }) => {
    const family = familyOf(pod);
    const to = family === 4 ? formatAddress(pod) : `[${formatAddress(pod)}]`;
    const address =
      host === undefined ? `meta nfproto ipv${family}` : `${IP[family]} daddr ${formatAddress(host)}`;
    return `${address} meta l4proto ${PROTOCOLS[protocol]} th dport ${hostPort} dnat ${IP[family]} to ${to}:${containerPort}`;
  });
  // A pod cannot answer the node's loopback address, and would answer itself without the node.
  const masquerades = [...new Set(mappings.map(({ pod }) => pod))].flatMap((pod) => {
    const [ip, address] = [IP[familyOf(pod)], formatAddress(pod)];
    const sources = familyOf(pod) === 4 ? [address, "127.0.0.1"] : [address];
    return sources.map((source) => `ct status dnat ${ip} daddr ${address} ${ip} saddr ${source} masquerade`);
  });
  const chains = [
    block("chain host_ports", translations),
    ...["prerouting", "output"].flatMap((hook) =>
      baseChain(hook, `nat hook ${hook} priority ${DNAT_PRIORITY}`, ["fib daddr type local jump host_ports"]),
    ),
    ...baseChain("postrouting", "nat hook postrouting priority 101", masquerades),
  ];
  return `${tableRemoval(HOST_PORTS_TABLE)}${block(`table inet ${HOST_PORTS_TABLE}`, chains)}\n`;
}

/**
 * NAT rules see only a flow's first packet. So a UDP sender that came while the rules were missing, or that reached
 * a pod which has since gone, would miss its port for as long as it sends.
 */
async function deleteMisdirectedFlows(
  now: readonly PortMapping[],
  before: readonly PortMapping[],
): Promise<void> {
  const isUdp = ({ protocol }: PortMapping): boolean => protocol === "UDP";
  const current = now.filter(isUdp);
  const gone = before.filter((old) => isUdp(old) && !current.some(({ pod }) => pod === old.pod));
  if (current.length + gone.length === 0) return;
  using netlink = Netlink.open();
  const local = netlink.listAddresses().map(({ address }) => address);
  const ends = [...new Set([...local, ...gone.map(({ pod }) => pod)])].map((address) => ({
    address,
    length: 128,
  }));
  await deleteFlows(ends, ({ protocol, original: { destination, destinationPort }, reply }) => {
    const takes = ({ hostPort, host = destination, pod }: PortMapping): boolean =>
      hostPort === destinationPort && host === destination && familyOf(pod) === familyOf(destination);
    if (protocol !== PROTOCOL.udp) return false;
    if (reply.source !== destination) return gone.some((it) => takes(it) && it.pod === reply.source);
    return current.some(takes) && local.includes(destination);
  });
}
