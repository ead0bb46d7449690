/** The report of `aeroctl path` joins a trace of each direction, the policies' verdict and the faults of the nodes. */
import type { AeroLink } from "../../../api/kinds.ts";
import { SERVICE_CIDRS } from "../../../api/kinds.ts";
import { routesOf } from "../../../kube/settings/tunnels.ts";
import {
  type Address,
  contains,
  type Family,
  familyOf,
  formatAddress,
  parsePrefix,
} from "../../../link/wire/ip/address.ts";
import { askOne, fromEach } from "../cluster/ask.ts";
import { findRolePods, type Installation, linkNamed } from "../cluster/installation.ts";
import { distinct, type Finding, hasFailure } from "../health/findings.ts";
import { withoutSymptoms } from "../health/paths.ts";
import { peerFindings, resourceFindings, tunnelFindings } from "../health/resources.ts";
import type { End, Place } from "./ends.ts";
import { judgePolicies, type PolicyReport, type PolicySide, policyFindings, type Service } from "./policy.ts";
import { type Trace, tracePacket } from "./trace.ts";

export interface Question {
  readonly from: End;
  readonly to: End;
  readonly family?: Family;
  readonly link?: string;
  readonly service?: Service;
  readonly dscp?: number;
}

export interface Direction extends Omit<Trace, "findings"> {
  readonly from: { readonly name: string; readonly address: string; readonly node?: string };
  readonly to: Direction["from"];
  /** The least of the hops' outer MTUs, and the sum of their round trips. */
  readonly mtu?: number;
  readonly roundTripMs?: number;
  /** For connections that are opened in this direction. Their replies always pass. */
  readonly policy: PolicyReport;
}

export interface PathReport {
  /** Whether the first end can open a connection to the second, as far as this cluster can tell. */
  readonly ok: boolean;
  readonly link?: string;
  readonly forward?: Direction;
  /** Unset if the second end is not on a node of this cluster. */
  readonly reverse?: Direction;
  readonly findings: readonly Finding[];
}

type Side = End & Place;

export async function explainPath(installation: Installation, question: Question): Promise<PathReport> {
  const { from, to, service, dscp } = question;
  const ofNodes = (...nodes: (string | undefined)[]): Finding[] =>
    resourceFindings(installation).filter(
      (it) => it.check !== "proxy" && it.nodes?.some((node) => nodes.includes(node)),
    );
  const unplaced = [from, to].filter(({ places }) => places.length === 0);
  if (unplaced.length > 0)
    return {
      ok: false,
      findings: distinct(unplaced.flatMap(({ findings, node }) => [...findings, ...ofNodes(node)])),
    };
  const sides = pair(question);
  if ("cause" in sides) return { ok: false, findings: [sides] };

  const [near, far] = sides;
  const link = linkNamed(installation, near.link ?? "");
  const beyond = far.link ? [] : await whatLiesAt(installation, link, far.address);

  const follow = async (
    source: Side,
    target: Side,
    asked?: Service,
  ): Promise<[Direction, readonly Finding[]]> => {
    const packet = {
      source: formatAddress(source.address),
      destination: formatAddress(target.address),
      dscp,
    };
    const [{ findings, ...trace }, policies] = await Promise.all([
      tracePacket(installation, link, source.node ?? "", packet),
      askPolicies(installation, source, target),
    ]);
    const ends = { from: describeSide(source), to: describeSide(target) };
    return [{ ...ends, ...trace, ...totalsOf(trace), policy: judgePolicies(policies, asked) }, findings];
  };
  const [[forward, onForward], [reverse, onReverse = []] = []] = await Promise.all([
    follow(near, far, service),
    far.node ? follow(far, near) : undefined,
  ]);

  const isBroken = [forward, reverse].some((it) => it?.way === "broken" || it?.way === "unknown");
  const isLost = isBroken || (forward.way !== "direct" && hasFailure(beyond));
  // What is wrong with a node or a peer need not touch a path that is up.
  const causes = withoutSymptoms([
    ...ofNodes(near.node, far.node),
    ...beyond,
    ...onForward,
    ...onReverse,
  ]).map((it): Finding => (isLost ? it : { ...it, severity: "warning" }));
  const unexplained = isBroken && !hasFailure(causes) ? [forward, reverse].flatMap(breakOf) : [];
  const findings = distinct([
    ...policyFindings(forward.policy, `${near.name} to ${far.name}`),
    ...causes,
    ...unexplained,
  ]);
  return { ok: !hasFailure(findings), link: link.metadata.name, forward, reverse, findings };
}

