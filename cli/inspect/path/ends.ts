/** An end is the source or the destination that the user has named, with its node and its addresses. */

import { isIP } from "node:net";
import { AERO_LEASES, type AeroLease, EVENTS, type Pod } from "../../../api/kinds.ts";
import { ANNOTATIONS, DEFAULT_LINK } from "../../../api/names.ts";
import { keyOf } from "../../../api/object.ts";
import { isReserved } from "../../../kube/resources/reserve.ts";
import { hostNameOf } from "../../../kube/settings/hosts.ts";
import { type Address, firstHost, parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { holderOf, leaseCovering, leasesOfPod, rangeOf } from "../cluster/holders.ts";
import type { Installation } from "../cluster/installation.ts";
import { findPod } from "../cluster/pod-names.ts";
import type { Finding } from "../health/findings.ts";
import { sandboxError } from "../health/kubelets.ts";
import { poolFindings } from "../health/resources.ts";

export interface End {
  readonly name: string;
  /** Set if it is on a node of this cluster. */
  readonly node?: string;
  /** Whether policies can select it. */
  readonly isPod: boolean;
  /** Best first. With no link, it is an address that nobody in this cluster has a lease for. */
  readonly places: readonly Place[];
  /** Why it has no place. */
  readonly findings: readonly Finding[];
}

export interface Place {
  readonly address: Address;
  readonly link?: string;
}

export async function findEnd(installation: Installation, text: string): Promise<End> {
  return isIP(text) ? atAddress(installation, text) : atPod(installation, await findPod(installation, text));
}

async function atAddress(installation: Installation, text: string): Promise<End> {
  const address = parseAddress(text);
  const own = rangeOf(installation, "prefixes", address);
  const range = own ?? rangeOf(installation, "peerPrefixes", address);
  const lease = range && (await leaseCovering(installation.api, address, range))?.spec;
  // A prefix that a claim borrows from a peer is here only while a pod holds it.
  if (!lease || isReserved(lease) || !(own || lease.pod))
    return { name: text, isPod: false, places: [{ address }], findings: [] };
  const node = hostNameOf(lease.client) ? undefined : lease.client || undefined;
  const places = [{ address, link: lease.link }];
  return { name: holderOf(lease), node, isPod: lease.pod !== undefined, places, findings: [] };
}

async function atPod(installation: Installation, pod: Pod): Promise<End> {
  const { api } = installation;
  const [name, node, isPod] = [keyOf(pod.metadata), pod.spec?.nodeName, !pod.spec?.hostNetwork];
  // A pod in the host's network sends to pods from its node's own address on the link.
  const leases = isPod
    ? await leasesOfPod(api, pod.metadata)
    : (await api.list(AERO_LEASES, { fieldSelector: `spec.client=${node}` })).filter(
        ({ spec }) => !spec.pod && !spec.claim,
      );
  const places = placesOf(leases, pod);
  return {
    name,
    node,
    isPod,
    places,
    findings: places.length > 0 ? [] : await whyUnattached(installation, pod),
  };
}

/** The addresses that Kubernetes lists come first, in its order. */
function placesOf(leases: readonly AeroLease[], { status }: Pod): Place[] {
  const listed = (status?.podIPs ?? []).map(({ ip }) => parseAddress(ip));
  const rank = ({ address }: Place): number =>
    listed.includes(address) ? listed.indexOf(address) : listed.length;
  return leases
    .map(({ spec: { prefix, link } }) => ({ address: firstHost(parsePrefix(prefix)), link }))
    .sort((a, b) => rank(a) - rank(b));
}

async function whyUnattached({ api, prefixes }: Installation, pod: Pod): Promise<Finding[]> {
  const { metadata, spec, status } = pod;
  const finding = (cause: string, mend: string): Finding => ({
    severity: "failure",
    check: "install",
    subject: `pod ${keyOf(metadata)}`,
    cause,
    mend,
  });
  const describe = `See \`kubectl -n ${metadata.namespace} describe pod ${metadata.name}\`.`;
  if (!spec?.nodeName) return [finding("it has not been scheduled", describe)];
  if (status?.phase === "Succeeded" || status?.phase === "Failed") return [finding("it has ended", describe)];
  if (spec.hostNetwork)
    return [finding(`its node ${spec.nodeName} is on no link`, "See each AeroLink's nodeSelector.")];
  if (status?.podIP) {
    const cause = `its address ${status.podIP} is not from Aerolink: another network attached it`;
    return [
      {
        ...finding(cause, "Recreate the pod, once Aerolink's CNI configuration is its node's first."),
        check: "cni",
      },
    ];
  }
  const fieldSelector = `involvedObject.uid=${metadata.uid},reason=FailedCreatePodSandBox`;
  const [event] = (await api.list(EVENTS, { namespace: metadata.namespace, fieldSelector })).sort((a, b) =>
    (b.lastTimestamp ?? "").localeCompare(a.lastTimestamp ?? ""),
  );
  const why = event?.message && sandboxError(event.message);
  const link = metadata.annotations?.[ANNOTATIONS.link] ?? DEFAULT_LINK;
  const pools = prefixes.filter((it) => it.spec.link === link).flatMap(poolFindings);
  return [finding(`it has no address yet${why ? `: ${why}` : ""}`, describe), ...pools];
}
