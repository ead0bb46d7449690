import { monotonicMillis, toSeconds } from "../../datapath/clock.ts";
import { KernelMap } from "../../datapath/maps/kernel-map.ts";
import { DROP_REPORT, DROP_WATCH, ID } from "../../datapath/maps/layout.ts";
import { pinPath } from "../../datapath/maps/pins.ts";
import { readRing } from "../../datapath/maps/ring.ts";
import { DROP_REASONS, type DropReason } from "../../wire/drop.ts";
import { parseQuotedIp } from "../../wire/ip/ip.ts";
import type { DropFeed, DropSource } from "./drops.ts";

/** The kernel stops by itself this long after the last poll, should the process die. */
const WATCH_SECONDS = 5;
const REASONS = new Map<number, DropReason>(
  Object.entries(DROP_REASONS).map(([name, number]) => [number, name as DropReason]),
);

/** This reads what the eBPF programs drop, for all the roles of the node, from their ring buffer. */
export class KernelDrops implements DropSource {
  #stopReading: (() => void) | undefined;

  poll(feed: DropFeed): void {
    const now = toSeconds(monotonicMillis());
    this.#stopReading ??= readRing("drop_reports", (record) => {
      const { rolePort: port, reason: number, second, size, quote } = DROP_REPORT.decode(record);
      const [reason, packet] = [REASONS.get(number), parseQuotedIp(quote.subarray(0, size))];
      // The ring may still hold what came after the last watcher left. The kernel's clock lags by a tick.
      if (!reason || second < now - 1) return;
      feed.note({ reason, where: "kernel", port, packet: packet.kind === "ip" ? packet : undefined });
    });
    using watch = new KernelMap(pinPath("drop_watch"), ID, DROP_WATCH);
    watch.set({ value: 0 }, { until: now + WATCH_SECONDS });
  }

  rest(): void {
    this.#stopReading?.();
    this.#stopReading = undefined;
  }
}
