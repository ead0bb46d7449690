/**
 * This file gives a node the secret of its link's `encapsulation`. All agents share a service account, so RBAC
 * could only let each of them read the secrets of every link. Each node's copy is encrypted for that node
 * instead.
 */

import type { AeroClient, AeroLink, Secret } from "../../api/kinds.ts";
import { secretIn } from "../../kube/settings/encapsulation.ts";
import { encryptFor } from "../../link/trust/secret-delivery.ts";
import { MAX_SECRET_BYTES } from "../../link/wire/encap/config.ts";

type EncryptedSecret = AeroClient["spec"]["encryptedSecret"];

/** Returns the client's present copy while that is current, since no two encryptions are alike. */
export async function planEncryptedSecret(
  { spec: { encapsulation } }: AeroLink,
  client: AeroClient | undefined,
  secrets: Secret | undefined,
): Promise<EncryptedSecret> {
  const { secretKey } = encapsulation;
  const [secret, recipient] = [secretIn(secrets, encapsulation), client?.status?.secretRecipient];
  if (!secrets || !secretKey || !secret || !recipient) return undefined;
  const { resourceVersion } = secrets.metadata;
  const present = client?.spec.encryptedSecret;
  if (
    present?.secretKey === secretKey &&
    present.resourceVersion === resourceVersion &&
    present.recipient === recipient
  )
    return present;
  // One byte too many is enough for the node to report that the secret is too long.
  return encryptFor(recipient, secret.subarray(0, MAX_SECRET_BYTES + 1)).then(
    (jwe) => ({ secretKey, resourceVersion, recipient, jwe }),
    // A node that publishes an unusable key gets no secret, and the rest of its AeroClient is still kept current.
    () => undefined,
  );
}
