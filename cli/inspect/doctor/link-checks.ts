/** Checks the ways between an installed link's stations, by their own probes. */
import { AERO_LEASES, type AeroLink } from "../../../api/kinds.ts";
import { linkPorts } from "../../../api/names.ts";
import { familyOf, firstHost, formatAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { askOne, fromEach, type NoAnswer } from "../cluster/ask.ts";
import { findPosts, type Installation, type Post } from "../cluster/installation.ts";
import { type Report, Stations, titleOf } from "../cluster/node-names.ts";
import type { Finding } from "../health/findings.ts";
import { openPorts, pathFindings } from "../health/path-health.ts";

export async function linkFindings(
  installation: Installation,
  nodes: readonly string[],
  onSilence: (error: NoAnswer, post: Post) => void,
): Promise<Finding[]> {
  const stations = new Stations(installation);
  const findings: Finding[] = [];
  for (const link of installation.links)
    findings.push(...(await directFindings(installation, stations, link, nodes)));
  const posts = findPosts(installation).filter(({ role, node }) => role !== "client" || nodes.includes(node));
  for (const report of await stations.report(posts, { recheck: true }, onSilence)) {
    const link = installation.links.find(({ metadata }) => metadata.name === report.view.link);
    if (link) findings.push(...memberFindings(stations, link, report), ...sessionFindings(link, report));
  }
  return findings;
}

/** Each node looks for a direct path to the next, from its own address on the link. */
async function directFindings(
  installation: Installation,
  stations: Stations,
  link: AeroLink,
  nodes: readonly string[],
): Promise<Finding[]> {
  const { name } = link.metadata;
  if (link.spec.routeOptimization !== "direct") return [];
  const members = new Set(
    installation.clients.filter(({ spec }) => spec.link === name).map(({ spec }) => spec.node),
  );
  const agents = findPosts(installation, { role: "client" }).filter(({ node }) => members.has(node));
  const chosen = agents.filter(({ node }) => nodes.includes(node));
  // One node alone needs another to try.
  const ring =
    chosen.length === 1 ? [...chosen, ...agents.filter((it) => !chosen.includes(it)).slice(0, 1)] : chosen;
  const ends = await fromEach(ring, async (agent) => {
    const leases = await installation.api.list(AERO_LEASES, {
      fieldSelector: `spec.link=${name},spec.client=${agent.node}`,
    });
    const addresses = leases
      .filter(({ spec }) => !spec.pod && !spec.claim)
      .map(({ spec }) => firstHost(parsePrefix(spec.prefix)));
    return addresses.length > 0 ? [{ agent, addresses }] : [];
  });
  const pairs =
    ends.length > 1
      ? ends.map((near, index) => [near, ends[(index + 1) % ends.length] ?? near] as const)
      : [];
  return fromEach(
    pairs,
    async ([near, far]) => {
      const [source] = near.addresses;
      const destination = far.addresses.find(
        (it) => source !== undefined && familyOf(it) === familyOf(source),
      );
      if (source === undefined || destination === undefined) return [];
      const question = { link: name, source: formatAddress(source), destination: formatAddress(destination) };
      const hop = await askOne(installation, near.agent.pod, "trace", question);
      const [from, to] = [stations.at(name, near.agent), stations.at(name, far.agent)];
      if (hop.kind === "send" && hop.detour?.cause !== "unresolved") {
        const neighbor = hop.detour?.cause === "silent" ? hop.detour.neighbor : hop.to;
        return pathFindings({ link, from, to, neighbor, isOverdue: true });
      }
      const cause = `${titleOf(to)} cannot be reached through the Servers and Relays of link ${name}`;
      const about = { subject: titleOf(from), nodes: [from.name, to.name] };
      return [{ ...about, severity: "failure", check: "ports", cause, mend: openPorts(link) } as const];
    },
    // The same pod is asked again, and its silence counted then.
    () => {},
  );
}

/** What a Server or Relay knows of its Clients is up to ten seconds old, and the Clients say the same. */
function memberFindings(stations: Stations, link: AeroLink, { station: from, view }: Report): Finding[] {
  return view.neighbors.flatMap((neighbor) => {
    const to = stations.neighbor(view.link, neighbor);
    return to.role === "server" || to.role === "relay" ? pathFindings({ link, from, to, neighbor }) : [];
  });
}

function sessionFindings(link: AeroLink, { station, view: { sessions } }: Report): Finding[] {
  const { servers = [], port = 0 } = link.status ?? {};
  return servers
    .filter(({ id }) => sessions && !sessions.includes(id))
    .map(({ node }) => ({
      severity: "failure",
      check: "ports",
      subject: titleOf(station),
      nodes: [station.name, node],
      cause: `the Server on ${node} has no BGP session with it at TCP port ${linkPorts(port).relay}`,
      mend: openPorts(link),
    }));
}