/** The first addresses of the two that are of one link and one family, or why there are none. */
function pair({ from, to, family, link }: Question): [Side, Side] | Finding {
  if (!from.node)
    throw new Error(`${from.name} is on no node of this cluster, so no path can be followed from it`);
  const sources = from.places.filter(
    (it) => (link ?? it.link) === it.link && (family ?? familyOf(it.address)) === familyOf(it.address),
  );
  if (sources.length === 0)
    throw new Error(
      `${from.name} has no ${family ? `IPv${family} ` : ""}address${link ? ` on link ${link}` : ""}`,
    );
  for (const source of sources) {
    const target = to.places.find(
      (it) => (it.link ?? source.link) === source.link && familyOf(it.address) === familyOf(source.address),
    );
    if (target)
      return [
        { ...from, ...source },
        { ...to, ...target },
      ];
  }
  const about = { severity: "failure", check: "route", subject: `${from.name} to ${to.name}` } as const;
  const linksOf = (places: readonly Place[]): string =>
    [...new Set(places.map((it) => it.link))].join(" and ");
  if (to.places.some((it) => !it.link || sources.some((source) => source.link === it.link)))
    return {
      ...about,
      cause: "they have no addresses of the same family",
      mend: "Give the link an AeroPrefix of each family.",
    };
  const cause = `the one is on link ${linksOf(sources)} and the other on link ${linksOf(to.places)}, and links are isolated from each other`;
  return { ...about, cause, mend: "Put both on one link, with the annotation aerolink.dev/link." };
}

function askPolicies(installation: Installation, source: Side, target: Side): Promise<PolicySide[]> {
  // A pod reaches itself, and a node its own pods, whatever the policies say.
  if (source.name === target.name || (!source.isPod && source.node === target.node))
    return Promise.resolve([]);
  const flow = { source: formatAddress(source.address), destination: formatAddress(target.address) };
  const guarded = (
    [
      ["egress", source],
      ["ingress", target],
    ] as const
  ).filter(([, side]) => side.isPod && side.node);
  return fromEach(guarded, async ([direction, { node = "", name }]) => {
    const [agent] = findRolePods(installation, { role: "client", node: [node] });
    if (!agent) return [];
    return [
      { direction, pod: name, ...(await askOne(installation, agent.pod, "policy", { direction, ...flow })) },
    ];
  });
}

/** For an address that no lease covers. */
async function whatLiesAt(
  { api, peers, tunnels }: Installation,
  link: AeroLink,
  address: Address,
): Promise<Finding[]> {
  const covers = (ranges: readonly string[] = []): boolean =>
    ranges.some((it) => contains(parsePrefix(it), address));
  const about = { check: "route", subject: formatAddress(address) } as const;
  const peer = peers.find(
    ({ spec, status }) =>
      spec.link === link.metadata.name && covers(spec.acceptPrefixes ?? status?.acceptedPrefixes),
  );
  if (peer) return peerFindings(peer);
  const tunnel = tunnels.find(
    ({ spec }) => spec.link === link.metadata.name && routesOf(spec).some((it) => contains(it, address)),
  );
  if (tunnel) return tunnelFindings(tunnel);
  if (covers(link.status?.prefixes))
    return [
      {
        ...about,
        severity: "failure",
        cause: "no pod, node or host holds that address",
        mend: "See `aeroctl leases -A`.",
      },
    ];
  const services = await api.list(SERVICE_CIDRS).catch(() => []);
  if (!services.some(({ spec }) => covers(spec?.cidrs))) return [];
  // Its policies and its path are those of whichever pod kube-proxy picks.
  throw new Error(
    `${about.subject} is a Service's address; name one of the pods that \`kubectl get endpointslices\` lists`,
  );
}

function breakOf(direction: Direction | undefined): Finding[] {
  if (direction?.way !== "broken" && direction?.way !== "unknown") return [];
  const subject = `${direction.from.name} to ${direction.to.name}`;
  return [
    {
      severity: "failure",
      check: "route",
      subject,
      cause: direction.why,
      mend: "See `aeroctl doctor`, and `aeroctl routes --address`.",
    },
  ];
}

function describeSide({ name, address, node }: Side): Direction["from"] {
  return { name, address: formatAddress(address), node };
}

function totalsOf({ legs }: Pick<Trace, "legs">): Pick<Direction, "mtu" | "roundTripMs"> {
  if (legs.length === 0 || legs.some(({ state }) => state !== "up")) return {};
  const total = legs.reduce((sum, { roundTripMs = 0 }) => sum + roundTripMs, 0);
  return { mtu: Math.min(...legs.map(({ mtu = 0 }) => mtu)), roundTripMs: Math.round(total * 100) / 100 };
}
