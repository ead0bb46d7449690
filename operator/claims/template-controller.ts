/**
 * This controller creates an AeroClaim for each pod that names a claim template, so a StatefulSet gets one per
 * replica.
 */

import { AERO_CLAIMS, type AeroClaim, PODS, type Pod } from "../../api/kinds.ts";
import { ANNOTATIONS, DEFAULT_LINK, LABELS } from "../../api/names.ts";
import { type Draft, isTerminating, keyOf } from "../../api/object.ts";
import { isAlreadyExists } from "../../kube/client/errors.ts";
import { claimNameOf } from "../../kube/resources/claims.ts";
import type { Controller } from "../../process/controller.ts";
import { messageOf } from "../../process/errors.ts";
import type { Context } from "../reconcile/context.ts";
import { OPERATOR } from "../reconcile/ownership.ts";

export function claimTemplateController(context: Context): Controller {
  const controller = context.newController({
    name: "claim-template",
    concurrency: 4,
    reconcile: (key) => reconcile(context, key),
  });
  const { cluster } = context;
  const review = (pod: Pod): void => {
    if (missingClaim(context, pod)) controller.wake(keyOf(pod.metadata));
  };
  cluster.pods.onChange(({ object }) => review(object));
  cluster.claims.onChange(({ type, object }) => {
    if (type !== "deleted" || object.metadata.labels?.[LABELS.managedBy] !== OPERATOR) return;
    for (const pod of cluster.pods.values()) review(pod);
  });
  return controller;
}

/** The name of the pod's claim, if it comes from a template and is not there. */
function missingClaim({ cluster }: Context, { metadata }: Pod): string | undefined {
  const { name, namespace, annotations = {} } = metadata;
  const claim = ANNOTATIONS.claim in annotations ? undefined : claimNameOf(name, annotations);
  return claim && !cluster.claims.get({ namespace, name: claim }) ? claim : undefined;
}

async function reconcile(context: Context, key: string): Promise<void> {
  const { api, cluster, events } = context;
  const cached = cluster.pods.get(key);
  // The cache has neither the pod's owners nor its deletion.
  const pod = cached && missingClaim(context, cached) ? await api.get(PODS, cached.metadata) : undefined;
  const name = pod && !isTerminating(pod) && missingClaim(context, pod);
  if (!pod || !name) return;
  try {
    await api.create(AERO_CLAIMS, claimFor(pod, name));
  } catch (error) {
    if (isAlreadyExists(error)) return;
    const message = `Cannot make AeroClaim ${name} from annotation ${ANNOTATIONS.claimTemplate}: ${messageOf(error)}`;
    events.record(PODS, pod.metadata, { type: "Warning", reason: "ClaimNotCreated", message });
    throw error;
  }
}

function claimFor({ metadata }: Pod, name: string): Draft<AeroClaim> {
  const { namespace, annotations = {}, ownerReferences = [] } = metadata;
  // Only a StatefulSet's pods come back under the same name. Any other's claim ends with the pod.
  const set = ownerReferences.find(({ controller, kind }) => controller && kind === "StatefulSet");
  const { apiVersion, kind, name: owner, uid } = set ?? { ...PODS, ...metadata };
  const length = (key: string): number | undefined =>
    key in annotations ? Number(annotations[key]) || 0 : undefined;
  return {
    metadata: {
      name,
      namespace,
      labels: { [LABELS.managedBy]: OPERATOR },
      ownerReferences: [{ apiVersion, kind, name: owner, uid }],
    },
    spec: {
      link: annotations[ANNOTATIONS.link]?.trim() ?? DEFAULT_LINK,
      prefixLength: length(ANNOTATIONS.prefixLength),
      ipv4PrefixLength: length(ANNOTATIONS.ipv4PrefixLength),
    },
  };
}
