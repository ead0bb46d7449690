/**
 * A link changes its key or its authentication mode in these steps. Each is safe while some roles have yet to
 * see it.
 */

import type { AeroLink, AeroPeer } from "../../../api/kinds.ts";
import { MAX_PEER_REVOKED } from "../../../api/limits.ts";
import type { Verdict } from "../../../kube/resources/conditions.ts";
import { unmet } from "../../../kube/resources/conditions.ts";
import type { AuthenticationMode } from "../../../link/trust/keyring.ts";
import type { PublicKeyText } from "../../../link/trust/keys.ts";

export const AUTHENTICATED = "Authenticated";

export type KeyState = Pick<NonNullable<AeroLink["status"]>, "publicKeys" | "keyGeneration" | "keyRotation">;

export interface KeyInput {
  readonly state: KeyState;
  readonly generation: number;
  /** Those whose private halves are in the Secret. */
  readonly held: readonly PublicKeyText[];
  /** The state has stood for the link's overlap. */
  readonly overlapped: boolean;
  makeKey(): PublicKeyText;
}

/** Returns the same object if nothing is to change. */
export function planKeys({ state, generation, held, overlapped, makeKey }: KeyInput): KeyState {
  const { publicKeys: [signing, other] = [], keyGeneration, keyRotation } = state;
  if (signing === undefined) return { publicKeys: [makeKey()], keyGeneration: generation };
  const announce = (): KeyState => ({
    publicKeys: [signing, makeKey()],
    keyGeneration: generation,
    keyRotation: "announcing",
  });
  if (keyRotation === "announcing" && other !== undefined) {
    if (!held.includes(other)) return announce();
    return overlapped ? { publicKeys: [other, signing], keyGeneration, keyRotation: "retiring" } : state;
  }
  // Running Servers and Relays still have a key that the Secret has lost, so it is rotated out like any other.
  if (!held.includes(signing)) return announce();
  if (other !== undefined) return overlapped ? { publicKeys: [signing], keyGeneration } : state;
  return keyGeneration === generation ? state : announce();
}

/**
 * A link changes its mode by way of `optional`, in which roles that sign and roles that do not hear each other.
 * `present` is unset on a new link. `settled` says that every role has had time to learn of it.
 */
export function planMode(
  present: AuthenticationMode | undefined,
  wanted: AuthenticationMode,
  settled: boolean,
): AuthenticationMode {
  if (present === undefined || present === wanted) return wanted;
  return present === "optional" && settled ? wanted : "optional";
}

export function judgeMode(mode: AuthenticationMode, wanted: AuthenticationMode): Verdict {
  if (mode === "required")
    return { ok: true, reason: "Required", message: "only signed control messages are taken" };
  const taken = "unsigned control messages are taken";
  if (wanted !== "required") return unmet("NotRequired", `${taken}: spec.authentication is ${wanted}`);
  return unmet("RollingOut", `${taken} until every Client, Server and Relay signs`);
}

/** Each peer gets an equal share of the list. Returns undefined if it is empty. */
export function peerRevocations({ metadata }: AeroLink, peers: readonly AeroPeer[]): string[] | undefined {
  const lists = peers
    .filter(({ spec }) => spec.link === metadata.name)
    .map(({ status }) => status?.remote?.revoked ?? [])
    .filter(({ length }) => length > 0);
  const share = Math.floor(MAX_PEER_REVOKED / lists.length);
  return lists.length > 0 ? [...new Set(lists.flatMap((list) => list.slice(-share)))].sort() : undefined;
}
