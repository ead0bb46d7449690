/** A reporter for `node --test`, with a line of JSON for each file, and the closing tables made of those. */
import { relative, resolve } from "node:path";
import type { TestEvent } from "node:test/reporters";
import { stripVTControlCharacters } from "node:util";
import { SLOW_REASON } from "./slow.ts";

export interface Outcome {
  readonly file: string;
  /** How long its process ran. */
  readonly ms: number;
  readonly passed: boolean;
  readonly failures: readonly Failure[];
  /** The names of its slow tests that this run skipped. */
  readonly leftOut: readonly string[];
}

interface Failure {
  readonly test: string;
  readonly why: string;
}

/** Together they keep the causes within the last screens of a log, which may be all that a CI service shows. */
const MAX_FAILURES = 8;
const MAX_CAUSE_CHARS = 700;
const MAX_PLACES = 3;

export default async function* report(events: AsyncIterable<TestEvent>): AsyncGenerator<string> {
  const files = new Map<
    string,
    { ms: number; passed: boolean; failures: Failure[]; leftOut: string[]; stderr: string }
  >();
  for await (const { type, data } of events) {
    if (!data || !("file" in data) || !data.file) continue;
    const file = relative(".", data.file);
    const outcome = files.get(file) ?? { ms: 0, passed: true, failures: [], leftOut: [], stderr: "" };
    files.set(file, outcome);
    if (type === "test:stderr") outcome.stderr = (outcome.stderr + data.message).slice(-4 * MAX_CAUSE_CHARS);
    if (type === "test:pass" && data.skip === SLOW_REASON) outcome.leftOut.push(data.name);
    // The runner makes a test of each file, under the file's name.
    const isFile = "name" in data && data.file === resolve(data.name);
    if (type === "test:complete" && isFile)
      Object.assign(outcome, { ms: data.details.duration_ms, passed: data.details.passed });
    if (
      type !== "test:fail" ||
      (data.details.error as { failureType?: string }).failureType === "subtestsFailed"
    )
      continue;
    outcome.failures.push(
      isFile
        ? { test: "outside its tests", why: brief(outcome.stderr || data.details.error.message) }
        : { test: data.name, why: causeOf(data.details.error.cause ?? data.details.error) },
    );
  }
  for (const [file, { ms, passed, failures, leftOut }] of files)
    yield `${JSON.stringify({ file, ms, passed, failures, leftOut } satisfies Outcome)}\n`;
}

/** For a tier whose set-up failed. */
export function couldNotRun(tier: string, error: unknown): Outcome {
  return {
    file: tier,
    ms: 0,
    passed: false,
    failures: [{ test: "its set-up", why: causeOf(error) }],
    leftOut: [],
  };
}

function causeOf(error: unknown): string {
  return brief(error instanceof Error ? (error.stack ?? error.message) : String(error));
}

/** What was said, and then the first places of its stack that are in the project. */
function brief(text: string): string {
  const lines = stripVTControlCharacters(text).split("\n");
  const isFrame = (line: string): boolean => /^\s+at /.test(line);
  const said = lines.filter((line) => line.trim() && !isFrame(line)).join("\n");
  const places = lines
    .filter(isFrame)
    .flatMap((line) => /file:\/\/(.+:\d+):\d+/.exec(line)?.[1] ?? [])
    .map((place) => `at ${relative(".", place)}`);
  const cut = said.length > MAX_CAUSE_CHARS ? `${said.slice(0, MAX_CAUSE_CHARS)}…` : said;
  return [cut, ...places.slice(0, MAX_PLACES)].join("\n");
}

/** The slowest first. */
export function formatTimes(outcomes: readonly Outcome[]): string[] {
  return outcomes
    .toSorted((a, b) => b.ms - a.ms)
    .map(
      ({ file, ms, passed }) => `${(ms / 1000).toFixed(1).padStart(7)} s  ${file}${passed ? "" : "  FAILED"}`,
    );
}

/** The earliest first, since later ones often follow from them. */
export function formatFailures(outcomes: readonly Outcome[]): string[] {
  const all = outcomes.flatMap(({ file, failures }) =>
    failures.map(({ test, why }) => `${file}: ${test}\n${why.replace(/^/gm, "    ")}`),
  );
  const more = all.length > MAX_FAILURES ? [`and ${all.length - MAX_FAILURES} more, which are above`] : [];
  return all.length > 0 ? ["", "Why tests failed:", ...all.slice(0, MAX_FAILURES), ...more, ""] : [];
}
