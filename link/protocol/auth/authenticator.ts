/**
 * An `Authenticator` signs the control messages that a node sends, and verifies those that it receives.
 *
 * A signature names its receiver, so no other node accepts it, and has a sequence number, so it is accepted
 * once. A receiver that restarts forgets the numbers. Until every message from before the restart has expired,
 * it therefore accepts only those that echo its new epoch, a random value drawn at each start. It answers the
 * others with a notice, an empty message that tells the epoch.
 */

import { RateLimit } from "../../core/rate-limit.ts";
import type { EncapsulationEnvironment } from "../../encap/context.ts";
import type { Keyring, KnownNode } from "../../trust/keyring.ts";
import { KEY_BYTES, PublicKey } from "../../trust/keys.ts";
import { PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import { buildCredential, parseCredential } from "../../wire/aero/credential.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import {
  EPOCH_BYTES,
  KEY_HINT_BYTES,
  NO_STAMP,
  type SignatureBlock,
  type Signed,
  type Stamp,
} from "../../wire/aero/signature.ts";
import { AERO_DIALECT, type Dialect } from "../../wire/dialect.ts";
import { type Drop, type DropReason, drop } from "../../wire/drop.ts";
import { type IpPacket, parseIp } from "../../wire/ip/ip.ts";
import { unsolicitedFrom } from "../../wire/nd/nd.ts";
import { ReplayWindow } from "./replay-window.ts";

/** Ours: how far a message's timestamp may be from the receiver's clock, either way. */
export const MAX_CLOCK_OFFSET_MS = 30_000;
/** A message that echoes a stamp of ours no older than this was made just now, whatever its timestamp says. */
const RECENT_ECHO_MS = 5_000;
/**
 * Limits the CPU spent on messages that are then refused. Each known sender has a share of its own, so that a
 * stranger's flood ends no path.
 */
const FAILED_CHECKS_PER_SECOND = { shared: 500, eachSender: 10 } as const;
const MAX_VOUCHED = 65_536;
const SWEEP_INTERVAL_MS = 60_000;
const PURPOSE = "control message";
const NO_KEY = Buffer.alloc(KEY_BYTES);
const NOTICE = unsolicitedFrom(PREFIX_SOLICITATION_ADDRESS, {});

export interface Accepted {
  readonly kind: "accepted";
  /** Unset for a message with no signature block, which is never accepted where authentication is required. */
  readonly sender: NodeId | undefined;
  /** Whether a good signature proves `sender`. */
  readonly proven: boolean;
  /** The message, ready to be parsed. */
  readonly packet: IpPacket;
}

export interface Refused extends Drop {
  /** A signed notice, to be sent as it is to where the refused message came from. */
  readonly notice?: Buffer;
}

/** The message was a notice. The authenticator has learned from it, and the role has nothing to read. */
export interface Noted {
  readonly kind: "noted";
}

/** What we keep for each node that we have sent to, or whose signature has been good. */
interface PeerState {
  readonly window: ReplayWindow;
  readonly failedChecks: RateLimit;
  sequence: number;
  heard: Stamp;
  usedAt: number;
  clockOffsetMs?: number;
}

export class Authenticator {
  readonly #keyring: Keyring;
  readonly #environment: EncapsulationEnvironment;
  readonly #dialect: () => Dialect;
  readonly #epoch: string;
  readonly #startedAt: number;
  /** Direct neighbors' keys, as their Servers gave them in Predirects and Redirects. */
  readonly #vouched = new Map<NodeId, KnownNode>();
  readonly #peers = new Map<NodeId, PeerState>();
  readonly #failedChecks = new RateLimit(FAILED_CHECKS_PER_SECOND.shared);
  #signedCount = 0;
  #sweptAt: number;
  /** Wall-clock time without its steps back, which would empty a rate limit. */
  #elapsed = 0;
  #lastReading: number;

  constructor(
    keyring: Keyring,
    environment: EncapsulationEnvironment,
    dialect = (): Dialect => AERO_DIALECT,
  ) {
    this.#dialect = dialect;
    this.#keyring = keyring;
    this.#environment = environment;
    this.#epoch = environment.randomBytes(EPOCH_BYTES).toString("hex");
    this.#startedAt = this.#lastReading = Math.floor(environment.wallClock());
    this.#sweptAt = 0;
  }

