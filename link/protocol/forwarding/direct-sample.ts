/** A direct sample is the newest pair of prefixes of each family whose traffic goes direct to one neighbor. Probes of forms borrow their addresses. */
import { mayGoPlain } from "../../wire/encap/plain.ts";
import { type Addresses, type Family, familyOf, firstHost, type Prefix } from "../../wire/ip/address.ts";

export class DirectSample {
  readonly #ends: Record<Family, Partial<Addresses>> = { 4: {}, 6: {} };

  of(family: Family): Addresses | undefined {
    const { source, destination } = this.#ends[family];
    return source === undefined || destination === undefined ? undefined : { source, destination };
  }

  /**
   * A global prefix never replaces another, since the form with no tunnel cannot be probed from it. Returns whether
   * this end had no address before, or only a global one.
   */
  note(end: keyof Addresses, prefix: Prefix): boolean {
    const [family, address] = [familyOf(prefix.address), firstHost(prefix)];
    const old = this.#ends[family][end];
    if (old !== undefined && !mayGoPlain(address)) return false;
    this.#ends[family] = { ...this.#ends[family], [end]: address };
    return old === undefined || !mayGoPlain(old);
  }
}
