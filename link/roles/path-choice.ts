/** Which of a neighbor's paths carry each DSCP, by both ends' preferences: draft-templin-aerolink-55 §3.4. */
import type { LinkPreference } from "../wire/link-preference.ts";
import { DSCP_COUNT } from "./neighbor.ts";

export interface Candidate {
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

function score({ ours, theirs }: Candidate, dscp: number): number {
  const both = [preferenceFor(ours, dscp), preferenceFor(theirs, dscp)];
  return 4 * Math.min(...both) + Math.max(...both);
}

function preferenceFor(preferences: readonly LinkPreference[], dscp: number): number {
  const entry = preferences.find((each) => each.dscp === dscp) ?? preferences.find((each) => each.dscp === 0);
  return entry?.preference ?? MEDIUM;
}
