/** This file turns an AeroLink's status into what a keyring needs: the link's keys, mode and revocations. */
import { createHash } from "node:crypto";
import type { AeroLink } from "../../api/kinds.ts";
import type { ApiObject } from "../../api/object.ts";
import type { EnrolmentId } from "../../link/trust/keyring.ts";
import type { LinkTrust } from "../../link/trust/link-trust.ts";
import { ENROLMENT_BYTES } from "../../link/wire/aero/credential.ts";

/** In the chart's namespace. It has every link's keys and record, and only the operator reads it. */
export const LINK_KEYS_SECRET = "aerolink-link-keys";

/** An AeroClient that is deleted and made again is another enrolment. */
export function enrolmentOf({ metadata }: ApiObject): EnrolmentId {
  return createHash("sha256").update(metadata.uid).digest().toString("hex", 0, ENROLMENT_BYTES);
}

/** As a Client needs it: its direct neighbors may be of any peered cluster. */
export function clientTrust(link: AeroLink): LinkTrust | undefined {
  const trust = linkTrust(link);
  return trust && { ...trust, revoked: [...trust.revoked, ...(link.status?.peerRevoked ?? [])] };
}

/** Returns undefined until the operator has given the link its identity. */
export function linkTrust({ status }: AeroLink): LinkTrust | undefined {
  if (status?.identity === undefined || status.authentication === undefined) return undefined;
  return {
    identity: status.identity,
    mode: status.authentication,
    publicKeys: status.publicKeys ?? [],
    revoked: status.revoked ?? [],
    servers: (status.servers ?? []).map(({ id }) => id),
    relays: (status.relays ?? []).map(({ id }) => id),
  };
}
