/** What a node keeps about each other node that it exchanges control messages with, for signatures and MACs alike. */

import { createHash } from "node:crypto";
import { RateLimit } from "../../core/rate-limit.ts";
import type { EncapsulationEnvironment } from "../../encap/context.ts";
import type { Keyring, KnownNode } from "../../trust/keyring.ts";
import { PublicKey } from "../../trust/keys.ts";
import { buildCredential, parseCredential } from "../../wire/aero/credential.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { EPOCH_BYTES, NO_STAMP, type SignatureBlock, type Stamp } from "../../wire/aero/signature.ts";
import { type Association, type AssociationHost, PeerAssociations } from "./association.ts";
import { MAX_CLOCK_OFFSET_MS } from "./clock.ts";
import { ReplayWindow } from "./replay-window.ts";

/** Each known sender has a share of the bad signatures that are checked, so that a stranger's flood ends no path. */
const FAILED_CHECKS_PER_SECOND = 10;
const MAX_VOUCHED = 65_536;
const SWEEP_INTERVAL_MS = 60_000;

/** A node that we have sent to, or whose signature has been good. */
export interface Correspondent {
  readonly window: ReplayWindow;
  readonly failedChecks: RateLimit;
  readonly associations: PeerAssociations;
  sequence: number;
  heard: Stamp;
  usedAt: number;
  clockOffsetMs?: number;
  /** The key ID of the last MAC that measured the offset. */
  measuredBy?: string;
}

export class Correspondents implements AssociationHost {
  readonly id: NodeId;
  /** Ours, drawn at each start. */
  readonly epoch: string;
  /**
   * An echo of this counts as one of our epoch. Strangers are told only this, since with the epoch they could pass for
   * us well enough to use up our share of a neighbor's signature checks.
   */
  readonly publicEpoch: string;
  readonly environment: EncapsulationEnvironment;
  readonly accepted = new Map<string, Association>();
  /** Wall-clock time without its steps back, which would empty a rate limit. `readClock` advances it. */
  elapsed = 0;
  readonly #keyring: Keyring;
  /** Direct neighbors' keys, as their Servers gave them in Predirects and Redirects. */
  readonly #vouched = new Map<NodeId, KnownNode>();
  readonly #all = new Map<NodeId, Correspondent>();
  #sentCount = 0;
  #sweptAt = 0;
  #lastReading: number;

  constructor(keyring: Keyring, environment: EncapsulationEnvironment) {
    this.id = keyring.self;
    this.epoch = environment.randomBytes(EPOCH_BYTES).toString("hex");
    this.publicEpoch = createHash("sha256")
      .update(this.epoch, "hex")
      .digest()
      .toString("hex", 0, EPOCH_BYTES);
    this.environment = environment;
    this.#keyring = keyring;
    this.#lastReading = Math.floor(environment.wallClock());
  }

  /** Returns the time for a timestamp. */
  readClock(): number {
    const now = Math.floor(this.environment.wallClock());
    this.elapsed += Math.max(0, now - this.#lastReading);
    this.#lastReading = now;
    if (this.elapsed - this.#sweptAt >= SWEEP_INTERVAL_MS) this.#sweep(now);
    return now;
  }

  get(id: NodeId): Correspondent | undefined {
    return this.#all.get(id);
  }

  /** Makes the entry if there is none, and keeps it from being swept. */
  use(id: NodeId): Correspondent {
    const peer = this.#all.get(id) ?? {
      window: new ReplayWindow(),
      failedChecks: new RateLimit(FAILED_CHECKS_PER_SECOND),
      associations: new PeerAssociations(this, id),
      // Above any number that it had from us before it was swept.
      sequence: this.#sentCount,
      heard: NO_STAMP,
      usedAt: 0,
    };
    peer.usedAt = this.elapsed;
    this.#all.set(id, peer);
    return peer;
  }

  nextSequence(peer: Correspondent): number {
    this.#sentCount++;
    return ++peer.sequence;
  }

  /** The keyring's entry wins over a credential. */
  keysOf(id: NodeId): KnownNode | undefined {
    return this.#keyring.find(id) ?? this.#vouched.get(id);
  }

  isRevoked({ enrolment }: Pick<KnownNode, "enrolment">): boolean {
    return enrolment !== undefined && this.#keyring.isRevoked(enrolment);
  }

  credentialOf(id: NodeId): Buffer | undefined {
    const { enrolment, keys = [] } = this.keysOf(id) ?? {};
    if (enrolment === undefined || keys.length === 0) return undefined;
    const { epoch } = this.#all.get(id)?.heard ?? NO_STAMP;
    return buildCredential({ enrolment, epoch, keys: keys.map(({ bytes }) => bytes) });
  }

  vouch(id: NodeId, bytes: Buffer): void {
    const credential = parseCredential(bytes);
    if (!credential || (this.#vouched.size >= MAX_VOUCHED && !this.#vouched.has(id))) return;
    const { enrolment, epoch, keys } = credential;
    this.#vouched.set(id, { enrolment, keys: keys.map((key) => new PublicKey(key)) });
    const peer = this.use(id);
    if (peer.heard.epoch === epoch) return;
    peer.heard = { epoch, timestamp: 0 };
    peer.associations.retire();
  }

  forgetCredential(id: NodeId): void {
    this.#vouched.delete(id);
  }

  /** No Server tells us when a direct neighbor's key changes: the neighbor does, under the key that we know. */
  followRotation({ sender, nextKey }: SignatureBlock, key: PublicKey): void {
    const vouched = this.#vouched.get(sender);
    if (!vouched?.keys.includes(key)) return;
    const next = [key, ...vouched.keys].find(({ bytes }) => bytes.equals(nextKey)) ?? new PublicKey(nextKey);
    this.#vouched.set(sender, { ...vouched, keys: [key, next] });
  }

  /** Forgets idle nodes, once nothing that they sent could still be replayed. */
  #sweep(now: number): void {
    for (const [id, { usedAt, window, associations }] of this.#all) {
      if (usedAt >= this.#sweptAt || window.latest >= now - MAX_CLOCK_OFFSET_MS) continue;
      associations.close();
      this.#all.delete(id);
    }
    this.#sweptAt = this.elapsed;
  }
}
