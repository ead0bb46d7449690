/**
 * Lets a role decide once for all the segments of one TCP packet. They differ in nothing that it looks at, and
 * none is longer than the first. So if it passes the first on untouched, the rest can go with it.
 */

import type { Effect } from "../protocol/effects.ts";
import { type Batch, coalesceTcp, packetsOf } from "../wire/ip/batch.ts";
import { isCongested } from "../wire/ip/ip.ts";

type Decide = (packet: Buffer) => Effect[];

/** For a train that was cut from one packet. */
export function sendBatch(train: Batch, decide: Decide): Effect[] {
  return decideOnce(train, decide, (effect, first) =>
    effect.kind === "send" && isSame(effect.payload, first)
      ? { ...effect, payload: train.bytes, segmentSize: train.size }
      : undefined,
  );
}

/** For one of `runsOf`. `trafficClass` is that of its outer header. The effects last until the next call. */
export function receiveBatch(run: Batch, trafficClass: number, decide: Decide): Effect[] {
  // The role copies a congestion mark into each packet.
  const uncut = isCongested(trafficClass) ? undefined : coalesceTcp(run);
  return decideOnce(run, decide, (effect, first) =>
    uncut && effect.kind === "deliver" && isSame(effect.packet, first)
      ? { kind: "deliver-uncut", uncut }
      : undefined,
  );
}

/** The role gets copies, since it may keep them. */
function decideOnce(
  { bytes, size }: Batch,
  decide: Decide,
  widen: (effect: Effect, first: Buffer) => Effect | undefined,
): Effect[] {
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
