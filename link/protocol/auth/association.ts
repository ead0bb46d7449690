/**
 * A security association is a pair of MAC keys, one for each direction, that two nodes have agreed on. While they
 * have one, their control messages bear a MAC in place of a signature.
 *
 * The agreement is the signed Diffie-Hellman of ISO/IEC 9798-3 (Canetti and Krawczyk's SIG-DH). Its steps ride on
 * probes and their answers, whose signatures also cover both nodes' IDs, and each is repeated until the next comes:
 *
 *   1. initiator → responder: X
 *   2. responder → initiator: Y, X
 *   3. initiator → responder: X, Y
 *
 * The responder then sends MACs, and the first of them tells the initiator that it may too. A node that does not know
 * the option skips it, and goes on getting signatures. So does any node that we are in doubt about.
 */

import { RateLimit } from "../../core/rate-limit.ts";
import type { RandomSource } from "../../core/steps.ts";
import type { Millis } from "../../core/timers.ts";
import { type AgreedKeys, EphemeralKey, type Party } from "../../trust/key-agreement.ts";
import type { EnrolmentId, OwnKeys } from "../../trust/keyring.ts";
import type { PublicKey } from "../../trust/keys.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Agreement, SHARE_BYTES } from "../../wire/aero/mac.ts";

/** Ours. Keys are renewed at an age between the first two, so that many nodes do not renew at once. */
export const KEY_AGE_MS = { earliest: 480_000, latest: 600_000, refused: 720_000 } as const;
/**
 * Ours. A node that restarts refuses even signed messages for this long, until their sender has heard from it. So a
 * MAC, which it cannot check at all, loses no message that a signature would have delivered.
 */
const MAX_SILENCE_MS = 30_000;
/**
 * Ours: how long questions go unanswered before one round of them is signed, and then each further one. A peer that
 * has only stalled must not wake to a queue of signatures.
 */
const DOUBT_MS = 900;
/** Ours: questions that are this close together are one round. */
const ROUND_MS = 10;
/** Ours: an agreement that is not complete by then begins again. */
const AGREEMENT_MS = 60_000;
/** Ours: bounds the ephemeral keys that one node can make us draw. */
const AGREEMENTS_PER_SECOND = 2;
const NO_SHARE = Buffer.alloc(0);

/** Who signed a message, and with which key. An association proves no more than that key does. */
export interface Signatory {
  readonly id: NodeId;
  readonly epoch: string;
  readonly key: PublicKey;
  readonly enrolment: EnrolmentId | undefined;
}

export interface Association extends AgreedKeys {
  readonly peer: Signatory;
  readonly agreedAt: Millis;
}

/** What the associations with all peers share. */
export interface AssociationHost {
  readonly id: NodeId;
  readonly epoch: string;
  readonly environment: RandomSource;
  /** By key ID, those whose MACs are accepted: at most two for each peer. */
  readonly accepted: Map<string, Association>;
}

/** The step that we repeat, and what we keep for the next. */
type Handshake = Agreement & { readonly expiresAt: Millis } & (
    | { readonly step: 1; readonly key: EphemeralKey }
    | { readonly step: 2 | 3; readonly association: Association }
  );

interface InUse {
  readonly association: Association;
  /** It tells a repetition of the last step from a step of another agreement. */
  readonly initiatorShare: Buffer;
  readonly renewAt: Millis;
}

/** The associations with one peer, and the agreement on the next. */
export class PeerAssociations {
  readonly #host: AssociationHost;
  readonly #peer: NodeId;
  readonly #agreements = new RateLimit(AGREEMENTS_PER_SECOND);
  /** The newest first. The one before it serves the messages that are on their way. */
  #accepted: readonly Association[] = [];
  /** The one that we send with. It is unset during an agreement. */
  #current: InUse | undefined;
  #handshake: Handshake | undefined;
  /** Our keys when the last agreement began. Only a signed message tells the peer of others. */
  #announced: { readonly current?: PublicKey; readonly next?: PublicKey } = {};
  #heardAt: Millis = 0;
  /** When we first asked something, since we last heard from the peer. */
  #askedAt: Millis | undefined;
  /** When we last signed a round of questions for want of an answer. */
  #doubtedAt: Millis = -Infinity;

  constructor(host: AssociationHost, peer: NodeId) {
    this.#host = host;
    this.#peer = peer;
  }

