/**
 * `Signatures` signs control messages, and checks signed ones.
 *
 * A signature names its receiver, so no other node accepts it, and has a sequence number, so it is accepted
 * once. A receiver that restarts forgets the numbers. Until every message from before the restart has expired,
 * it therefore accepts only those that echo its new epoch, a random value drawn at each start. It answers the
 * others with a notice, an empty message that tells the epoch.
 */

import { RateLimit } from "../../core/rate-limit.ts";
import type { Keyring } from "../../trust/keyring.ts";
import { KEY_BYTES } from "../../trust/keys.ts";
import { PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { KEY_HINT_BYTES, type SignatureBlock, type Signed, type Stamp } from "../../wire/aero/signature.ts";
import type { Dialect } from "../../wire/dialect.ts";
import { type DropReason, drop } from "../../wire/drop.ts";
import { type IpPacket, parseIp } from "../../wire/ip/ip.ts";
import { type Advertisement, unsolicitedFrom } from "../../wire/nd/nd.ts";
import type { Signatory } from "./association.ts";
import { MAX_CLOCK_OFFSET_MS } from "./clock.ts";
import type { Correspondents } from "./correspondents.ts";
import type { Refused, Verdict } from "./verdict.ts";

/** A message that echoes a stamp of ours no older than this was made just now, whatever its timestamp says. */
const RECENT_ECHO_MS = 5_000;
/** Limits the CPU spent on messages that are then refused, beyond each known sender's own share. */
const FAILED_CHECKS_PER_SECOND = 500;
const PURPOSE = "control message";
const NO_KEY = Buffer.alloc(KEY_BYTES);
export const NOTICE: Advertisement = unsolicitedFrom(PREFIX_SOLICITATION_ADDRESS, {});

/** The signature is good, and the message is no replay. */
interface Fresh {
  readonly kind: "fresh";
  /** Set if it is its sender's newest. */
  readonly signatory?: Signatory;
}

export class Signatures {
  readonly #keyring: Keyring;
  readonly #peers: Correspondents;
  readonly #dialect: () => Dialect;
  readonly #startedAt: number;
  readonly #failedChecks = new RateLimit(FAILED_CHECKS_PER_SECOND);

  constructor(keyring: Keyring, peers: Correspondents, dialect: () => Dialect) {
    this.#keyring = keyring;
    this.#peers = peers;
    this.#dialect = dialect;
    this.#startedAt = peers.readClock();
  }

  /** With `refused`, the message is the notice for a message that had this stamp. */
  sign(bytes: Buffer, receiver: NodeId, refused?: Stamp): Buffer {
    const { self, mode, own } = this.#keyring;
    const timestamp = this.#peers.readClock();
    const peer = this.#peers.use(receiver);
    const signer = own?.current.publicKey.bytes ?? NO_KEY;
    const block = {
      sender: self,
      receiver,
      epoch: this.#peers.epoch,
      timestamp,
      sequence: this.#peers.nextSequence(peer),
      echo: refused ?? peer.heard,
      notice: refused !== undefined,
      keyHint: signer.subarray(0, KEY_HINT_BYTES),
      nextKey: own?.next?.bytes ?? signer,
    };
    return this.#dialect().addSignature(
      wholePacket(bytes),
      block,
      own && mode !== "none" ? (signed) => own.current.sign(PURPOSE, signed) : undefined,
    );
  }

  verify(signed: Signed): Verdict {
    const { mode } = this.#keyring;
    const checked = mode === "none" ? drop("unsigned") : this.#check(signed);
    if (checked.kind === "drop" && mode === "required") return checked;
    if (signed.block.notice) return { kind: "noted" };
    const proven = checked.kind === "fresh";
    const signatory = proven ? checked.signatory : undefined;
    return { kind: "accepted", sender: signed.block.sender, proven, signatory, packet: signed.packet };
  }

  /** Refuses an authentic message, with a signed notice that tells its sender our epoch and time. */
  refuse(reason: DropReason, sender: NodeId, stamp: Stamp): Refused {
    return { ...drop(reason), notice: this.sign(this.#dialect().build(NOTICE), sender, stamp) };
  }

  /** The cheap checks come before that of the signature. */
  #check({ block, signed, signature }: Signed): Fresh | Refused {
    const peers = this.#peers;
    const now = peers.readClock();
    if (!signature) return drop("unsigned");
    if (block.receiver !== this.#keyring.self) return drop("wrong_receiver");
    const node = peers.keysOf(block.sender);
    if (!node || peers.isRevoked(node)) return drop("unknown_sender");
    const key = node.keys.find(({ bytes }) => bytes.subarray(0, KEY_HINT_BYTES).equals(block.keyHint));
    if (!key) return drop("bad_signature");
    const known = peers.get(block.sender);
    const expired = Math.abs(block.timestamp - now) > MAX_CLOCK_OFFSET_MS;
    if (!expired && known && !known.window.isNew(block)) return drop("replayed");

    const budget =
      known?.window.continues(block) && known.failedChecks.has(peers.elapsed)
        ? known.failedChecks
        : this.#failedChecks;
    if (!budget.has(peers.elapsed)) return drop("limit");
    const signatory = { id: block.sender, epoch: block.epoch, key, enrolment: node.enrolment };
    const checked = key.verify(PURPOSE, signed, signature)
      ? this.#admit(block, signatory, now, expired)
      : drop("bad_signature");
    if (checked.kind === "drop") budget.take(peers.elapsed);
    return checked;
  }

  /** Decides whether a message with a good signature is fresh, or may be a replay. */
  #admit(block: SignatureBlock, signatory: Signatory, now: number, expired: boolean): Fresh | Refused {
    const peer = this.#peers.use(block.sender);
    const stamp = { epoch: block.epoch, timestamp: block.timestamp };
    const echoesUs = [this.#peers.epoch, this.#peers.publicEpoch].includes(block.echo.epoch);
    if (echoesUs && Math.abs(now - block.echo.timestamp) <= RECENT_ECHO_MS) {
      peer.clockOffsetMs = block.timestamp - now;
      // Nodes whose clocks disagree still echo each other, so that both can report the offset.
      if (expired) peer.heard = stamp;
    }
    if (expired || (!echoesUs && block.timestamp <= this.#startedAt + MAX_CLOCK_OFFSET_MS)) {
      const reason = expired ? "expired" : "stale_epoch";
      return block.notice ? drop(reason) : this.refuse(reason, block.sender, stamp);
    }
    if (!peer.window.take(block)) return { kind: "fresh" };
    peer.heard = stamp;
    peer.associations.hear(this.#peers.elapsed, block.epoch);
    this.#peers.followRotation(block, signatory.key);
    return { kind: "fresh", signatory };
  }
}

export function wholePacket(bytes: Buffer): IpPacket {
  const packet = parseIp(bytes);
  if (packet.kind === "drop") throw new Error("only a whole IP packet can be signed");
  return packet;
}
