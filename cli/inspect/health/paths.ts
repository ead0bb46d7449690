/**
 * These findings come from the probes that one AERO node sends to a neighbor: a blocked port, a small MTU or a
 * wrong clock.
 */
import type { AeroLink } from "../../../api/kinds.ts";
import { FIRST_PORT, linkPorts } from "../../../api/names.ts";
import { judgeClock } from "../../../link/protocol/auth/clock.ts";
import type { NeighborView, PathView } from "../../../link/wire/inspection.ts";
import { wireGuardPort } from "../../../link/wire/wireguard-addressing.ts";
import { type AeroNode, titleOf } from "../cluster/node-directory.ts";
import { affectedNodes, type Finding } from "./findings.ts";
import { MEND } from "./resources.ts";

export interface Probed {
  readonly link: AeroLink;
  readonly from: AeroNode;
  readonly to: AeroNode;
  readonly neighbor: NeighborView;
  /** The probes have had their time, so a path that is yet to answer counts as silent. */
  readonly isOverdue?: boolean;
}

export function pathFindings({ link, from, to, neighbor, isOverdue }: Probed): Finding[] {
  const nodes = [from, to].filter(({ cluster }) => !cluster).map(({ name }) => name);
  const about = { subject: titleOf(from), nodes };
  const isDirect = [from, to].every(({ role }) => role === "client" || role === "host");
  const severity = isDirect || neighbor.state === "up" ? "warning" : "failure";
  const clock = judgeClock(neighbor.clockOffsetMs, titleOf(to));
  if (clock)
    return [
      {
        ...about,
        check: "clock",
        severity: neighbor.state === "up" ? "warning" : "failure",
        cause: clock,
        mend: MEND.clock,
      },
    ];

  const isSilent = ({ state }: PathView): boolean =>
    state === "down" || (isOverdue === true && state === "probing");
  // A silent address is no fault if another address on the same underlay answers.
  const works = ({ underlay }: PathView): boolean =>
    neighbor.paths.some((it) => it.underlay === underlay && it.state === "up");
  const silent = neighbor.paths.filter((path) => isSilent(path) && !works(path));
  const findings: Finding[] = neighbor.paths
    .filter(({ state, mtu, ceiling }) => state === "up" && mtu < ceiling)
    .map((path) => ({
      ...about,
      ...describeNarrowing(titleOf(to), path),
    }));
  if (silent.length > 0) {
    const where = silent.map(({ endpoint }) => endpoint).join(" or ");
    const effect = isDirect && neighbor.state !== "up" ? ", so their traffic goes through a Server" : "";
    const cause = `${titleOf(to)} does not answer at UDP ${where}: the port is blocked, or that end is down${effect}`;
    findings.push({ ...about, check: "ports", severity, cause, mend: openPorts(link) });
  }
  const { type = "aero" } = link.spec.encapsulation;
  if (
    isOverdue &&
    isDirect &&
    neighbor.state === "up" &&
    type !== "aero" &&
    type !== "auto" &&
    !neighbor.format
  ) {
    const cause = `${titleOf(to)} does not answer in the format ${type}, so their traffic keeps the link's own`;
    const mend = "Open that format's port or protocol between the nodes, and see that both have its secret.";
    findings.push({ ...about, check: "ports", severity: "warning", cause, mend });
  }
  return findings;
}

/** A role whose clock is off, or whose pod is down, answers no probe. This leaves out the blocked ports that its neighbors then seem to find. */
export function withoutSymptoms(findings: readonly Finding[]): Finding[] {
  const explained = affectedNodes(findings.filter(({ silences }) => silences));
  return findings.filter(
    ({ check, nodes = [] }) => check !== "ports" || !nodes.some((node) => explained.has(node)),
  );
}

/** `first` is for a link that is yet to be made. */
export function openPorts(link: AeroLink | undefined, first = link?.status?.port ?? FIRST_PORT): string {
  const { server, relay } = linkPorts(first);
  const underlays = link?.spec.encryption === "wireguard" ? (link.status?.underlays ?? [{ id: 0 }]) : [];
  const wireGuard = underlays
    .map(({ id }) => `, ${wireGuardPort(server, id)}-${wireGuardPort(relay, id)}`)
    .join("");
  return `Open UDP ${server}-${relay}${wireGuard} and TCP ${relay} between the nodes, in both directions, in their firewalls and in the network's.`;
}

export function describeNarrowing(
  to: string,
  { mtu, ceiling, reportedMtu, underlay }: Pick<PathView, "mtu" | "ceiling" | "reportedMtu" | "underlay">,
): Pick<Finding, "check" | "severity" | "cause" | "mend"> {
  const cause = reportedMtu
    ? `the path to ${to} has an MTU of ${reportedMtu}, though ${underlay} sends ${ceiling} bytes`
    : `an MTU black hole on the path to ${to}: packets of ${mtu} bytes cross ${underlay}, and those of ${ceiling} vanish with no ICMP error`;
  const mend =
    "Raise the MTU of the network between them, or lower that of the nodes' interfaces. Meanwhile Aerolink fits TCP to the path, and fragments other packets in user space.";
  return { check: "mtu", severity: "warning", cause, mend };
}
