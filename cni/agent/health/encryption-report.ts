import type { ClientEncryption } from "../../../api/fields/encryption.ts";
import { isSwitching } from "../../../kube/settings/encryption.ts";
import type { Membership } from "../links/memberships.ts";

/** What the operator needs of this node to take the link to its next stage of encryption. */
export function encryptionReport({ spec, client }: Membership): ClientEncryption {
  const { encryptionStage: stage = "Off" } = spec;
  const wireGuard = client?.wireGuard;
  if (!isSwitching(stage)) return { stage, wireGuard };
  // Moving to the pod interrupts WireGuard, so it is best done before any traffic depends on that.
  const awaitsPod =
    stage === "Accepting" && wireGuard === "child" ? "its WireGuard pod does not run yet" : undefined;
  const pending = client ? (client.pendingEncryption() ?? awaitsPod) : "its agent cannot join the link";
  return { stage, wireGuard, pending };
}
