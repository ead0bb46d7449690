/** `aeroctl status` sums up the installation's health. It reads only the API, and asks no pod. */
import type { Command } from "commander";
import type { AeroLink } from "../../api/kinds.ts";
import { LABELS } from "../../api/names.ts";
import { isReady } from "../../kube/resources/conditions.ts";
import { type Column, paint, print, some, table } from "../output.ts";
import {
  componentOf,
  type InspectOptions,
  type Installation,
  inspectCommand,
  withInstallation,
} from "./cluster/installation.ts";
import { distinct, type Finding, hasFailure } from "./health/findings.ts";
import { kubeletFindings } from "./health/kubelets.ts";
import { readiness, resourceFindings } from "./health/resources.ts";

interface InfraNode {
  readonly node: string;
  readonly address?: string;
  readonly ready: boolean;
}

interface LinkStatus {
  readonly name: string;
  readonly ready: boolean;
  readonly protocol: string;
  readonly port?: number;
  readonly mtu?: number;
  readonly encapsulation?: string;
  readonly encryption: string;
  readonly nodes: number;
  readonly healthyNodes: number;
  readonly servers: readonly InfraNode[];
  readonly relays: readonly InfraNode[];
}

interface PoolStatus {
  readonly name: string;
  readonly link: string;
  readonly cidr: string;
  readonly leases?: number;
  readonly capacity?: number;
  readonly available?: number;
}

interface PeerStatus {
  readonly name: string;
  readonly kind: "cluster" | "router" | "tunnel";
  readonly link: string;
  readonly ready: boolean;
  readonly routes?: number;
  readonly message: string;
}

export interface Status {
  readonly healthy: boolean;
  readonly links: readonly LinkStatus[];
  readonly pools: readonly PoolStatus[];
  readonly peers: readonly PeerStatus[];
  readonly findings: readonly Finding[];
}

/** Of each table, so that all fits one screen. Those that are unhealthy come first. */
const MAX_ROWS = 8;

export function statusCommand(): Command {
  return inspectCommand("status")
    .description(
      "show links, Servers, Relays, peers, pools and unhealthy nodes; fails if anything has failed",
    )
    .action((options: InspectOptions) =>
      withInstallation(options, async (installation) => {
        const status = await statusOf(installation);
        print(options, status, render);
        if (!status.healthy) process.exitCode = 1;
      }),
    );
}

export async function statusOf(installation: Installation): Promise<Status> {
  const findings = distinct([...resourceFindings(installation), ...(await kubeletFindings(installation))]);
  const unhealthy = new Set(
    findings.flatMap(({ severity, nodes = [] }) => (severity === "failure" ? nodes : [])),
  );
  const pools = installation.prefixes.map(({ metadata: { name }, spec: { link, cidr }, status }) => {
    const { leases, capacity, available } = status ?? {};
    return { name, link, cidr, leases, capacity, available };
  });
  const peers = [...installation.peers, ...installation.tunnels].map(
    (it): PeerStatus => ({
      name: it.metadata.name,
      kind: "encapsulation" in it.spec ? "tunnel" : it.spec.router ? "router" : "cluster",
      link: it.spec.link,
      ready: isReady(it),
      routes: it.status && "routes" in it.status ? it.status.routes : undefined,
      message: readiness(it),
    }),
  );
  return {
    healthy: !hasFailure(findings),
    links: installation.links.map((link) => linkStatus(installation, link, unhealthy)),
    pools: pools.sort((a, b) => usedShare(b) - usedShare(a)),
    peers: peers.sort((a, b) => Number(a.ready) - Number(b.ready)),
    findings: findings.sort((a, b) => a.severity.localeCompare(b.severity)),
  };
}

function linkStatus(
  { pods, clients }: Installation,
  link: AeroLink,
  unhealthy: ReadonlySet<string>,
): LinkStatus {
  const {
    metadata: { name },
    spec,
    status,
  } = link;
  const nodes = clients.flatMap((it) => (it.spec.link === name && it.spec.node) || []);
  const infra = (role: "server" | "relay"): InfraNode[] =>
    (status?.[`${role}s`] ?? []).map(({ node, addresses: [address] }) => ({
      node,
      address,
      ready: pods.some(
        (pod) =>
          componentOf(pod) === role &&
          pod.metadata.labels?.[LABELS.link] === name &&
          pod.spec?.nodeName === node &&
          isReady(pod),
      ),
    }));
  return {
    name,
    ready: isReady(link),
    protocol: spec.protocol,
    port: status?.port,
    mtu: spec.mtu,
    encapsulation: spec.encapsulation.type,
    encryption: spec.encryption,
    nodes: nodes.length,
    healthyNodes: nodes.filter((node) => !unhealthy.has(node)).length,
    servers: infra("server"),
    relays: infra("relay"),
  };
}

function usedShare({ capacity = 0, available = capacity }: PoolStatus): number {
  return capacity && 1 - available / capacity;
}

function render({ links, pools, peers, findings }: Status, wide: boolean): string[] {
  const section = <Row>(rows: readonly Row[], columns: readonly Column<Row>[]): string[] => {
    const hidden = wide ? 0 : Math.max(0, rows.length - MAX_ROWS);
    const lines = table(rows.slice(0, rows.length - hidden), columns, wide);
    return [
      ...lines,
      ...(hidden ? [`and ${hidden} more, which -o wide shows`] : []),
      ...(lines.length > 0 ? [""] : []),
    ];
  };
  const yesOrNo = ({ ready }: { ready: boolean }): string =>
    ready ? paint("good", "yes") : paint("failure", "no");
  const infra = (list: readonly InfraNode[]): string =>
    `${list.filter(({ ready }) => ready).length}/${list.length} ${some(
      list.map(({ node }) => node),
      wide ? list.length : 2,
    )}`;
  const advice =
    findings.length > 0 ? "`aeroctl doctor` says how to mend these." : paint("good", "All is well.");
  return [
    ...section(links, [
      ["LINK", (it) => it.name],
      ["READY", yesOrNo],
      ["NODES", (it) => `${it.healthyNodes}/${it.nodes}`],
      ["SERVERS", (it) => infra(it.servers)],
      ["RELAYS", (it) => infra(it.relays)],
      ["PROTOCOL", (it) => it.protocol],
      ["ENCRYPTION", (it) => it.encryption],
      ["FORMAT", (it) => it.encapsulation, "wide"],
      ["PORT", (it) => it.port, "wide"],
      ["MTU", (it) => it.mtu, "wide"],
    ]),
    ...section(pools, [
      ["POOL", (it) => it.name],
      ["LINK", (it) => it.link],
      ["RANGE", (it) => it.cidr],
      ["LEASES", (it) => it.leases],
      ["FREE", (it) => it.available],
      ["USED", (it) => `${Math.floor(100 * usedShare(it))}%`],
    ]),
    ...section(peers, [
      ["PEER", (it) => it.name],
      ["KIND", (it) => it.kind],
      ["LINK", (it) => it.link],
      ["READY", yesOrNo],
      ["ROUTES", (it) => it.routes],
      ["MESSAGE", (it) => it.message, "wide"],
    ]),
    ...section(findings, [
      ["UNHEALTHY", (it) => paint(it.severity, it.subject)],
      ["SEVERITY", (it) => it.severity],
      ["CAUSE", (it) => it.cause],
    ]),
    advice,
  ];
}
