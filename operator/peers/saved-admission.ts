/**
 * A restore from backup drops status, so this file keeps a copy of an AeroPeer's admission in an annotation. The
 * spec alone is not enough to reconnect: its invitation expires, and its keys are those from before the peer's
 * rotations.
 */

import { AERO_PEERS, type AeroPeer } from "../../api/kinds.ts";
import { GROUP } from "../../api/names.ts";
import { isInvalid } from "../../kube/client/errors.ts";
import { messageOf } from "../../process/errors.ts";
import type { Context } from "../reconcile/context.ts";

export const ADMISSION_ANNOTATION = `${GROUP}/admission`;

/** Copies from the status to the annotation, or back after a restore. Returns the AeroPeer as it then is. */
export async function syncAdmission({ api, events }: Context, peer: AeroPeer): Promise<AeroPeer> {
  const { annotations, resourceVersion } = peer.metadata;
  const { admission, remote } = peer.status ?? {};
  const saved = annotations?.[ADMISSION_ANNOTATION];
  const save = (text: string | null): Promise<AeroPeer> =>
    api.patch(AERO_PEERS, peer.metadata, {
      metadata: { resourceVersion, annotations: { [ADMISSION_ANNOTATION]: text } },
    });
  if (admission && remote) {
    // These lists change often, and the first session brings them back.
    const lasting = { ...remote, beyond: [], acceptedPrefixes: [], revoked: [] };
    const text = JSON.stringify({ admission, remote: lasting });
    return text === saved ? peer : save(text);
  }
  if (saved === undefined) return peer;
  try {
    const parsed: AeroPeer["status"] | null = JSON.parse(saved);
    if (!parsed?.admission || !parsed.remote) throw new SyntaxError("it needs admission and remote");
    // The API server checks it against the schema of the status.
    const status = { admission: parsed.admission, remote: parsed.remote };
    return await api.patch(AERO_PEERS, peer.metadata, { metadata: { resourceVersion }, status }, "status");
  } catch (error) {
    if (!(error instanceof SyntaxError || isInvalid(error))) throw error;
    const message = `Removed the annotation ${ADMISSION_ANNOTATION}, which is damaged: ${messageOf(error)}`;
    events.record(AERO_PEERS, peer.metadata, { type: "Warning", reason: "BadAnnotation", message });
    return save(null);
  }
}
