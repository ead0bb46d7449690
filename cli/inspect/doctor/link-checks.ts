/** After an install, the doctor checks the paths between a link's Clients, Servers and Relays by their own probes. */
import { AERO_LEASES, type AeroLink } from "../../../api/kinds.ts";
import { linkPorts } from "../../../api/names.ts";
import { familyOf, firstHost, formatAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { askOne, fromEach, type NoAnswer } from "../cluster/ask.ts";
import { findRolePods, type Installation, type RolePod } from "../cluster/installation.ts";
import { NodeDirectory, type Report, titleOf } from "../cluster/node-directory.ts";
import type { Finding } from "../health/findings.ts";
import { openPorts, pathFindings } from "../health/paths.ts";

export async function linkFindings(
  installation: Installation,
  nodes: readonly string[],
  onSilence: (error: NoAnswer, rolePod: RolePod) => void,
): Promise<Finding[]> {
  const directory = new NodeDirectory(installation);
  const findings: Finding[] = [];
  for (const link of installation.links)
    findings.push(...(await directFindings(installation, directory, link, nodes)));
  const rolePods = findRolePods(installation).filter(
    ({ role, node }) => role !== "client" || nodes.includes(node),
  );
  for (const report of await directory.report(rolePods, { recheck: true }, onSilence)) {
    const link = installation.links.find(({ metadata }) => metadata.name === report.view.link);
    if (link) findings.push(...infraFindings(directory, link, report), ...sessionFindings(link, report));
  }
  return findings;
}

/** Each node looks for a direct path to the next, from its own address on the link. */
async function directFindings(
  installation: Installation,
  directory: NodeDirectory,
  link: AeroLink,
  nodes: readonly string[],
): Promise<Finding[]> {
  const { name } = link.metadata;
  if (link.spec.routeOptimization !== "direct") return [];
  const joined = new Set(
    installation.clients.filter(({ spec }) => spec.link === name).map(({ spec }) => spec.node),
  );
  const agents = findRolePods(installation, { role: "client" }).filter(({ node }) => joined.has(node));
  const chosen = agents.filter(({ node }) => nodes.includes(node));
  // One node alone needs another to try.
  const ring =
    chosen.length === 1 ? [...chosen, ...agents.filter((it) => !chosen.includes(it)).slice(0, 1)] : chosen;
  if (ring.length < 2) return [];
  // One list for all nodes, since the API server reads through every lease for each.
  const leases = await installation.api.list(AERO_LEASES, {
    fieldSelector: `spec.link=${name},spec.pod.namespace=`,
  });
  const ends = ring.flatMap((agent) => {
    const addresses = leases
      .filter(({ spec }) => spec.client === agent.node && !spec.pod && !spec.claim)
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
      const [from, to] = [directory.at(name, near.agent), directory.at(name, far.agent)];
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
function infraFindings(directory: NodeDirectory, link: AeroLink, { node: from, view }: Report): Finding[] {
  return view.neighbors.flatMap((neighbor) => {
    const to = directory.neighbor(view.link, neighbor);
    return to.role === "server" || to.role === "relay" ? pathFindings({ link, from, to, neighbor }) : [];
  });
}

function sessionFindings(link: AeroLink, { node: relay, view: { sessions } }: Report): Finding[] {
  const { servers = [], port = 0 } = link.status ?? {};
  return servers
    .filter(({ id }) => sessions && !sessions.includes(id))
    .map(({ node }) => ({
      severity: "failure",
      check: "ports",
      subject: titleOf(relay),
      nodes: [relay.name, node],
      cause: `the Server on ${node} has no BGP session with it at TCP port ${linkPorts(port).relay}`,
      mend: openPorts(link),
    }));
}
