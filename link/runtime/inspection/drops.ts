import { once } from "node:events";
import { setInterval } from "node:timers/promises";
import type { DropEvent } from "../../wire/inspection.ts";
import { type Endpoint, formatAddress, formatEndpoint } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { portsOf, transportOf } from "../../wire/ip/transport.ts";

export interface Dropped extends Pick<DropEvent, "reason" | "where" | "port"> {
  readonly packet?: IpPacket;
  readonly sender?: Endpoint;
}

/** A drop source, such as the kernel, reports drops only while it is polled. */
export interface DropSource {
  /** Called each second while anyone watches. */
  poll(feed: DropFeed): void | Promise<void>;
  /** The last watcher has left. */
  rest(): void;
}

const INTERVAL_MS = 1_000;
/** The most kinds of drop that are told apart in one second. Further kinds are counted by their reason alone. */
const MAX_KINDS = 256;

/** The drop feed tells watchers which packets a process drops. With nobody watching, a drop costs one comparison. */
export class DropFeed {
  readonly #watchers = new Set<(events: DropEvent[]) => void>();
  readonly #sources: DropSource[] = [];
  readonly #pending = new Map<string, DropEvent>();
  #running: Promise<void> | undefined;

  addSource(source: DropSource): void {
    this.#sources.push(source);
  }

  get isWatched(): boolean {
    return this.#watchers.size > 0;
  }

  note({ packet, sender, ...rest }: Dropped): void {
    const transport = packet && transportOf(packet);
    this.count({
      ...rest,
      packets: 1,
      sender: sender && formatEndpoint(sender),
      source: packet && formatAddress(packet.source),
      destination: packet && formatAddress(packet.destination),
      protocol: transport?.protocol,
      destinationPort: transport && portsOf(transport)?.destination,
    });
  }

  count({ packets, ...details }: DropEvent): void {
    const { reason, where, port } = details;
    const isNew = !this.#pending.has(JSON.stringify(details));
    const kind = isNew && this.#pending.size >= MAX_KINDS ? { reason, where, port } : details;
    const key = JSON.stringify(kind);
    this.#pending.set(key, { ...kind, packets: packets + (this.#pending.get(key)?.packets ?? 0) });
  }

  /** Resolves when the signal comes, and rejects if a source fails. */
  async watch(onEvent: (event: DropEvent) => void, signal: AbortSignal): Promise<void> {
    const watcher = (events: DropEvent[]): void => events.forEach(onEvent);
    const left = once(signal, "abort");
    this.#watchers.add(watcher);
    try {
      // A run that was just ending for want of watchers is followed by another.
      while (!signal.aborted) {
        this.#running ??= this.#run();
        await Promise.race([left, this.#running]);
      }
    } finally {
      this.#watchers.delete(watcher);
    }
  }

  async #run(): Promise<void> {
    try {
      await this.#poll();
      for await (const _ of setInterval(INTERVAL_MS, undefined, { ref: false })) {
        await this.#poll();
        if (!this.isWatched) return;
        const events = [...this.#pending.values()];
        this.#pending.clear();
        for (const watcher of this.#watchers) watcher(events);
      }
    } finally {
      this.#running = undefined;
      this.#pending.clear();
      for (const source of this.#sources) source.rest();
    }
  }

  async #poll(): Promise<void> {
    for (const source of this.#sources) await source.poll(this);
  }
}
