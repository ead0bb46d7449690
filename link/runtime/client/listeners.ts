/** Keeps a Client's doors in step with the link's `encapsulation`: its sockets, and its entries in the kernel. */

import type { Millis } from "../../core/timers.ts";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { FORMER_FORMAT_MS } from "../../protocol/paths/format-paths.ts";
import { Listeners } from "../../underlay/ip/listeners.ts";
import {
  type EncapsulationConfig,
  type ListenerKey,
  listenersOf,
  secretProblem,
} from "../../wire/encap/config.ts";
import { templateOf } from "../../wire/encap/format.ts";
import type { Address } from "../../wire/ip/address.ts";
import { syncListeners } from "../mirror/formats.ts";

export class ClientListeners extends Listeners {
  /** When each was last wanted. One stays open while the role takes its format. */
  readonly #wantedAt = new Map<ListenerKey, Millis>();
  /** Whether the kernel may have entries, as it may from before a restart. */
  #hasEntries = true;
  /** Why the link's format is not in use here. */
  trouble: string | undefined;

  /** Returns the format if it can be used. */
  follow(encapsulation: EncapsulationConfig | undefined): EncapsulationConfig | undefined {
    const now = monotonicMillis();
    const flaw = encapsulation && secretProblem(encapsulation);
    const wanted = encapsulation && !flaw ? listenersOf(encapsulation) : [];
    for (const door of wanted) this.#wantedAt.set(door, now);
    for (const [door, at] of this.#wantedAt) if (now - at > FORMER_FORMAT_MS) this.#wantedAt.delete(door);
    this.keep([...this.#wantedAt.keys()]);
    this.trouble = flaw ? `its secret ${flaw}` : this.troubleAt(wanted);
    return this.trouble ? undefined : encapsulation;
  }

  mirror(
    maps: KernelMaps,
    station: number,
    usable: EncapsulationConfig | undefined,
    addresses: readonly Address[],
  ): void {
    const template = usable && templateOf(usable, "inbound");
    if (!template && !this.#hasEntries) return;
    syncListeners(
      maps,
      { rolePort: station, device: 0 },
      template ? addresses.map((local) => ({ local, template })) : [],
    );
    this.#hasEntries = template !== undefined;
  }
}
