/**
 * This controller says in each AeroDocument's status whether its origin can be reached, and deletes it once the
 * AeroPeer that brought it is gone.
 */

import { AERO_DOCUMENTS, type AeroDocument } from "../../api/kinds.ts";
import { nextCondition, READY, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import type { Controller } from "../../process/controller.ts";
import { affects, type Context } from "../reconcile/context.ts";
import { writeStatus } from "../reconcile/status.ts";

export function documentController(context: Context): Controller {
  const controller = context.newController({
    name: "document",
    concurrency: 8,
    reconcile: (name) => reconcile(context, name),
  });
  const { documents, peers } = context.cluster;
  documents.onChange(({ object }) => controller.wake(object.metadata.name));
  peers.onChange((change) => {
    if (!affects(change, ({ status }) => status?.clusters)) return;
    for (const { metadata, spec } of documents.values()) if (spec.origin) controller.wake(metadata.name);
  });
  return controller;
}

async function reconcile(context: Context, name: string): Promise<void> {
  const { api, cluster } = context;
  const document = cluster.documents.get(name);
  if (!document) return;
  const { link, origin } = document.spec;
  if (!origin)
    return report(context, document, { ok: true, reason: "Own", message: "It is this cluster's own" });

  const reached = [...cluster.peers.values()]
    .filter(({ spec }) => spec.link === link)
    .flatMap(({ status }) => status?.clusters ?? [])
    .find(({ identity }) => identity === origin.identity);
  if (reached) {
    const verdict = { ok: true, reason: "Reachable", message: `${origin.name} can be reached` };
    await report(context, document, verdict, reached.prefixes);
  } else if (cluster.peers.get(origin.peer)) {
    const message = `${origin.name} cannot be reached; see AeroPeer "${origin.peer}"`;
    await report(context, document, unmet("Unreachable", message), document.status?.prefixes);
  } else {
    await api.delete(AERO_DOCUMENTS, name, document.metadata);
  }
}

async function report(
  context: Context,
  document: AeroDocument,
  verdict: Verdict,
  prefixes?: string[],
): Promise<void> {
  const conditions = [nextCondition(document, READY, verdict)];
  const status = { observedGeneration: document.metadata.generation, prefixes, conditions };
  await writeStatus(context, AERO_DOCUMENTS, document, status);
}
