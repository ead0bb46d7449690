/** This file computes the status of AeroTunnels: which may run, and whether each works at every Relay. */

import type { AeroLink, AeroTunnel } from "../../api/kinds.ts";
import { MAX_TUNNELS_PER_LINK } from "../../api/limits.ts";
import { byAge } from "../../api/object.ts";
import type { TunnelReport } from "../../api/resources/aero-tunnel.ts";
import { nextCondition, READY, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import { parseEndAddress, routesOf, tunnelEncapsulation } from "../../kube/settings/tunnels.ts";
import { listenersOf, portOf } from "../../link/encap/table.ts";
import type { ListenerKey } from "../../link/wire/encap/config.ts";
import {
  formatPrefix,
  overlaps,
  type Prefix,
  parseAddress,
  parsePrefix,
  prefixOf,
} from "../../link/wire/ip/address.ts";
import { describeClaim, encapsulationClaim, findHolder, ownClaims } from "../links/ports/port-claims.ts";
import type { Reserved } from "../prefixes/acceptance.ts";
import { missingLink } from "../reconcile/status.ts";

export type TunnelStatus = Omit<NonNullable<AeroTunnel["status"]>, "relays">;

export interface TunnelInputs {
  readonly reserved: readonly Reserved[];
  readonly links: readonly AeroLink[];
  /** The Relays' reports that have not expired, by node. */
  reports(tunnel: AeroTunnel): ReadonlyMap<string, TunnelReport>;
}

/** Of two tunnels that collide, the older runs. */
export function planTunnels(
  tunnels: readonly AeroTunnel[],
  inputs: TunnelInputs,
): Map<AeroTunnel, TunnelStatus> {
  const running: AeroTunnel[] = [];
  const plan = (tunnel: AeroTunnel): TunnelStatus => {
    const link = inputs.links.find(({ metadata }) => metadata.name === tunnel.spec.link);
    const others = running.filter(({ spec }) => spec.link === tunnel.spec.link);
    const refusal = link
      ? (findOverlap(tunnel, inputs.reserved) ?? findRival(tunnel, others, inputs.links))
      : missingLink(tunnel.spec.link);
    if (!refusal) running.push(tunnel);
    return {
      observedGeneration: tunnel.metadata.generation,
      acceptedPrefixes: refusal ? undefined : routesOf(tunnel.spec).map(formatPrefix),
      conditions: [nextCondition(tunnel, READY, refusal ?? judge(link, inputs.reports(tunnel)))],
    };
  };
  return new Map(tunnels.toSorted(byAge).map((tunnel) => [tunnel, plan(tunnel)]));
}

/** For the link's status. Returns undefined if no tunnel runs. */
export function tunnelPortsOf(link: AeroLink, tunnels: readonly AeroTunnel[]): ListenerKey[] | undefined {
  const listeners = tunnels
    .filter(({ spec, status }) => spec.link === link.metadata.name && status?.acceptedPrefixes)
    .flatMap(({ spec }) => listenersOf(tunnelEncapsulation(spec)));
  return listeners.length > 0 ? [...new Set(listeners)].sort() : undefined;
}

/** An end's subnet counts too, since the Relay's node routes it into the tunnel. */
function findOverlap({ spec }: AeroTunnel, reserved: readonly Reserved[]): Verdict | undefined {
  const ends = (spec.ends ?? []).flatMap(({ addresses }) => addresses.map(parseEndAddress));
  const subnets = ends.map(({ address, length }) => prefixOf(address, length));
  for (const prefix of [...routesOf(spec), ...subnets]) {
    const hit = reserved.find((other) => overlaps(other.prefix, prefix));
    if (hit) return unmet(hit.reason, `${formatPrefix(prefix)} overlaps ${hit.description}`);
  }
  const loop = subnets.find((subnet) => overlaps(subnet, remoteOf(spec)));
  return (
    loop &&
    unmet("OverlapsRemote", `${formatPrefix(loop)} holds the far end, so the tunnel would run inside itself`)
  );
}

function findRival(
  { spec }: AeroTunnel,
  others: readonly AeroTunnel[],
  links: readonly AeroLink[],
): Verdict | undefined {
  if (others.length >= MAX_TUNNELS_PER_LINK)
    return unmet(
      "TooManyTunnels",
      `AeroLink "${spec.link}" already has ${MAX_TUNNELS_PER_LINK} tunnels, the limit`,
    );
  const encapsulation = tunnelEncapsulation(spec);
  const [listeners, port = 0] = [listenersOf(encapsulation), portOf(encapsulation)];
  const held = links.flatMap((link) => [
    ...ownClaims(link),
    ...(link.metadata.name === spec.link ? encapsulationClaim(link) : []),
  ]);
  const holder = findHolder([{ first: port, count: 1, protocol: "udp" }], held);
  if (holder) return unmet("PortClash", `UDP port ${port} clashes with ${describeClaim(holder)}`);
  const rival = others.find(
    ({ spec: other }) =>
      !other.hosts === !spec.hosts &&
      overlaps(remoteOf(other), remoteOf(spec)) &&
      listenersOf(tunnelEncapsulation(other)).some((listener) => listeners.includes(listener)),
  );
  return (
    rival &&
    unmet(
      "SameFarEnd",
      `AeroTunnel "${rival.metadata.name}" already takes ${listeners.join(" and ")} from ${spec.remote}`,
    )
  );
}

/** Pods' traffic may leave by any Relay, so the tunnel must work at every one. */
function judge(link: AeroLink | undefined, reports: ReadonlyMap<string, TunnelReport>): Verdict {
  const nodes = (link?.status?.relays ?? []).map(({ node }) => node).sort();
  const silent = nodes.find((node) => !reports.has(node));
  if (silent || nodes.length === 0)
    return unmet(
      "NoRelay",
      silent ? `The Relay on ${silent} has not reported on it` : "The link has no Relay",
    );
  const node = nodes.find((each) => !reports.get(each)?.ok);
  const { reason = "", message = "" } = reports.get(node ?? nodes[0] ?? "") ?? {};
  return node
    ? unmet(reason, `${message} (says the Relay on ${node})`)
    : { ok: true, reason, message: `${message}, at the Relays on ${nodes.join(", ")}` };
}

function remoteOf({ remote, hosts }: AeroTunnel["spec"]): Prefix {
  return hosts ? parsePrefix(remote) : { address: parseAddress(remote), length: 128 };
}