  /** How the link writes its messages. */
  get dialect(): Dialect {
    return this.#dialect();
  }

  sign(packet: Buffer, to: NodeId): Buffer {
    return this.#sign(packet, to, { notice: false });
  }

  /** For a packet of which `isControl` holds. */
  verify(packet: IpPacket): Accepted | Refused | Noted {
    const { mode } = this.#keyring;
    const signed = this.dialect.removeSignature(packet);
    if (signed.kind === "drop") return signed;
    if (signed.kind === "unsigned")
      return mode === "required"
        ? drop("unsigned")
        : { kind: "accepted", sender: undefined, proven: false, packet };
    const refused = mode === "none" ? drop("unsigned") : this.#check(signed);
    if (refused && mode === "required") return refused;
    if (signed.block.notice) return { kind: "noted" };
    return { kind: "accepted", sender: signed.block.sender, proven: !refused, packet: signed.packet };
  }

  /** Returns the credential that a Server writes into its Client's Predirect or Redirect. */
  credentialOf(id: NodeId): Buffer | undefined {
    const { enrolment, keys = [] } = this.#find(id) ?? {};
    if (enrolment === undefined || keys.length === 0) return undefined;
    const { epoch } = this.#peers.get(id)?.heard ?? NO_STAMP;
    return buildCredential({ enrolment, epoch, keys: keys.map(({ bytes }) => bytes) });
  }

