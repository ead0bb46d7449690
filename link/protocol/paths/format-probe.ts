/** A format probe is a Neighbor Solicitation inside the link's tunnel format. There is one of these for each path. */
import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import type { Via } from "../../core/datagram.ts";
import type { FormatOptions } from "../../encap/context.ts";
import type { Encapsulation } from "../../encap/encapsulation.ts";
import { openFormat } from "../../encap/table.ts";
import type { Address } from "../../wire/ip/address.ts";
import type { Context } from "../context.ts";
import { type ProbeKind, Prober, UNPADDED } from "./prober.ts";

/** Ours: after the first few rounds, a neighbor that does not answer in the format is probed less and less often. */
const BACKOFF = { afterRounds: 2 * MAX_RETRY, longestMs: 16_000 } as const;

export interface FormatProbeOwner {
  isWanted(via: Via): boolean;
  send(probe: FormatProbe, nonce: Buffer): void;
  changed(via: Via): void;
}

export class FormatProbe implements ProbeKind {
  readonly rememberedRounds = MAX_RETRY;
  readonly prober: Prober;
  readonly via: Via;
  readonly local: Address;
  /** The format as it is open on this path, for probes and for data. */
  readonly encapsulation: Encapsulation;
  readonly #context: Context;
  readonly #owner: FormatProbeOwner;

  constructor(options: FormatOptions & { readonly context: Context }, owner: FormatProbeOwner) {
    this.prober = new Prober(options.context, this);
    this.via = options.via;
    this.local = options.local;
    this.encapsulation = openFormat(options);
    this.#context = options.context;
    this.#owner = owner;
  }

  interval(): number | undefined {
    if (!this.#owner.isWanted(this.via)) return undefined;
    const doublings = Math.max(0, this.prober.silentRounds - BACKOFF.afterRounds);
    return Math.min(this.#context.settings.probeIntervalMs * 2 ** doublings, BACKOFF.longestMs);
  }

  beginRound(): readonly number[] {
    if (this.prober.state === "down") this.encapsulation.reset?.();
    return UNPADDED;
  }

  send(): string {
    const nonce = this.#context.environment.randomBytes(NONCE_BYTES);
    this.#owner.send(this, nonce);
    return nonce.toString("hex");
  }

  /** Any answer ends the back-off. */
  onAnswer(): boolean {
    return true;
  }

  onChange(): void {
    this.#owner.changed(this.via);
  }
}
