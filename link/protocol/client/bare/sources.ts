/**
 * `BareSources` asks one neighbor, on one path, which of our prefixes it takes bare. WireGuard drops any other in
 * silence, so the question is repeated for as long as there are sources. No answer changes nothing: the kernel goes on
 * while the neighbor's agent is away.
 */
import { NONCE_BYTES } from "../../../core/constants.ts";
import type { Via } from "../../../core/datagram.ts";
import type { Millis, Timer } from "../../../core/timers.ts";
import { PREFIX_SOLICITATION_ADDRESS } from "../../../wire/aero/aero-address.ts";
import type { NodeId } from "../../../wire/aero/identity.ts";
import { type Prefix, prefixKey } from "../../../wire/ip/address.ts";
import { type BareSource, buildBareSources, MAX_BARE_SOURCES } from "../../../wire/nd/bare-sources.ts";
import type { RoleContext } from "../../role-context.ts";
import type { BareMirror } from "./mirror.ts";

/** Ours. The neighbor reports what it withdraws, so the repeat is only for a lost report or a rollback. */
export const ASK_INTERVAL_MS = 3_000;
/** Ours: about as long as the neighbor's device needs to take a prefix. It doubles with each try. */
const FIRST_RETRY_MS = 20;

interface Source {
  readonly prefix: Prefix;
  isConfirmed: boolean;
  askedAt: Millis;
  /** When to ask out of turn. */
  dueAt: Millis;
  tries: number;
}

export class BareSources {
  /** All questions on the path share it, since an answer names its prefixes. */
  readonly nonce: Buffer;
  readonly #context: RoleContext;
  readonly #mirror: BareMirror;
  readonly #neighbor: NodeId;
  readonly #path: Via;
  readonly #sources = new Map<string, Source>();
  #askedAt: Millis = -Infinity;
  #next: { readonly at: Millis; readonly timer: Timer } | undefined;

  constructor(context: RoleContext, mirror: BareMirror, neighbor: NodeId, path: Via) {
    this.nonce = context.environment.randomBytes(NONCE_BYTES);
    this.#context = context;
    this.#mirror = mirror;
    this.#neighbor = neighbor;
    this.#path = path;
  }

  isConfirmed(prefix: Prefix): boolean {
    return this.#sources.get(prefixKey(prefix))?.isConfirmed === true;
  }

  /** `isConfirmed` is for a source that the mirror holds from before a restart. */
  add(prefix: Prefix, isConfirmed = false): void {
    const { now } = this.#context;
    if (this.#sources.has(prefixKey(prefix))) return;
    this.#sources.set(prefixKey(prefix), { prefix, isConfirmed, askedAt: -Infinity, dueAt: now, tries: 0 });
    this.#askBy(now);
  }

  delete(prefix: Prefix): void {
    const source = this.#sources.get(prefixKey(prefix));
    if (source) this.#confirm(source, false);
    this.#sources.delete(prefixKey(prefix));
  }

  clear(): void {
    for (const { prefix } of this.#sources.values()) this.delete(prefix);
    this.#next?.timer.cancel();
    this.#next = undefined;
  }

  /** Asks about every source now. */
  recheck(): void {
    const { now } = this.#context;
    for (const source of this.#sources.values()) Object.assign(source, { dueAt: now, tries: 0 });
    if (this.#sources.size > 0) this.#askBy(now);
  }

  /** An answer with no list is from a neighbor that takes nothing bare, as one of an earlier version does. */
  hear(answer: readonly BareSource[] | undefined): void {
    for (const source of answer ? [] : this.#sources.values()) {
      source.dueAt = Infinity;
      this.#confirm(source, false);
    }
    let hasLostAny = false;
    for (const { prefix, isTaken } of answer ?? []) {
      const source = this.#sources.get(prefixKey(prefix));
      if (!source) continue;
      hasLostAny ||= source.isConfirmed && !isTaken;
      if (isTaken) source.dueAt = Infinity;
      this.#confirm(source, isTaken);
    }
    // The neighbor may have lost others too, or may be about to take this one again.
    if (hasLostAny) this.recheck();
  }

  #confirm(source: Source, isConfirmed: boolean): void {
    if (source.isConfirmed !== isConfirmed) this.#mirror.setConfirmed(this.#path, source.prefix, isConfirmed);
    source.isConfirmed = isConfirmed;
  }

  #askBy(at: Millis): void {
    if (this.#next && this.#next.at <= at) return;
    this.#next?.timer.cancel();
    this.#next = { at, timer: this.#context.timers.at(at, () => this.#wake()) };
  }

  #wake(): void {
    const { now } = this.#context;
    const sources = [...this.#sources.values()];
    this.#next = undefined;
    if (sources.length === 0) return;
    const due = sources.filter(({ dueAt }) => dueAt <= now);
    for (let i = 0; i < due.length; i += MAX_BARE_SOURCES) this.#ask(due.slice(i, i + MAX_BARE_SOURCES));
    if (now >= this.#askedAt + ASK_INTERVAL_MS)
      this.#ask(sources.sort((a, b) => a.askedAt - b.askedAt).slice(0, MAX_BARE_SOURCES));
    this.#askBy(sources.reduce((at, { dueAt }) => Math.min(at, dueAt), this.#askedAt + ASK_INTERVAL_MS));
  }

  #ask(sources: readonly Source[]): void {
    const { now, control, linkLocalAddress } = this.#context;
    this.#askedAt = now;
    for (const source of sources) {
      const gapMs = source.dueAt === Infinity ? Infinity : FIRST_RETRY_MS * 2 ** source.tries++;
      Object.assign(source, { askedAt: now, dueAt: gapMs < ASK_INTERVAL_MS ? now + gapMs : Infinity });
    }
    const anyone = PREFIX_SOLICITATION_ADDRESS;
    const bareSources = buildBareSources(sources.map(({ prefix }) => ({ prefix, isTaken: false })));
    const ends = { source: linkLocalAddress(), destination: anyone, target: anyone };
    const options = { nonce: this.nonce, bareSources };
    control.send(this.#neighbor, { kind: "solicitation", ...ends, options }, { via: this.#path });
  }
}
