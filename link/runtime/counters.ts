import { ACTIONS } from "../datapath/maps/layout.ts";
import type { Action } from "../protocol/effects.ts";
import { DROP_REASONS, type DropReason } from "../wire/drop.ts";
import type { Endpoint } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import type { DropFeed } from "./inspection/drops.ts";
import type { Tally } from "./metrics.ts";

/** These count what one role carries and drops in user space, and report each drop to whoever is watching. */
export class PacketCounters {
  readonly tally: Tally = { packets: [], bytes: [], drops: [] };
  /** Who sent the datagram that is being handled. */
  sender: Endpoint | undefined;
  /** Unset in a process with no inspection socket. */
  feed: DropFeed | undefined;
  readonly #port: number;
  readonly #endpointOf: (peer: Endpoint) => Endpoint;

  /** `endpointOf` gives the endpoint to report for a sender. */
  constructor(port: number, endpointOf: (peer: Endpoint) => Endpoint) {
    this.#port = port;
    this.#endpointOf = endpointOf;
  }

  carried(action: Action, bytes: number, packets = 1): void {
    add(this.tally.packets, ACTIONS[action], packets);
    add(this.tally.bytes, ACTIONS[action], bytes);
  }

  drop(reason: DropReason, packet?: IpPacket): void {
    add(this.tally.drops, DROP_REASONS[reason], 1);
    if (!this.feed?.isWatched) return;
    const sender = this.sender && this.#endpointOf(this.sender);
    this.feed.note({ reason, where: "userspace", port: this.#port, packet, sender });
  }
}

function add(counts: number[], index: number, amount: number): void {
  counts[index] = (counts[index] ?? 0) + amount;
}
