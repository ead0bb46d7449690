/** This file translates an `Adaptation` to and from the header and sub-options of an OMNI option. */
import type { Adaptation } from "../adaptation.ts";
import type { OmniMessage } from "../messages/message.ts";
import type { Extensions } from "./extensions.ts";
import { attributesOf } from "./links.ts";
import { type InterfaceAttributes, JOB, NOWHERE } from "./multilink.ts";
import { FLAG, NO_SYNCHRONIZATION, type Synchronization } from "./option.ts";
import { type SubOption, valuesOf } from "./sub-options.ts";
import { fromWireSelectors, toWireSelectors } from "./traffic-selector.ts";

/** The A and B counts of the Multilink Forwarding Parameters for each job code, on a path of one hop. */
const COUNTS = [
  { a: 0, b: 1 },
  { a: 1, b: 0 },
  { a: 1, b: 1 },
  { a: 1, b: 0 },
] as const;

export function synchronizationOf({ offer, acknowledged, reset, ping }: Adaptation): Synchronization {
  const flags =
    (offer ? FLAG.syn : 0) |
    (acknowledged ? FLAG.ack : 0) |
    (reset ? FLAG.reset : 0) |
    (ping ? FLAG.ping : 0);
  const window = (offer ?? acknowledged)?.window ?? 0;
  return { sequence: offer?.initial ?? 0, acknowledgment: acknowledged?.next ?? 0, flags, window };
}

/** The Multilink Forwarding Parameters come first, as §12.2.4 asks. `own` is the interface that sends them. */
export function subOptionsOf(adaptation: Adaptation, own: InterfaceAttributes | undefined): SubOption[] {
  const { vector, limits = [], reports, selectors = [] } = adaptation;
  const subOptions: SubOption[] = [];
  if (vector) {
    const { job, prober, given } = vector;
    const ends = [own, undefined].map((it) => ({ ...(it ?? attributesOf(undefined)), bridge: NOWHERE }));
    const segments = job === JOB.initialize ? ends : job === JOB.build ? ends.toReversed() : [];
    const counts = COUNTS[job] ?? COUNTS[0];
    const value = { job, ...counts, indexes: [prober, given], tunnel: NO_SYNCHRONIZATION, segments };
    subOptions.push({ kind: "forwarding", value });
  }
  for (const value of limits) subOptions.push({ kind: "limit", value });
  if (reports) subOptions.push({ kind: "reports", value: reports });
  for (const value of selectors.flatMap(toWireSelectors)) subOptions.push({ kind: "selector", value });
  return subOptions;
}

/** Returns nothing if the message has none of these fields. */
export function adaptationIn(
  { header, subOptions }: OmniMessage,
  extensions: Extensions,
): Adaptation | undefined {
  const { flags, window } = header;
  const [forwarding] = valuesOf(subOptions, "forwarding");
  const [prober = 0, given = 0] = forwarding?.indexes ?? [];
  const limits = [true, false].flatMap(
    (hard) => valuesOf(subOptions, "limit").find((it) => it.hard === hard) ?? [],
  );
  const reports = valuesOf(subOptions, "reports").flat();
  const selectors = valuesOf(subOptions, "selector");
  const adaptation: Adaptation = {
    ...(flags & FLAG.syn && { offer: { initial: header.sequence, window } }),
    ...(flags & FLAG.ack && { acknowledged: { next: header.acknowledgment, window } }),
    ...(flags & FLAG.reset && { reset: true }),
    ...(flags & FLAG.ping && { ping: true }),
    ...(forwarding && { vector: { job: forwarding.job, prober, given } }),
    ...(extensions.bulk && { bulk: true }),
    ...(limits.length > 0 && { limits }),
    ...(reports.length > 0 && { reports }),
    ...((extensions.selects || selectors.length > 0) && { selectors: fromWireSelectors(selectors) }),
  };
  return Object.keys(adaptation).length > 0 ? adaptation : undefined;
}
