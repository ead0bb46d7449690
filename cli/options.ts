/** These build and parse the kinds of flag that several commands have: counts, lists, choices and durations. */
import { InvalidArgumentError, Option } from "commander";

export function count(flags: string, description: string, fallback: number): Option {
  return new Option(flags, description).default(fallback).argParser(wholeNumber);
}

/** One number, or several with commas between. */
export function counts(flags: string, description: string, fallback: number | readonly number[]): Option {
  return new Option(flags, description)
    .default(fallback)
    .argParser((text) => (text.includes(",") ? words(text).map(wholeNumber) : wholeNumber(text)));
}

/** For a list, which may be several arguments, or one with commas or spaces in it. */
export function words(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, ...text.split(/[\s,]+/).filter(Boolean)];
}

export function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

export function choice(
  flags: string,
  description: string,
  choices: readonly string[],
  fallback: string,
): Option {
  return new Option(flags, description).choices(choices).default(fallback);
}

const SECONDS = { d: 86_400, h: 3_600, m: 60, s: 1 } as const;

/** Its value is in seconds. */
export function duration(flags: string, description: string, fallback: string, most = "30d"): Option {
  const parse = (text: string): number => {
    const seconds = secondsIn(text);
    if (seconds >= 1 && seconds <= secondsIn(most)) return seconds;
    throw new InvalidArgumentError(`It must be like 90s, 15m, 2h or 7d, and at most ${most}.`);
  };
  return new Option(flags, description).default(parse(fallback), fallback).argParser(parse);
}

function secondsIn(text: string): number {
  const [, amount, unit] = /^(\d+)([smhd])$/.exec(text) ?? [];
  return Number(amount) * SECONDS[unit as keyof typeof SECONDS];
}

/** `npm run` moves to the package's folder, and notes where the user was. */
export function userFolder(): string {
  const byNpm = process.env.npm_lifecycle_script?.startsWith("scripts/aeroctl");
  return (byNpm && process.env.INIT_CWD) || process.cwd();
}
