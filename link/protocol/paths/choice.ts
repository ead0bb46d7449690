/** Chooses which of a neighbor's paths carry each DSCP, by both ends' preferences: draft-templin-aerolink-55 §3.4. */
import type { LinkPreference } from "../../wire/nd/link-preference.ts";
import type { TrafficSelector } from "../../wire/omni/options/traffic-selector.ts";
import { DSCP_COUNT, type PathRule } from "../neighbor/neighbor.ts";

export interface Candidate {
  /** The neighbor's link ID, once it is known. */
  readonly linkId?: number;
  /** Only those of the highest fitness are used, whatever the preferences. 0 is never used. */
  readonly fitness: number;
  readonly ours: readonly LinkPreference[];
  readonly theirs: readonly LinkPreference[];
}

const MEDIUM = 2;

/** For each DSCP, a mask of the candidates that the less willing end likes best, and then the other end. */
export function chooseByDscp(candidates: readonly Candidate[]): Uint8Array {
  const fittest = Math.max(1, ...candidates.map(({ fitness }) => fitness));
  const maskFor = (dscp: number): number => {
    const scores = candidates.map((each) => (each.fitness === fittest ? score(each, dscp) : -1));
    const best = Math.max(0, ...scores);
    return scores.reduce((mask, each, slot) => (each === best ? mask | (1 << slot) : mask), 0);
  };
  const choice = new Uint8Array(DSCP_COUNT).fill(maskFor(0));
  for (const { ours, theirs } of candidates) {
    for (const { dscp } of [...ours, ...theirs]) choice[dscp] = maskFor(dscp);
  }
  return choice;
}

/**
 * The neighbor's selectors as rules (draft-templin-6man-omni-47 §14). Traffic keeps to a link only while that
 * is as fit as any. Copies go even by a path that is down: on a lossy one, they may arrive where probes did not.
 */
export function chooseBySelector(
  candidates: readonly Candidate[],
  selectors: readonly TrafficSelector[],
): PathRule[] {
  const fittestOn = (linkId?: number): number =>
    Math.max(
      1,
      ...candidates.filter((it) => (linkId ?? it.linkId) === it.linkId).map(({ fitness }) => fitness),
    );
  const slotsOn = (linkId: number, fitness: number): number[] =>
    candidates.flatMap((it, slot) => (it.linkId === linkId && it.fitness === fitness ? 1 << slot : []));
  return selectors.flatMap(({ linkIds, ...match }) => {
    const each = linkIds.flatMap((linkId) => slotsOn(linkId, fittestOn(linkId)).slice(0, 1));
    const copies = each.length > 1;
    const slots = copies ? each : linkIds.flatMap((linkId) => slotsOn(linkId, fittestOn()));
    return slots.length > 0 ? { ...match, mask: slots.reduce((mask, bit) => mask | bit), copies } : [];
  });
}

function score({ ours, theirs }: Candidate, dscp: number): number {
  const both = [preferenceFor(ours, dscp), preferenceFor(theirs, dscp)];
  return 4 * Math.min(...both) + Math.max(...both);
}

function preferenceFor(preferences: readonly LinkPreference[], dscp: number): number {
  const entry = preferences.find((each) => each.dscp === dscp) ?? preferences.find((each) => each.dscp === 0);
  return entry?.preference ?? MEDIUM;
}
