/** These functions read the peers' reports on a claim, and publish this cluster's own. The Relays carry them. */
import { AERO_DOCUMENTS, type AeroClaim } from "../../api/kinds.ts";
import { CLAIMS_TOPIC, type ReportContent, reportKey, reportOf } from "../../kube/resources/claim-reports.ts";
import { documentName } from "../../kube/resources/peering.ts";
import { type Context, ownershipOf } from "../reconcile/context.ts";
import type { RoamingInputs } from "./roaming.ts";

/** Returns undefined until the claim's link has its identity. */
export function roamingInputsOf(
  { cluster }: Context,
  { metadata, spec: { link } }: AeroClaim,
): RoamingInputs | undefined {
  const identity = cluster.links.get(link)?.status?.identity;
  if (!identity) return undefined;
  const documents = cluster.documentsByClaim.get(reportKey(metadata));
  return {
    identity,
    peers: [...cluster.peers.values()].filter(({ spec }) => spec.link === link),
    reports: documents
      .filter(({ spec }) => spec.origin && spec.link === link)
      .flatMap((it) => reportOf(it) ?? []),
    now: Date.now(),
  };
}

export async function publishReport(
  context: Context,
  claim: AeroClaim,
  report: ReportContent | undefined,
): Promise<void> {
  const { api, cluster } = context;
  const link = cluster.links.get(claim.spec.link);
  const key = reportKey(claim.metadata);
  const name = report && link && documentName(link.metadata.name, CLAIMS_TOPIC, key);
  await deleteOwn(context, key, name);
  if (!name) return;
  const content = JSON.stringify(report);
  const known = cluster.documents.get(name);
  if (known?.spec.content === content) return;
  const spec = { link: link.metadata.name, topic: CLAIMS_TOPIC, key, content };
  if (known) await api.patch(AERO_DOCUMENTS, name, { spec });
  else await api.create(AERO_DOCUMENTS, { metadata: { name, ...ownershipOf(context, link) }, spec });
}

/** `claim` is its `NAMESPACE/NAME`. */
export function withdrawReports(context: Context, claim: string): Promise<void> {
  return deleteOwn(context, reportKey({ name: claim }));
}

async function deleteOwn({ api, cluster }: Context, key: string, except?: string): Promise<void> {
  for (const { metadata, spec } of cluster.documentsByClaim.get(key)) {
    if (!spec.origin && metadata.name !== except)
      await api.delete(AERO_DOCUMENTS, metadata.name, { uid: metadata.uid });
  }
}
