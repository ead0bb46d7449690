/**
 * Lets a role decide once for all the segments of one TCP packet. They differ in nothing that it looks at, and
 * none is longer than the first. So if it passes the first on untouched, the rest can go with it.
 */
import { isCongested } from "../wire/ip.ts";
import { mergeTcp, packetsOf, runsOf, type Train } from "../wire/train.ts";
import type { Effect } from "./effects.ts";

type Decide = (packet: Buffer) => Effect[];

/** For a train that was cut from one packet. */
export function sendTrain(train: Train, decide: Decide): Effect[] {
  return decideOnce(train, decide, (effect, first) =>
    effect.kind === "send" && isSame(effect.payload, first)
      ? { ...effect, payload: train.bytes, trainSize: train.size }
      : undefined,
  );
}

/** For whatever the kernel has put in one train. `trafficClass` is that of its outer header. */
export function receiveTrain(train: Train, trafficClass: number, decide: Decide): Effect[] {
  return runsOf(train).flatMap((run) => {
    // The role copies a congestion mark into each packet.
    const merged = isCongested(trafficClass) ? undefined : mergeTcp(run);
    if (!merged) return packetsOf(run).flatMap((packet) => decide(packet));
    return decideOnce(run, decide, (effect, first) =>
      effect.kind === "deliver" && isSame(effect.packet, first)
        ? { kind: "deliver-uncut", uncut: merged }
        : undefined,
    );
  });
}

function decideOnce(
  train: Train,
  decide: Decide,
  widen: (effect: Effect, first: Buffer) => Effect | undefined,
): Effect[] {
  const { bytes, size } = train;
  const first = bytes.subarray(0, size);
  const effects = decide(first);
  const [passing, counting] = effects;
  const wide = passing && effects.length === 2 ? widen(passing, first) : undefined;
  if (wide && counting?.kind === "carried")
    return [wide, { ...counting, bytes: bytes.length, packets: Math.ceil(bytes.length / size) }];
  return [
    ...effects,
    ...packetsOf(train)
      .slice(1)
      .flatMap((packet) => decide(packet)),
  ];
}

function isSame(a: Buffer, b: Buffer): boolean {
  return a.buffer === b.buffer && a.byteOffset === b.byteOffset && a.length === b.length;
}
