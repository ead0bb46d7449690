/** Keeps a Client's doors in step with the link's `encapsulation`: its sockets, and its entries in the kernel. */
import { Doors } from "../datapath/doors.ts";
import { type KernelMaps, monotonicMillis } from "../datapath/kernel-maps.ts";
import { FORMER_FORMAT_MS } from "../roles/formats/direct-formats.ts";
import type { Millis } from "../roles/timers.ts";
import type { Address } from "../wire/address.ts";
import { type Door, doorsOf, type Encapsulation, secretTrouble } from "../wire/formats/encapsulation.ts";
import { templateOf } from "../wire/formats/table.ts";
import { syncDoors } from "./kernel-formats.ts";

export class ClientDoors extends Doors {
  /** When each was last wanted. One stays open while the role takes its format. */
  readonly #wantedAt = new Map<Door, Millis>();
  /** Whether the kernel may have entries, as it may from before a restart. */
  #hasEntries = true;
  /** Why the link's format is not in use here. */
  trouble: string | undefined;

  /** Returns the format if it can be used. */
  follow(encapsulation: Encapsulation | undefined): Encapsulation | undefined {
    const now = monotonicMillis();
    const flaw = encapsulation && secretTrouble(encapsulation);
    const wanted = encapsulation && !flaw ? doorsOf(encapsulation) : [];
    for (const door of wanted) this.#wantedAt.set(door, now);
    for (const [door, at] of this.#wantedAt) if (now - at > FORMER_FORMAT_MS) this.#wantedAt.delete(door);
    this.keep([...this.#wantedAt.keys()]);
    this.trouble = flaw ? `its secret ${flaw}` : this.troubleAt(wanted);
    return this.trouble ? undefined : encapsulation;
  }

  mirror(
    { family }: KernelMaps,
    station: number,
    usable: Encapsulation | undefined,
    addresses: readonly Address[],
  ): void {
    const template = usable && templateOf(usable, "inbound");
    if (!family || (!template && !this.#hasEntries)) return;
    syncDoors(
      family,
      { station, device: 0 },
      template ? addresses.map((local) => ({ local, template })) : [],
    );
    this.#hasEntries = template !== undefined;
  }
}
