/** A finding is a fault that `status`, `path` or `doctor` has found, with its cause and its remedy. */
import { paint, some } from "../../output.ts";

/** What `doctor` checks, in the order of its report. */
export const CHECKS = {
  install: "Aerolink's pods and links",
  kernel: "Kernels",
  cni: "Other CNIs",
  ranges: "Overlapping ranges",
  clock: "Clocks",
  ports: "Ports",
  firewall: "Firewalls",
  mtu: "MTU",
  proxy: "kube-proxy",
  pools: "Pools",
  peers: "Peers and tunnels",
} as const;

export type Check = keyof typeof CHECKS;

export interface Finding {
  /** A failure stops traffic or new pods. A warning costs speed, or may become a failure. */
  readonly severity: "failure" | "warning";
  readonly check: Check | "policy" | "route";
  /** Such as `node n1` or `AeroPeer east`. */
  readonly subject: string;
  readonly cause: string;
  /** What the user can do about it. */
  readonly mend: string;
  /** The nodes that it is about. */
  readonly nodes?: readonly string[];
  /** Whether it keeps a Client, Server or Relay on those nodes from answering probes. */
  readonly silences?: boolean;
}

export function aboutNode(name: string): Pick<Finding, "subject" | "nodes"> {
  return { subject: `node ${name}`, nodes: [name] };
}

export function hasFailure(findings: readonly Finding[]): boolean {
  return findings.some(({ severity }) => severity === "failure");
}

export function affectedNodes(findings: readonly Finding[]): Set<string> {
  return new Set(findings.flatMap(({ nodes = [] }) => nodes));
}

export function distinct(findings: readonly Finding[]): Finding[] {
  return [...new Map(findings.map((it) => [`${it.subject}\n${it.cause}`, it])).values()];
}

/** Failures first. Findings that differ only in their subject share their lines, and so do those with one remedy. */
export function describeFindings(findings: readonly Finding[], wide = false): string[] {
  const ranked = findings.toSorted((a, b) => a.severity.localeCompare(b.severity));
  return [...Map.groupBy(ranked, ({ mend }) => mend)].flatMap(([mend, related]) => [
    ...Map.groupBy(related, ({ severity, cause }) => `${severity} ${cause}`)
      .values()
      .map((alike) => {
        const [{ severity, cause }] = alike as [Finding];
        const subjects = some(
          alike.map(({ subject }) => subject),
          wide ? alike.length : undefined,
        );
        return `${paint(severity, severity === "failure" ? "Failure:" : "Warning:")} ${subjects}: ${cause}`;
      }),
    `  ${paint("faint", "To mend:")} ${mend}`,
  ]);
}