  /**
   * Returns the association for a message that we send now, or nothing if it must be signed. A peer that does not
   * answer gets signatures, since it may have gone back to a release that knows no MACs.
   */
  choose(now: Millis, own: OwnKeys, isQuestion: boolean): Association | undefined {
    const { current, next } = this.#announced;
    if (!own.current.publicKey.equals(current) || (own.next !== next && !own.next?.equals(next)))
      this.#current = this.#handshake = undefined;
    if (this.#current && (now >= this.#current.renewAt || now - this.#heardAt > MAX_SILENCE_MS))
      this.retire();
    if (isQuestion) this.#askedAt ??= now;
    if (now - (this.#askedAt ?? now) < DOUBT_MS) return this.#current?.association;
    if (!isQuestion) return undefined;
    if (now - this.#doubtedAt >= DOUBT_MS) this.#doubtedAt = now;
    return now - this.#doubtedAt < ROUND_MS ? undefined : this.#current?.association;
  }

  /** Returns the step for a signed probe or answer, and begins an agreement if one is needed. */
  nextStep(now: Millis, own: OwnKeys): Agreement | undefined {
    if (this.#handshake && now >= this.#handshake.expiresAt) this.#handshake = undefined;
    const key = this.#current || this.#handshake ? undefined : this.#drawKey(now, own);
    if (key)
      this.#handshake = { step: 1, share: key.share, echo: NO_SHARE, key, expiresAt: now + AGREEMENT_MS };
    return this.#handshake;
  }

  /** Takes a step from the peer's newest signed message. */
  takeStep(now: Millis, own: OwnKeys, from: Signatory, { step, share, echo }: Agreement): void {
    const ours = this.#handshake;
    const isRepeated = ours?.step === step + 1 && ours.echo.equals(share);
    if (isRepeated) return;
    if (step === 1) {
      // If both have begun, the one with the lower ID stays the initiator.
      if (ours?.step !== 1 || this.#peer < this.#host.id) this.#respond(now, own, from, share);
    } else if (step === 2 && ours?.step === 1 && ours.share.equals(echo)) {
      const keys = ours.key.agree(this.#party(ours.share), { ...from, share });
      const association = keys && { ...keys, peer: from, agreedAt: now };
      if (!association || !this.#accept(association)) return;
      this.#handshake = { step: 3, share: ours.share, echo: share, association, expiresAt: ours.expiresAt };
    } else if (step === 3 && ours?.step === 2 && ours.share.equals(echo) && ours.echo.equals(share)) {
      const { association } = ours;
      if (from.key.equals(association.peer.key) && this.#accept(association)) this.#use(association, share);
      else this.#handshake = undefined;
    } else if (ours?.step !== 1 && !(step === 3 && this.#current?.initiatorShare.equals(share))) {
      // The peer is in an agreement that we have given up. Our next step begins another.
      this.#current = this.#handshake = undefined;
    }
  }

  /** A new message of the peer's is proven, by a signature or by this association. */
  hear(now: Millis, epoch: string, association?: Association): void {
    const ours = this.#handshake;
    const known = ours && ours.step !== 1 ? ours.association : this.#accepted[0];
    if (known && known.peer.epoch !== epoch) this.close();
    else if (ours?.step === 3 && ours.association === association) this.#use(association, ours.share);
    else if (now - this.#heardAt > MAX_SILENCE_MS) this.retire();
    this.#heardAt = now;
    this.#askedAt = undefined;
  }

  /** Goes back to signatures until new keys are agreed. With `only`, it does so if we send with that one. Returns whether it did. */
  retire(only?: Association): boolean {
    if (!this.#current || (only && only !== this.#current.association)) return false;
    this.#current = undefined;
    return true;
  }

  /** Forgets all keys. */
  close(): void {
    for (const { keyId } of this.#accepted) this.#host.accepted.delete(keyId);
    this.#accepted = [];
    this.#current = this.#handshake = undefined;
  }

  #respond(now: Millis, own: OwnKeys, from: Signatory, share: Buffer): void {
    const key = this.#drawKey(now, own);
    const keys = key?.agree({ ...from, share }, this.#party(key.share));
    // The peer asks for new keys, so it may have lost the old.
    this.#current = undefined;
    if (!key || !keys) return;
    const association = { ...keys, peer: from, agreedAt: now };
    this.#handshake = { step: 2, share: key.share, echo: share, association, expiresAt: now + AGREEMENT_MS };
  }

  #drawKey(now: Millis, own: OwnKeys): EphemeralKey | undefined {
    if (!this.#agreements.take(now)) return undefined;
    this.#announced = { current: own.current.publicKey, next: own.next };
    return new EphemeralKey(this.#host.environment.randomBytes(SHARE_BYTES));
  }

  /** Returns false if another association has the same key ID. */
  #accept(association: Association): boolean {
    const { accepted } = this.#host;
    if (accepted.has(association.keyId)) return false;
    const [previous, oldest] = this.#accepted;
    if (oldest) accepted.delete(oldest.keyId);
    accepted.set(association.keyId, association);
    this.#accepted = previous ? [association, previous] : [association];
    return true;
  }

  #use(association: Association, initiatorShare: Buffer): void {
    const { earliest, latest } = KEY_AGE_MS;
    const age = earliest + (this.#host.environment.randomBytes(4).readUInt32BE(0) % (latest - earliest));
    this.#current = { association, initiatorShare, renewAt: association.agreedAt + age };
    this.#handshake = undefined;
  }

  #party(share: Buffer): Party {
    return { id: this.#host.id, epoch: this.#host.epoch, share };
  }
}