  /**
   * Records a direct neighbor's keys from the credential that its Server wrote. The keyring's entry wins, if
   * it has one.
   */
  vouch(id: NodeId, bytes: Buffer): void {
    const credential = parseCredential(bytes);
    if (!credential || (this.#vouched.size >= MAX_VOUCHED && !this.#vouched.has(id))) return;
    const { enrolment, epoch, keys } = credential;
    this.#vouched.set(id, { enrolment, keys: keys.map((key) => new PublicKey(key)) });
    const peer = this.#peer(id);
    if (peer.heard.epoch !== epoch) peer.heard = { epoch, timestamp: 0 };
  }

  forget(id: NodeId): void {
    this.#vouched.delete(id);
  }

  knows(id: NodeId): boolean {
    return this.#find(id) !== undefined;
  }

  isRevoked(id: NodeId): boolean {
    const enrolment = this.#find(id)?.enrolment;
    return enrolment !== undefined && this.#keyring.isRevoked(enrolment);
  }

  /** How far a node's clock was ahead of ours, at the last message that showed it. */
  clockOffsetMs(id: NodeId): number | undefined {
    return this.#peers.get(id)?.clockOffsetMs;
  }

  #sign(
    bytes: Buffer,
    receiver: NodeId,
    extras: Pick<SignatureBlock, "notice"> & { readonly echo?: Stamp },
  ): Buffer {
    const packet = parseIp(bytes);
    if (packet.kind === "drop") throw new Error("only a whole IP packet can be signed");
    const { self, mode, own } = this.#keyring;
    const timestamp = this.#now();
    const peer = this.#peer(receiver);
    const signer = own?.current.publicKey.bytes ?? NO_KEY;
    this.#signedCount++;
    const block = {
      sender: self,
      receiver,
      epoch: this.#epoch,
      timestamp,
      sequence: ++peer.sequence,
      echo: peer.heard,
      keyHint: signer.subarray(0, KEY_HINT_BYTES),
      nextKey: own?.next?.bytes ?? signer,
      ...extras,
    };
    return this.dialect.addSignature(
      packet,
      block,
      own && mode !== "none" ? (signed) => own.current.sign(PURPOSE, signed) : undefined,
    );
  }

  /** Returns nothing if the message is authentic and new. The cheap checks come before that of the signature. */
  #check({ block, signed, signature }: Signed): Refused | undefined {
    const now = this.#now();
    if (!signature) return drop("unsigned");
    if (block.receiver !== this.#keyring.self) return drop("wrong_receiver");
    const node = this.isRevoked(block.sender) ? undefined : this.#find(block.sender);
    if (!node) return drop("unknown_sender");
    const key = node.keys.find(({ bytes }) => bytes.subarray(0, KEY_HINT_BYTES).equals(block.keyHint));
    if (!key) return drop("bad_signature");
    const known = this.#peers.get(block.sender);
    const expired = Math.abs(block.timestamp - now) > MAX_CLOCK_OFFSET_MS;
    if (!expired && known && !known.window.isNew(block)) return drop("replayed");

    const budget =
      known?.window.continues(block) && known.failedChecks.has(this.#elapsed)
        ? known.failedChecks
        : this.#failedChecks;
    if (!budget.has(this.#elapsed)) return drop("limit");
    const refused = key.verify(PURPOSE, signed, signature)
      ? this.#admit(block, key, now, expired)
      : drop("bad_signature");
    if (refused) budget.take(this.#elapsed);
    return refused;
  }

  /** Decides whether a message with a good signature is fresh, or may be a replay. */
  #admit(block: SignatureBlock, key: PublicKey, now: number, expired: boolean): Refused | undefined {
    const peer = this.#peer(block.sender);
    const stamp = { epoch: block.epoch, timestamp: block.timestamp };
    const echoesUs = block.echo.epoch === this.#epoch;
    if (echoesUs && Math.abs(now - block.echo.timestamp) <= RECENT_ECHO_MS) {
      peer.clockOffsetMs = block.timestamp - now;
      // Nodes whose clocks disagree still echo each other, so that both can report the offset.
      if (expired) peer.heard = stamp;
    }
    if (expired) return this.#refuse("expired", block);
    if (!echoesUs && block.timestamp <= this.#startedAt + MAX_CLOCK_OFFSET_MS)
      return this.#refuse("stale_epoch", block);
    if (peer.window.take(block)) {
      peer.heard = stamp;
      this.#followRotation(block, key);
    }
    return undefined;
  }

  #refuse(reason: DropReason, { sender, epoch, timestamp, notice }: SignatureBlock): Refused {
    if (notice) return drop(reason);
    return {
      ...drop(reason),
      notice: this.#sign(this.dialect.build(NOTICE), sender, { notice: true, echo: { epoch, timestamp } }),
    };
  }

  /** No Server tells us when a direct neighbor's key changes: the neighbor does, under the key that we know. */
  #followRotation({ sender, nextKey }: SignatureBlock, key: PublicKey): void {
    const vouched = this.#vouched.get(sender);
    if (!vouched?.keys.includes(key)) return;
    const next = [key, ...vouched.keys].find(({ bytes }) => bytes.equals(nextKey)) ?? new PublicKey(nextKey);
    this.#vouched.set(sender, { ...vouched, keys: [key, next] });
  }

  #find(id: NodeId): KnownNode | undefined {
    return this.#keyring.find(id) ?? this.#vouched.get(id);
  }

  #peer(id: NodeId): PeerState {
    const peer = this.#peers.get(id) ?? {
      window: new ReplayWindow(),
      failedChecks: new RateLimit(FAILED_CHECKS_PER_SECOND.eachSender),
      // Above any number that it had from us before it was swept.
      sequence: this.#signedCount,
      heard: NO_STAMP,
      usedAt: 0,
    };
    peer.usedAt = this.#elapsed;
    this.#peers.set(id, peer);
    return peer;
  }

  #now(): number {
    const now = Math.floor(this.#environment.wallClock());
    this.#elapsed += Math.max(0, now - this.#lastReading);
    this.#lastReading = now;
    if (this.#elapsed - this.#sweptAt >= SWEEP_INTERVAL_MS) this.#sweep(now);
    return now;
  }

  /** Forgets idle nodes, once nothing that they sent could still be replayed. */
  #sweep(now: number): void {
    for (const [id, { usedAt, window }] of this.#peers) {
      if (usedAt < this.#sweptAt && window.latest < now - MAX_CLOCK_OFFSET_MS) this.#peers.delete(id);
    }
    this.#sweptAt = this.#elapsed;
  }
}
