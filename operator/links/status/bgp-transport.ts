import type { Pod } from "../../../api/kinds.ts";
import { BGP_ANNOTATION } from "../../../api/names.ts";
import type { InfraStatus, OwnInfraStatus } from "../../../api/resources/aero-link.ts";

/**
 * Marks a Server or Relay as one whose BGP is in TLS, unless its pod is from a release that had none. Both ends
 * of a session go by this mark, so no caller can talk a Relay down to plain TCP. An operator that is rolled
 * back writes no mark, and so the sessions also last through a rollback.
 */
export function withBgpTransport(infra: InfraStatus, rolePods: readonly Pod[]): OwnInfraStatus {
  const isOld = rolePods.some(
    ({ metadata, spec }) => spec?.nodeName === infra.node && metadata.annotations?.[BGP_ANNOTATION] !== "tls",
  );
  return isOld ? infra : { ...infra, bgp: "tls" };
}
