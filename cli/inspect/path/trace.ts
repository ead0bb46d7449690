/** Follows a packet from station to station, by asking each what it would do with it. */
import type { AeroLink } from "../../../api/kinds.ts";
import type { Detour, Hop, NeighborView, PathView, TracedPacket } from "../../../link/wire/inspection.ts";
import { askOne, NoAnswer } from "../cluster/ask.ts";
import { findPosts, type Installation } from "../cluster/installation.ts";
import { handleOf, type Station, type Stations, titleOf } from "../cluster/node-names.ts";
import type { Finding } from "../health/findings.ts";
import { pathFindings } from "../health/path-health.ts";

export interface Leg extends Partial<Omit<PathView, "chosen">> {
  readonly from: string;
  readonly to: string;
  readonly format: string;
}

export interface Trace {
  /** "outside": by the node's own routes. "unknown": a station that had to be asked could not be. */
  readonly way: "local" | "direct" | "relayed" | "outside" | "broken" | "unknown";
  readonly why: string;
  readonly legs: readonly Leg[];
  readonly findings: readonly Finding[];
}

/** A Client, its Server, a Relay, and the far Server. One more would be a loop. */
const MAX_LEGS = 5;

const DETOURS: Record<Detour["cause"], string> = {
  disabled: "the link's routeOptimization is none",
  outside: "the link sends what is not for a pod by its Relays",
  unresolved: "nobody has answered the request for a direct path",
  silent: "no probe has crossed the direct path",
};

export class Tracer {
  readonly #installation: Installation;
  readonly #stations: Stations;
  readonly #link: AeroLink;

  constructor(installation: Installation, stations: Stations, link: AeroLink) {
    this.#installation = installation;
    this.#stations = stations;
    this.#link = link;
  }

  /** As far as this cluster's stations go. */
  async trace(node: string, journey: TracedPacket): Promise<Trace> {
    const link = this.#link;
    const legs: Leg[] = [];
    const findings: Finding[] = [];
    const end = (way: Trace["way"], why: string): Trace => ({ way, why, legs, findings });
    let at = this.#stations.at(link.metadata.name, { role: "client", node });
    let [from, why]: [Station | undefined, string | undefined] = [undefined, undefined];
    while (legs.length < MAX_LEGS) {
      const hop = await this.#ask(at, { ...journey, from: from?.id });
      if (typeof hop === "string") return end("unknown", hop);
      if (hop.kind === "drop") return end("broken", `${titleOf(at)} ${explainDrop(hop.reason, journey)}`);
      if (hop.kind !== "send")
        return hop.kind === "deliver"
          ? end("local", `both are on node ${node}`)
          : end("outside", "it is on no range of the link, so the node's own routes carry it");
      if (hop.detour?.cause === "silent") findings.push(...this.#judge(at, hop.detour.neighbor));
      why ??= hop.detour && DETOURS[hop.detour.cause];

      const to = this.#stations.neighbor(link.metadata.name, hop.to);
      legs.push(this.#legOf(at, to, hop.to));
      findings.push(...this.#judge(at, hop.to));
      if (hop.to.state === "down") return end("broken", `${titleOf(to)} does not answer ${titleOf(at)}`);
      if (to.cluster || to.role === "client" || to.role === "host") {
        if (legs.length === 1) return end("direct", "probes have crossed it");
        return end("relayed", why ?? "the link's routeOptimization is server");
      }
      [from, at] = [at, to];
    }
    return end("broken", "its stations pass it round in a loop");
  }

  /** Or why that station could not be asked. */
  async #ask(station: Station, journey: TracedPacket): Promise<Hop | string> {
    const link = this.#link.metadata.name;
    const role = station.role === "host" ? "client" : station.role;
    const [post] = findPosts(this.#installation, { link, role, node: [station.name] });
    if (!post) return `${titleOf(station)} has no running pod to ask`;
    return askOne(this.#installation, post.pod, "trace", { link, ...journey }).catch((error: unknown) =>
      error instanceof NoAnswer ? error.message : Promise.reject(error),
    );
  }

  #judge(from: Station, neighbor: NeighborView): Finding[] {
    const to = this.#stations.neighbor(this.#link.metadata.name, neighbor);
    return pathFindings({ link: this.#link, from, to, neighbor, isOverdue: from.role === "client" });
  }

  #legOf(from: Station, to: Station, { paths, format }: NeighborView): Leg {
    const { protocol, encapsulation, encryption } = this.#link.spec;
    const { chosen: _, ...path } = paths.find(({ chosen }) => chosen) ?? { chosen: false };
    const inner = format ? encapsulation.type : protocol;
    return {
      from: handleOf(from),
      to: handleOf(to),
      ...path,
      format: encryption === "none" ? inner : `${inner} in ${encryption}`,
    };
  }
}

function explainDrop(reason: string, { source, destination }: TracedPacket): string {
  if (reason === "no_route") return `has no route to ${destination}`;
  if (reason === "forged_source") return `does not carry traffic from ${source}`;
  return `drops it as ${reason}`;
}
