/** A router probe is a VET host's Router Solicitation to one router, in SEAL's control messages. */

import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import { type Advertised, buildSolicitation, parseAdvertisement } from "../../wire/encap/vet.ts";
import type { Address } from "../../wire/ip/address.ts";
import { type ProbeKind, Prober } from "../paths/prober.ts";
import type { TunnelContext } from "./model.ts";

/** Ours: a host asks this often, and so notices a router's loss. */
const INTERVAL_MS = 2_000;

export class RouterProbe implements ProbeKind {
  readonly rememberedRounds = 1;
  readonly prober: Prober;
  readonly #context: TunnelContext;
  readonly #local: Address;
  readonly #transmit: (message: Buffer) => void;
  #nonce: Buffer = Buffer.alloc(0);

  constructor(context: TunnelContext, local: Address, transmit: (message: Buffer) => void) {
    this.prober = new Prober(context, this);
    this.#context = context;
    this.#local = local;
    this.#transmit = transmit;
  }

  /** A host turns to the next router as it sends the third probe, and does not wait for that one to fail. */
  get isUsable(): boolean {
    return this.prober.state === "up" && this.prober.silentRounds < MAX_RETRY;
  }

  /** What the router says. Nothing unless the message answers the last probe. */
  hear(message: Buffer): Omit<Advertised, "seconds"> | undefined {
    const advertised = parseAdvertisement(message, this.#nonce);
    if (advertised) this.prober.answer(this.#nonce.toString("hex"));
    return advertised;
  }

  interval(): number {
    return INTERVAL_MS;
  }

  send(): string {
    this.#nonce = this.#context.environment.randomBytes(NONCE_BYTES);
    this.#transmit(buildSolicitation(this.#local, this.#nonce));
    return this.#nonce.toString("hex");
  }
}
