/**
 * Roles know nothing of GSO and GRO. These functions show a role only the first segment of a batch. The others differ
 * in nothing that it looks at, and none is longer. So if it passes the first on untouched, they go with it.
 */

import type { Effect } from "../protocol/effects.ts";
import { type Batch, coalesceTcp, type GroPacket, packetsOf } from "../wire/ip/batch.ts";
import { isCongested } from "../wire/ip/ip.ts";

/** A role's effect, or the same for a whole batch. */
export type BatchedEffect =
  | Exclude<Effect, { kind: "send" | "carried" }>
  | (Extract<Effect, { kind: "send" }> & { readonly segmentSize?: number })
  | (Extract<Effect, { kind: "carried" }> & { readonly packets?: number })
  | { readonly kind: "deliver-batch"; readonly coalesced: GroPacket };

type Decide = (packet: Buffer) => Effect[];

/** For a GSO batch: the segments of one TCP packet. */
export function sendBatch(batch: Batch, decide: Decide): BatchedEffect[] {
  return decideOnce(batch, decide, (effect, first) =>
    effect.kind === "send" && isSame(effect.payload, first)
      ? { ...effect, payload: batch.bytes, segmentSize: batch.size }
      : undefined,
  );
}

/** For one of the `runsOf` a GRO batch. `trafficClass` is that of its outer header. The effects last until the next call. */
export function receiveBatch(run: Batch, trafficClass: number, decide: Decide): BatchedEffect[] {
  // The role copies a congestion mark into each packet.
  const coalesced = isCongested(trafficClass) ? undefined : coalesceTcp(run);
  return decideOnce(run, decide, (effect, first) =>
    coalesced && effect.kind === "deliver" && isSame(effect.packet, first)
      ? { kind: "deliver-batch", coalesced }
      : undefined,
  );
}

/** The role gets copies, since it may keep them. */
function decideOnce(
  { bytes, size }: Batch,
  decide: Decide,
  widen: (effect: Effect, first: Buffer) => BatchedEffect | undefined,
): BatchedEffect[] {
  const first = Buffer.from(bytes.subarray(0, size));
  const effects = decide(first);
  const [passing, counting] = effects;
  const wide = passing && effects.length === 2 ? widen(passing, first) : undefined;
  if (wide && counting?.kind === "carried")
    return [wide, { ...counting, bytes: bytes.length, packets: Math.ceil(bytes.length / size) }];
  const rest = packetsOf({ bytes: bytes.subarray(size), size });
  return [...effects, ...rest.flatMap((packet) => decide(Buffer.from(packet)))];
}

function isSame(a: Buffer, b: Buffer): boolean {
  return a.buffer === b.buffer && a.byteOffset === b.byteOffset && a.length === b.length;
}
