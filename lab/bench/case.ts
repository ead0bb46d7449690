/**
 * A case is a further part of the benchmark, with a lab of its own shape. Each file in `cases/` exports one as
 * `benchCase`.
 */
import type { Lab } from "../lab.ts";
import type { LabOptions } from "../topology.ts";

export interface BenchCase {
  readonly summary: string;
  /** Where its lab differs from the default one. */
  readonly needs: Partial<LabOptions>;
  /** The case leaves its lab unfit for anything else, and so always starts one. */
  readonly spendsLab?: boolean;
  /** Unless it spends its lab, it leaves the lab as it found it. */
  run(lab: Lab, rounds: number): Promise<Figure[]>;
}

/** One row of the report. */
export interface Figure {
  readonly name: string;
  readonly unit: string;
  readonly samples: readonly number[];
  /** What it is held against, with a sample from each of the same rounds. */
  readonly baseline?: { readonly name: string; readonly samples: readonly number[] };
  /** Such as `≥ 0.9`: of the ratio if there is a baseline, and otherwise of the largest sample. */
  readonly target?: string;
}

/** The fewest samples of a gap or a delay, whatever the number of rounds. */
export const MIN_TRIALS = 20;

/** Takes each measure once a round. */
export async function interleave<Key extends string>(
  rounds: number,
  measures: Readonly<Record<Key, () => Promise<number>>>,
): Promise<Record<Key, number[]>> {
  const keys = Object.keys(measures) as Key[];
  const samples = byKey(keys, (): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const key of orderIn(round, keys)) samples[key].push(await measures[key]());
  }
  return samples;
}

/** Varies the order from round to round, so that no measure always runs first, or always after the same other one. */
export function orderIn<T>(round: number, items: readonly T[]): T[] {
  const shift = Math.floor(round / 2) % items.length;
  const rotated = [...items.slice(shift), ...items.slice(0, shift)];
  return round % 2 === 0 ? rotated : rotated.toReversed();
}

export function byKey<Key extends string, T>(keys: readonly Key[], make: (key: Key) => T): Record<Key, T> {
  return Object.fromEntries(keys.map((key) => [key, make(key)])) as Record<Key, T>;
}
