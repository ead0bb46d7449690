/**
 * `HostLeases` keeps a host supplied with one prefix of each family. It asks for them by DHCPv6, asks again
 * after a failure, and renumbers if told to.
 */
import type { Want } from "../protocol/model.ts";
import type { ClientRuntime } from "../runtime/client/client.ts";
import { hostHolderId } from "../wire/aero/identity.ts";
import { FAMILIES, type Family, type Prefix } from "../wire/ip/address.ts";

const REQUEST_TIMEOUT_MS = 10_000;
const RETRY_MS = { unavailable: 1_000, refused: 5_000 } as const;

interface Slot {
  readonly want: Want;
  prefixes: readonly Prefix[];
  /** Infinite while a request is out, and once it is granted. */
  askAt: number;
  /** When the prefix is to be given up for another. */
  renumberAt?: number;
  failure?: string;
}

export class HostLeases {
  readonly #runtime: ClientRuntime;
  readonly #name: string;
  readonly #lifetimeMs: number;
  readonly #slots = new Map<Family, Slot>();

  constructor(runtime: ClientRuntime, name: string, lifetimeMs = Infinity) {
    this.#lifetimeMs = lifetimeMs;
    this.#runtime = runtime;
    this.#name = name;
  }

  get prefixes(): Prefix[] {
    return FAMILIES.flatMap((family) => this.#slots.get(family)?.prefixes ?? []);
  }

  get failure(): string | undefined {
    const lacking = [...this.#slots.values()].find(({ prefixes }) => prefixes.length === 0);
    return (
      lacking && `the host has no IPv${lacking.want.family} prefix: ${lacking.failure ?? "it is asking"}`
    );
  }

  sync(wants: readonly Want[]): void {
    for (const [family, { want, renumberAt = Infinity }] of this.#slots) {
      const isWanted = wants.some((it) => it.family === family && it.length === want.length);
      if (isWanted && renumberAt > performance.now()) continue;
      this.#runtime.release(hostHolderId(this.#name, family));
      this.#slots.delete(family);
    }
    for (const want of wants) {
      const slot = this.#slots.get(want.family) ?? { want, prefixes: [], askAt: 0 };
      this.#slots.set(want.family, slot);
      if (slot.askAt <= performance.now()) void this.#ask(slot);
    }
  }

  /** A Server has ended the holder's lease. */
  lost(holderId: string, failure: string): void {
    for (const [family, slot] of this.#slots) {
      if (hostHolderId(this.#name, family) === holderId)
        Object.assign(slot, { prefixes: [], askAt: 0, failure });
    }
  }

  async #ask(slot: Slot): Promise<void> {
    const id = hostHolderId(this.#name, slot.want.family);
    slot.askAt = Infinity;
    const answer = await this.#runtime.request({ id }, [slot.want], REQUEST_TIMEOUT_MS);
    if (this.#slots.get(slot.want.family) !== slot) return;
    if (answer.kind === "granted") {
      this.#runtime.attach(id, { kind: "host" });
      slot.renumberAt = performance.now() + this.#lifetimeMs;
      slot.prefixes = answer.delegations.map(({ prefix }) => prefix);
    } else {
      slot.failure = answer.message;
      slot.askAt = performance.now() + RETRY_MS[answer.kind];
    }
  }
}
