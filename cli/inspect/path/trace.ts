/** A trace lists the hops that a packet would take in one direction. */
import type { AeroLink } from "../../../api/kinds.ts";
import { FORM_NAMES } from "../../../link/wire/encap/config.ts";
import type { Detour, Hop, NeighborView, PathView, TracedPacket } from "../../../link/wire/inspection.ts";
import { askOne, NoAnswer } from "../cluster/ask.ts";
import { findRolePods, type Installation } from "../cluster/installation.ts";
import { type AeroNode, handleOf, NodeDirectory, titleOf } from "../cluster/node-directory.ts";
import type { Finding } from "../health/findings.ts";
import { pathFindings } from "../health/paths.ts";

export interface TracedHop extends Partial<Omit<PathView, "chosen">> {
  readonly from: string;
  readonly to: string;
  readonly format: string;
  /** Under `auto` or encryption: each faster format, and why the hop does not use it. */
  readonly faster?: readonly { readonly format: string; readonly whyNot: string }[];
}

const NOT_BARE = {
  format: "bare",
  whyNot:
    "the far node has not confirmed this source: it may run an earlier version, or use another underlay",
} as const;

/** `path -o json` prints this, so its keys stay as released: `way` is the kind of path, and `legs` are its hops. */
export interface Trace {
  /** "outside": by the node's own routes. "unknown": a role that had to be asked could not be. */
  readonly way: "local" | "direct" | "relayed" | "outside" | "broken" | "unknown";
  readonly why: string;
  readonly legs: readonly TracedHop[];
  readonly findings: readonly Finding[];
}

/** A Client, its Server, a Relay, and the far Server. One more would be a loop. */
const MAX_HOPS = 5;

const DETOURS: Record<Detour["cause"], string> = {
  disabled: "the link's routeOptimization is none",
  outside: "the link sends what is not for a pod by its Relays",
  unresolved: "nobody has answered the request for a direct path",
  silent: "no probe has crossed the direct path",
};

/**
 * Follows a packet hop by hop, by asking each AERO node what it would do with it. It sends no packet, and stops at
 * the first hop that leaves this cluster.
 */
export async function tracePacket(
  installation: Installation,
  link: AeroLink,
  node: string,
  packet: TracedPacket,
): Promise<Trace> {
  const directory = new NodeDirectory(installation);
  const judge = (from: AeroNode, neighbor: NeighborView): Finding[] => {
    const to = directory.neighbor(link.metadata.name, neighbor);
    return pathFindings({ link, from, to, neighbor, isOverdue: from.role === "client" });
  };
  const legs: TracedHop[] = [];
  const findings: Finding[] = [];
  const end = (way: Trace["way"], why: string): Trace => ({ way, why, legs, findings });
  let at = directory.at(link.metadata.name, { role: "client", node });
  let [from, why]: [AeroNode | undefined, string | undefined] = [undefined, undefined];
  while (legs.length < MAX_HOPS) {
    const hop = await askHop(installation, link.metadata.name, at, { ...packet, from: from?.id });
    if (typeof hop === "string") return end("unknown", hop);
    if (hop.kind === "drop") return end("broken", `${titleOf(at)} ${explainDrop(hop.reason, packet)}`);
    if (hop.kind !== "send")
      return hop.kind === "deliver"
        ? end("local", `both are on node ${node}`)
        : end("outside", "it is on no range of the link, so the node's own routes carry it");
    if (hop.detour?.cause === "silent") findings.push(...judge(at, hop.detour.neighbor));
    why ??= hop.detour && DETOURS[hop.detour.cause];

    const to = directory.neighbor(link.metadata.name, hop.to);
    legs.push(describeHop(link, at, to, hop));
    findings.push(...judge(at, hop.to));
    if (hop.to.state === "down") return end("broken", `${titleOf(to)} does not answer ${titleOf(at)}`);
    if (to.cluster || to.role === "client" || to.role === "host") {
      if (legs.length === 1) return end("direct", "probes have crossed it");
      return end("relayed", why ?? "the link's routeOptimization is server");
    }
    [from, at] = [at, to];
  }
  return end("broken", "its Servers and Relays pass it round in a loop");
}

/** Returns what that AERO node would do with the packet, or why it could not be asked. */
async function askHop(
  installation: Installation,
  link: string,
  node: AeroNode,
  packet: TracedPacket,
): Promise<Hop | string> {
  const role = node.role === "host" ? "client" : node.role;
  const [rolePod] = findRolePods(installation, { link, role, node: [node.name] });
  if (!rolePod) return `${titleOf(node)} has no running pod to ask`;
  return askOne(installation, rolePod.pod, "trace", { link, ...packet }).catch((error: unknown) =>
    error instanceof NoAnswer ? error.message : Promise.reject(error),
  );
}

function describeHop(
  link: AeroLink,
  from: AeroNode,
  to: AeroNode,
  { to: { paths, format }, auto, isBare }: Extract<Hop, { kind: "send" }>,
): TracedHop {
  const { protocol, encapsulation, encryption } = link.spec;
  const { chosen: _, ...path } = paths.find(({ chosen }) => chosen) ?? { chosen: false };
  const wrapping = (auto?.form && FORM_NAMES[auto.form]) ?? ((format && encapsulation.type) || protocol);
  const inner = isBare ? "bare" : wrapping;
  const faster =
    isBare === false
      ? [NOT_BARE]
      : auto?.obstacles.map(({ form, why }) => ({ format: FORM_NAMES[form], whyNot: why }));
  return {
    from: handleOf(from),
    to: handleOf(to),
    ...path,
    format: encryption === "none" ? inner : `${inner} in ${encryption}`,
    ...(faster && { faster }),
  };
}

function explainDrop(reason: string, { source, destination }: TracedPacket): string {
  if (reason === "no_route") return `has no route to ${destination}`;
  if (reason === "forged_source") return `does not carry traffic from ${source}`;
  return `drops it as ${reason}`;
}
