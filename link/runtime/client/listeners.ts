/** This keeps a Client's listeners in step with the link's tunnel format: the sockets, and their entries in the kernel. */

import type { Millis } from "../../core/timers.ts";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { listenersOf, secretProblem, templateOf } from "../../encap/table.ts";
import { FORMER_FORMAT_MS } from "../../protocol/paths/format-paths.ts";
import { Listeners } from "../../underlay/ip/listeners.ts";
import type { EncapsulationConfig, ListenerKey } from "../../wire/encap/config.ts";
import type { Address } from "../../wire/ip/address.ts";
import { syncListeners } from "../mirror/formats.ts";

export class ClientListeners extends Listeners {
  /** When each listener was last wanted. It stays open for as long as the role accepts a former format. */
  readonly #wantedAt = new Map<ListenerKey, Millis>();
  /** Whether the kernel may have entries, as it may from before a restart. */
  #hasEntries = true;
  /** Why the link's format is not in use here. */
  problem: string | undefined;

  /** Returns the format if it can be used. */
  follow(encapsulation: EncapsulationConfig | undefined): EncapsulationConfig | undefined {
    const now = monotonicMillis();
    const flaw = encapsulation && secretProblem(encapsulation);
    const wanted = encapsulation && !flaw ? listenersOf(encapsulation) : [];
    for (const key of wanted) this.#wantedAt.set(key, now);
    for (const [key, at] of this.#wantedAt) if (now - at > FORMER_FORMAT_MS) this.#wantedAt.delete(key);
    this.keep([...this.#wantedAt.keys()]);
    this.problem = flaw ? `its secret ${flaw}` : this.problemAt(wanted);
    return this.problem ? undefined : encapsulation;
  }

  mirror(
    maps: KernelMaps,
    rolePort: number,
    usable: EncapsulationConfig | undefined,
    addresses: readonly Address[],
  ): void {
    const template = usable && templateOf(usable, "inbound");
    if (!template && !this.#hasEntries) return;
    syncListeners(
      maps,
      { rolePort, device: 0 },
      template ? addresses.map((local) => ({ local, template })) : [],
    );
    this.#hasEntries = template !== undefined;
  }
}
