/** These checks decide which AeroPeer, if any, another cluster's Relay belongs to. Each throws a `Refusal`. */
import { isDeepStrictEqual } from "node:util";
import type { AeroPeer } from "../../../api/kinds.ts";
import type { Ticket } from "../../../api/resources/aero-peer.ts";
import { readyCondition } from "../../../kube/resources/conditions.ts";
import { isGenuine } from "../../../kube/settings/peer-token.ts";
import type { PublicKeyText } from "../../../link/trust/keys.ts";
import { type Body, Refusal } from "./messages.ts";

type Admission = NonNullable<NonNullable<AeroPeer["status"]>["admission"]>;

export interface RemoteRelay {
  /** The key that it has proven in TLS. */
  readonly key: PublicKeyText;
  readonly hello: Body<"hello">;
}

export interface LocalState {
  /** Our link's identity. */
  readonly identity: string;
  /** The link's peered clusters, the oldest first. */
  readonly peers: readonly AeroPeer[];
  readonly now: Date;
}

export interface Verdict {
  readonly peer: AeroPeer;
  /** Set for a peer's first connection, which counts only once this is in the peer's status. */
  readonly admission?: Admission;
}

/** Whether the status describes the cluster that the spec now names. */
export function isAdmitted({ spec, status }: AeroPeer): boolean {
  return (
    status?.remote !== undefined && isDeepStrictEqual(status.admission?.pinnedKeys, spec.publicKeys ?? [])
  );
}

/** The spec's keys open the first session. After that, the peer's descriptions tell of its key rotations. */
export function trustedKeys(peer: AeroPeer): readonly PublicKeyText[] {
  return (isAdmitted(peer) ? peer.status?.remote?.publicKeys : peer.spec.publicKeys) ?? [];
}

/** Judges a Relay that has dialled us. */
export function admitCaller(remote: RemoteRelay, local: LocalState): Verdict {
  const { key, hello } = remote;
  const { ticket } = hello;
  const invited = ticket && local.peers.find(({ spec }) => spec.invitation?.publicKey === ticket.invitation);
  if (invited && invited.status?.admission?.nonce !== ticket.nonce)
    return redeem(invited, ticket, remote, local);
  const peer = (invited ? [invited] : local.peers).find((each) => trustedKeys(each).includes(key));
  if (peer) return admit(peer, remote, local);
  if (ticket && !invited)
    throw new Refusal("UnknownToken", "The token is unknown: its AeroPeer has been deleted");
  throw new Refusal("UnknownKey", `No AeroPeer has the key ${key}`);
}

/** Judges a Relay that has proven one of the peer's trusted keys. */
export function admit(peer: AeroPeer, { hello }: RemoteRelay, local: LocalState, nonce?: string): Verdict {
  const { identity } = hello.description;
  if (peer.status?.realm === undefined) {
    const { status, reason = "NotReady" } = readyCondition(peer) ?? {};
    throw new Refusal("NotReady", `The AeroPeer is not in use${status === "False" ? `: ${reason}` : " yet"}`);
  }
  if (identity === local.identity) throw new Refusal("AlreadyPeered", "A link cannot be its own peer");
  if (local.peers.some((other) => other !== peer && other.status?.remote?.identity === identity))
    throw new Refusal("AlreadyPeered", "Another AeroPeer already joins these two clusters");
  if (!isAdmitted(peer)) return { peer, admission: { pinnedKeys: peer.spec.publicKeys ?? [], nonce } };
  if (peer.status.remote?.identity === identity) return { peer };
  throw new Refusal("WrongIdentity", "The key is that of a link with another identity");
}

function redeem(peer: AeroPeer, ticket: Ticket, remote: RemoteRelay, local: LocalState): Verdict {
  const expires = peer.spec.invitation?.expires ?? "";
  if (!isGenuine(ticket, remote.key))
    throw new Refusal("UnknownToken", "The ticket was not made with the token");
  if (peer.status?.admission) throw new Refusal("TokenUsed", "The token has been used already");
  if (local.now > new Date(expires)) throw new Refusal("TokenExpired", `The token expired at ${expires}`);
  return admit(peer, remote, local, ticket.nonce);
}
