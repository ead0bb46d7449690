/**
 * The doctor judges the facts that each node reports: its kernel, CNI files, routes, clock, firewall and kube-
 * proxy.
 */
import type { KernelLack, NodeFacts } from "../../../image/tools/questions.ts";
import { judgeClock, MAX_CLOCK_OFFSET_MS } from "../../../link/protocol/auth/clock.ts";
import {
  contains,
  covers,
  formatPrefix,
  overlaps,
  type Prefix,
  parseAddress,
  parsePrefix,
} from "../../../link/wire/ip/address.ts";
import type { Finding } from "../health/findings.ts";
import { aboutNode } from "../health/findings.ts";
import { MEND } from "../health/resources.ts";

export interface Examined {
  readonly node: string;
  readonly facts: NodeFacts;
  /** How far its clock is ahead of that of the machine that asked. */
  readonly clockOffsetMs: number;
  /** Kernel features that are missing. Unset if an agent runs, which shows that none is. */
  readonly lacks?: readonly KernelLack[];
  /** An agent reports on the CNI configuration and kube-proxy in its AeroClients, so those checks are not repeated. */
  readonly hasAgent: boolean;
}

type NodeFault = Omit<Finding, "subject" | "nodes">;

const ACROSS_FAMILIES_FROM = "6.3";

export function nodeFindings(all: readonly Examined[], ranges: readonly Prefix[]): Finding[] {
  // This machine's clock counts toward the median, so that of two nodes the one that is wrong gets the blame.
  const offsets = [0, ...all.map((it) => it.clockOffsetMs)].sort((a, b) => a - b);
  const middle = offsets.slice((offsets.length - 1) >> 1, (offsets.length >> 1) + 1);
  const usual =
    all.length === 1 ? all[0]?.clockOffsetMs : middle.sort((a, b) => Math.abs(a) - Math.abs(b))[0];
  return all.flatMap((examined) =>
    [
      ...kernelFaults(examined),
      ...cniFaults(examined),
      ...rangeFaults(examined.facts, ranges),
      ...clockFaults((usual ?? 0) - examined.clockOffsetMs),
      ...firewallFaults(examined.facts),
      ...proxyFaults(examined),
    ].map((fault) => ({ ...fault, ...aboutNode(examined.node) })),
  );
}

function kernelFaults({ facts: { kernel }, lacks = [] }: Examined): NodeFault[] {
  const mend = "Use Linux 6.3 or later, with that feature built in or its module loadable.";
  if (lacks.length > 0)
    return lacks.map(({ feature, error }) => ({
      severity: "failure",
      check: "kernel",
      cause: `Linux ${kernel} cannot give ${feature}: ${error}`,
      mend,
    }));
  if (kernel.localeCompare(ACROSS_FAMILIES_FROM, "en", { numeric: true }) >= 0) return [];
  const cause = `with Linux ${kernel}, packets of another family than the underlay's go through user space`;
  return [
    { severity: "warning", check: "kernel", cause, mend: `Use Linux ${ACROSS_FAMILIES_FROM} or later.` },
  ];
}

function cniFaults({ facts: { foreignConfig, cniConfigs }, hasAgent }: Examined): NodeFault[] {
  if (foreignConfig) {
    const cause = `the CNI configuration ${foreignConfig} sorts first, so new pods use that network and not Aerolink`;
    return [{ severity: "failure", check: "cni", cause, mend: MEND.foreignCni }];
  }
  const others = cniConfigs.filter((name) => !name.includes("aerolink"));
  if (hasAgent || others.length === 0) return [];
  const cause = `another network has ${others.join(" and ")} there: unless that is the runtime's own default, new pods stay on it until the node is moved`;
  return [{ severity: "warning", check: "cni", cause, mend: MEND.foreignCni }];
}

function rangeFaults({ interfaces, routes }: NodeFacts, ranges: readonly Prefix[]): NodeFault[] {
  const mend = "Give the link ranges that nothing else uses, or remove what is left of the other network.";
  const fault = (severity: Finding["severity"], cause: string): NodeFault[] => [
    { check: "ranges", mend, severity, cause },
  ];
  return ranges.flatMap((range) => {
    const pods = `the pods' range ${formatPrefix(range)}`;
    for (const { name, addresses } of interfaces) {
      const address = addresses.find((it) => contains(range, parseAddress(it)));
      if (address) return fault("failure", `${name} has the address ${address}, which is in ${pods}`);
    }
    const clashes = routes.filter(({ prefix }) => overlaps(range, parsePrefix(prefix)));
    const inner = clashes.find(({ prefix }) => covers(range, parsePrefix(prefix)));
    if (inner)
      return fault("failure", `its route to ${inner.prefix} by ${inner.device} takes traffic from ${pods}`);
    const [outer] = clashes;
    if (!outer) return [];
    return fault("warning", `${pods} hides a part of ${outer.prefix}, which it routes by ${outer.device}`);
  });
}

function clockFaults(othersAheadMs: number): NodeFault[] {
  const cause = judgeClock(othersAheadMs, "the other nodes");
  const silences = Math.abs(othersAheadMs) > MAX_CLOCK_OFFSET_MS;
  return cause
    ? [{ severity: silences ? "failure" : "warning", check: "clock", cause, mend: MEND.clock, silences }]
    : [];
}

function firewallFaults({ closedChains: { forward } }: NodeFacts): NodeFault[] {
  if (forward.length === 0) return [];
  const cause = `the nftables chain ${forward.join(" and ")} stops pods' traffic, and the agent cannot open it, since another program owns its table`;
  return [
    {
      severity: "failure",
      check: "firewall",
      cause,
      mend: 'Have that chain accept iifname "aero*" and oifname "aero*".',
    },
  ];
}

function proxyFaults({ facts: { proxy }, hasAgent }: Examined): NodeFault[] {
  return hasAgent || !proxy || proxy.ok
    ? []
    : [{ severity: "warning", check: "proxy", cause: proxy.message, mend: MEND.proxy }];
}

/** Where a port is blocked, a closed input chain at either end is the first place to look. */
export function suspectFirewalls(all: readonly Examined[], findings: readonly Finding[]): Finding[] {
  const blocked = findings.filter(({ check }) => check === "ports");
  return all.flatMap(({ node, facts: { closedChains } }): Finding[] => {
    const [related] = blocked.filter(({ nodes }) => nodes?.includes(node));
    if (!related || closedChains.input.length === 0) return [];
    const cause = `its firewall's chain ${closedChains.input.join(" and ")} drops what it does not know, and may be what blocks the port`;
    return [{ severity: "warning", check: "firewall", ...aboutNode(node), cause, mend: related.mend }];
  });
}
