/** Judges a run by Ginkgo's JSON report. Its exit code is not enough: it counts a test that skips itself as fine. */

/** The part that is read of `types.Report` in github.com/onsi/ginkgo/v2. */
export interface SuiteReport {
  readonly SpecReports: readonly SpecReport[] | null;
}

interface SpecReport {
  readonly ContainerHierarchyTexts: readonly string[] | null;
  readonly LeafNodeText: string;
  readonly State: string;
  readonly Failure?: { readonly Message: string };
}

const MAX_REASON_CHARACTERS = 160;

/** One line for each of the `expected` tests that did not pass. */
export function shortfalls(expected: readonly string[], suites: readonly SuiteReport[]): string[] {
  const specs = new Map(
    suites.flatMap((suite) => suite.SpecReports ?? []).map((spec) => [nameOf(spec), spec]),
  );
  return expected.flatMap((name) => {
    const spec = specs.get(name);
    if (spec?.State === "passed") return [];
    const reason = spec?.Failure?.Message.split("\n")[0]?.slice(0, MAX_REASON_CHARACTERS);
    return [`${spec?.State ?? "not run"}: ${name}${reason ? ` (${reason})` : ""}`];
  });
}

function nameOf({ ContainerHierarchyTexts, LeafNodeText }: SpecReport): string {
  return [...(ContainerHierarchyTexts ?? []), LeafNodeText].filter(Boolean).join(" ");
}
