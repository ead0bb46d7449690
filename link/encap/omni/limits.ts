/** Keeps the largest packet that we and each neighbor will reassemble: draft-templin-6man-omni-47 §6.8. */

import type { Millis } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type IpPacket, parseQuotedIp } from "../../wire/ip/ip.ts";
import {
  buildCarrier,
  type Carrier,
  MIN_FRAGMENT_BYTES,
  parseQuotedCarrier,
} from "../../wire/omni/oal/carrier.ts";
import { REASSEMBLY_LIMITS, type ReassemblyLimit } from "../../wire/omni/options/sub-options.ts";
import type { LinkContext, LinkOwner } from "../context.ts";
import { RecentKeys } from "./recent.ts";

// Ours.
const SOFT_LIMIT_MS = 10_000;
const WARNING_GAP_MS = 500;
const MAX_WARNED = 4096;
/** With no more, the message fits the smallest path in one piece. */
const QUOTE_BYTES = MIN_FRAGMENT_BYTES / 2;

interface Limits {
  hard: number;
  soft: number;
  softUntil: Millis;
}

export class ReassemblyLimits {
  readonly #context: LinkContext;
  readonly #owner: LinkOwner;
  readonly #theirs = new Map<NodeId, Limits>();
  readonly #warned = new RecentKeys(WARNING_GAP_MS, MAX_WARNED);

  constructor(context: LinkContext, owner: LinkOwner) {
    this.#context = context;
    this.#owner = owner;
  }

  /** Our hard limit. A peer cluster may have a larger MTU than ours. */
  get own(): ReassemblyLimit {
    const bytes = Math.max(REASSEMBLY_LIMITS.least, this.#context.settings.mtu);
    return { bytes, hard: true, fragment: Buffer.alloc(0) };
  }

  /** Asks a neighbor whose packets are piling up incomplete for smaller ones. */
  warn(to: NodeId, first: Carrier): void {
    if (!this.#warned.add(this.#context.now, to)) return;
    const fragment = buildCarrier(first).subarray(0, QUOTE_BYTES);
    this.#owner.tell(to, { limits: [{ bytes: REASSEMBLY_LIMITS.least, hard: false, fragment }] });
  }

  learn(from: NodeId, limits: readonly ReassemblyLimit[]): void {
    const { most } = REASSEMBLY_LIMITS;
    const known = this.#theirs.get(from) ?? { hard: most, soft: most, softUntil: 0 };
    this.#theirs.set(from, known);
    for (const { bytes, hard, fragment } of limits) {
      Object.assign(
        known,
        hard ? { hard: bytes } : { soft: bytes, softUntil: this.#context.now + SOFT_LIMIT_MS },
      );
      const carrier = parseQuotedCarrier(fragment);
      const quoted = carrier.kind === "drop" ? carrier : parseQuotedIp(carrier.data);
      if (quoted.kind === "ip") this.#owner.tooBig(quoted, bytes, !hard);
    }
  }

  /** Whether the neighbor takes the packet. If it would rather not, the packet's source is told. */
  admits(to: NodeId, packet: IpPacket): boolean {
    const known = this.#theirs.get(to);
    const { length } = packet.bytes;
    if (known && length > known.hard) {
      this.#owner.tooBig(packet, known.hard, false);
      return false;
    }
    if (known && length > known.soft && this.#context.now < known.softUntil)
      this.#owner.tooBig(packet, known.soft, true);
    return true;
  }

  /** Forgets those that are no longer neighbors. */
  sweep(): void {
    for (const id of this.#theirs.keys()) if (!this.#context.table.neighbor(id)) this.#theirs.delete(id);
  }
}
