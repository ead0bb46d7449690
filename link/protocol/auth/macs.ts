/**
 * `Macs` puts MACs on control messages, and checks them. A MAC is numbered and dated as a signature is, passes the
 * same replay window, and is accepted only while a signature by the key that opened its association would be.
 */

import { RateLimit } from "../../core/rate-limit.ts";
import type { Tagged } from "../../wire/aero/mac.ts";
import { EPOCH_BYTES } from "../../wire/aero/signature.ts";
import type { Dialect } from "../../wire/dialect.ts";
import { type DropReason, drop } from "../../wire/drop.ts";
import { type Association, KEY_AGE_MS } from "./association.ts";
import { MAX_CLOCK_OFFSET_MS } from "./clock.ts";
import type { Correspondent, Correspondents } from "./correspondents.ts";
import { NOTICE, type Signatures, wholePacket } from "./signatures.ts";
import type { Noted, Refused, Verdict } from "./verdict.ts";

/** Ours. A notice of an unknown key ID costs no cryptography, and after a restart each neighbor needs one. */
const NOTICES_PER_SECOND = 4_000;
/** Ours. A MAC block has no echo to show that it was not delayed, so a larger step of a clock counts only under new keys. */
const CLOCK_STEP_MS = 5_000;

export class Macs {
  readonly #peers: Correspondents;
  readonly #signatures: Signatures;
  readonly #dialect: () => Dialect;
  readonly #notices = new RateLimit(NOTICES_PER_SECOND);

  constructor(peers: Correspondents, signatures: Signatures, dialect: () => Dialect) {
    this.#peers = peers;
    this.#signatures = signatures;
    this.#dialect = dialect;
  }

  add(bytes: Buffer, { keyId, peer, outbound }: Association, timestamp: number): Buffer {
    const sequence = this.#peers.nextSequence(this.#peers.use(peer.id));
    const block = { keyId, sequence, timestamp, notice: false };
    return this.#dialect().addMac(wholePacket(bytes), block, (covered) => outbound.tag(covered));
  }

  /** `size` is that of the packet with its block. A MAC is so cheap to check that bad ones need no limit. */
  verify(tagged: Tagged, size: number): Verdict {
    const { block, covered, tag } = tagged;
    const now = this.#peers.readClock();
    const association = this.#peers.accepted.get(block.keyId);
    if (block.notice) return association ? this.#takeNotice(association, tag) : drop("unexpected");
    if (!association || this.#peers.elapsed - association.agreedAt > KEY_AGE_MS.refused)
      return this.#refuseKey(block.keyId, size);
    const distrust = this.whyDistrusted(association);
    if (distrust) return drop(distrust);
    return association.inbound.verify(covered, tag)
      ? this.#admit(tagged, association, now)
      : drop("bad_signature");
  }

  /** Why a signature by the key that opened this association would now be refused, if it would. */
  whyDistrusted({ peer: { id, key, enrolment } }: Association): DropReason | undefined {
    const node = this.#peers.keysOf(id);
    if (!node || this.#peers.isRevoked({ enrolment })) return "unknown_sender";
    return node.enrolment === enrolment && node.keys.some((each) => each.equals(key))
      ? undefined
      : "bad_signature";
  }

  /** Decides whether a message with a good MAC is fresh, or may be a replay. */
  #admit({ block: { sequence, timestamp }, packet }: Tagged, association: Association, now: number): Verdict {
    const { id: sender, epoch } = association.peer;
    const peer = this.#peers.use(sender);
    const stamp = { epoch, timestamp, sequence };
    const offsetMs = timestamp - now;
    const expired = Math.abs(offsetMs) > MAX_CLOCK_OFFSET_MS;
    if (!peer.window.isNew(stamp)) return drop(expired ? "expired" : "replayed");
    // A signed notice is costly, so an association earns only one.
    if (expired)
      return peer.associations.retire(association)
        ? this.#signatures.refuse("expired", sender, stamp)
        : drop("expired");
    if (peer.window.take(stamp)) {
      peer.heard = stamp;
      peer.associations.hear(this.#peers.elapsed, epoch, association);
      measureClock(peer, association, offsetMs);
    }
    return { kind: "accepted", sender, proven: true, packet };
  }

  /** We cannot tell who sent the message, so the notice is not signed. It is never the longer of the two. */
  #refuseKey(keyId: string, size: number): Refused {
    const refused = drop("stale_epoch");
    if (!this.#notices.take(this.#peers.elapsed)) return refused;
    const dialect = this.#dialect();
    const block = { keyId, sequence: 0, timestamp: 0, notice: true };
    const epoch = Buffer.from(this.#peers.publicEpoch, "hex");
    const notice = dialect.addMac(wholePacket(dialect.build(NOTICE)), block, () => epoch);
    return notice.length > size ? refused : { ...refused, notice };
  }

  /**
   * Whoever has seen a key ID can forge this notice. So, like IKEv2's INVALID_SPI (RFC 7296 §1.5), it is only a hint:
   * we sign until there are new keys, and still accept the old.
   */
  #takeNotice(association: Association, tag: Buffer): Noted | Refused {
    const peer = this.#peers.use(association.peer.id);
    if (!peer.associations.retire(association)) return drop("unexpected");
    peer.heard = { epoch: tag.toString("hex", 0, EPOCH_BYTES), timestamp: 0 };
    return { kind: "noted" };
  }
}

function measureClock(peer: Correspondent, { keyId }: Association, offsetMs: number): void {
  const isStep = Math.abs(offsetMs - (peer.clockOffsetMs ?? offsetMs)) > CLOCK_STEP_MS;
  if (isStep && peer.measuredBy === keyId) return void peer.associations.retire();
  peer.clockOffsetMs = offsetMs;
  peer.measuredBy = keyId;
}
