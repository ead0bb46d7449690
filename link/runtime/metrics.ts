/** These metrics show what the roles of one process carried and dropped, on both paths. Every label is bounded. */
import { Counter, Gauge, type Registry } from "prom-client";
import { ACTIONS } from "../datapath/maps/layout.ts";
import type { ForwardingTable } from "../protocol/forwarding/forwarding-table.ts";
import { formsIn, formsOn, isInfraNeighbor, type Path } from "../protocol/neighbor/neighbor.ts";
import { DROP_REASONS } from "../wire/drop.ts";
import { FORMS } from "../wire/encap/config.ts";

/** A tally is one set of packet counters, indexed by `ACTIONS` and `DROP_REASONS`. */
export interface Tally {
  readonly packets: number[];
  readonly bytes: number[];
  readonly drops: number[];
}

/** Gauges that only some roles have. */
const READINGS = {
  serversReachable: ["aerolink_servers_reachable", "Servers that answer the Client's probes"],
  clockOffset: ["aerolink_clock_offset_seconds", "The largest gap between the Client's clock and a Server's"],
  bgpSessions: ["aerolink_bgp_sessions", "Established BGP sessions between the link's Servers and Relays"],
  bgpNeighbors: ["aerolink_bgp_neighbors", "Servers or Relays that the role should have a BGP session with"],
} as const;

export type Readings = Readonly<Partial<Record<keyof typeof READINGS, number>>>;

/** What the metrics read of one role. */
export interface Measured {
  readonly labels: { readonly link: string; readonly role: string };
  readonly table: ForwardingTable;
  /** How many sessions its underlay has. */
  sessionCount(): number;
  readings(): Readings;
  /** The kernel has a tally for each CPU. */
  tallies(): Readonly<Record<"kernel" | "userspace", readonly Tally[]>>;
}

const COUNTERS = [
  ["packets", "Data packets carried", "action", ACTIONS],
  ["bytes", "Bytes of data packets carried, without the tunnel's headers", "action", ACTIONS],
  ["drops", "Packets dropped", "reason", DROP_REASONS],
] as const;

const measuredBy = new WeakMap<Registry, Set<Measured>>();
const nodeTallies = new WeakMap<Registry, () => readonly Tally[]>();
/** The label of a path that has no form. */
const OWN_FORM = "other";
const NODE_LABELS = { link: "", role: "node", path: "kernel" } as const;

/** Adds the eBPF program's drops that belong to no role. Only the process that loads the program reports them. */
export function measureNodeDrops(registry: Registry, tallies: () => readonly Tally[]): void {
  nodeTallies.set(registry, tallies);
}

/** Returns the function that takes the role out of the metrics again. */
export function measure(registry: Registry, role: Measured): () => void {
  const roles = measuredBy.get(registry) ?? new Set();
  if (!measuredBy.has(registry)) register(registry, roles);
  measuredBy.set(registry, roles.add(role));
  return () => roles.delete(role);
}

function register(registry: Registry, roles: ReadonlySet<Measured>): void {
  const registers = [registry];
  for (const [field, help, label, indexes] of COUNTERS) {
    new Counter({
      name: `aerolink_${field}_total`,
      help,
      labelNames: ["link", "role", "path", label],
      registers,
      collect(): void {
        this.reset();
        const report = (labels: Record<string, string>, tallies: readonly Tally[]): void => {
          for (const [name, index] of Object.entries(indexes)) {
            const total = tallies.reduce((sum, tally) => sum + (tally[field][index] ?? 0), 0);
            this.inc({ ...labels, [label]: name }, total);
          }
        };
        for (const role of roles) {
          for (const [path, tallies] of Object.entries(role.tallies()))
            report({ ...role.labels, path }, tallies);
        }
        const ofNode = field === "drops" ? nodeTallies.get(registry) : undefined;
        if (ofNode) report(NODE_LABELS, ofNode());
      },
    });
  }

  const gauge = (name: string, help: string, read: (role: Measured) => number | undefined): Gauge =>
    new Gauge({
      name,
      help,
      labelNames: ["link", "role"],
      registers,
      collect(): void {
        this.reset();
        for (const role of roles) {
          const value = read(role);
          if (value !== undefined) this.set(role.labels, value);
        }
      },
    });
  gauge("aerolink_routes", "Prefixes in the forwarding table", ({ table }) => table.routeCount);
  gauge("aerolink_paths", "Paths to neighbors", ({ table }) => pathsOf(table).length);
  gauge(
    "aerolink_paths_proven",
    "Paths that probes are crossing",
    ({ table }) => pathsOf(table).filter((path) => path.proven).length,
  );
  new Gauge({
    name: "aerolink_direct_paths",
    help: "Proven paths to other Clients, by the fastest form that each sends in",
    labelNames: ["link", "role", "form"],
    registers,
    collect(): void {
      this.reset();
      for (const { labels, table } of roles) {
        if (labels.role !== "client") continue;
        const fastest = fastestForms(table);
        for (const form of [...FORMS, OWN_FORM])
          this.set({ ...labels, form }, fastest.filter((it) => it === form).length);
      }
    },
  });
  gauge("aerolink_wireguard_peers", "Peers of the role's WireGuard devices", (it) => it.sessionCount());
  for (const [field, [name, help]] of Object.entries(READINGS)) {
    gauge(name, help, (it) => it.readings()[field as keyof Readings]);
  }
}

function pathsOf(table: ForwardingTable): Path[] {
  return table.neighbors().flatMap(({ paths }) => paths);
}

function fastestForms(table: ForwardingTable): string[] {
  return table
    .neighbors()
    .filter((neighbor) => !isInfraNeighbor(neighbor))
    .flatMap((neighbor) =>
      neighbor.paths
        .filter(({ proven }) => proven)
        .map((path) => formsOn(neighbor, path))
        .map((proven) => (proven && formsIn(proven)[0]) ?? OWN_FORM),
    );
}
