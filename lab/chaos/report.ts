/** A result says what one fault cost each flow, and which invariants it broke. */
import { formatTable } from "../../process/format.ts";
import { FLOW_KINDS, type FlowKind, type FlowReport } from "./testbed/flows.ts";

export interface Result {
  readonly fault: string;
  /** From the fault's start until all was as before. */
  readonly seconds: number;
  readonly flows: Partial<Record<FlowKind, FlowReport>>;
  readonly notes: readonly string[];
  readonly violations: readonly string[];
}

export function describeResult({ flows, notes, violations }: Result): string[] {
  const losses = FLOW_KINDS.filter((kind) => flows[kind]?.lost).map(
    (kind) => `${kind} lost ${lossOf(flows[kind])}`,
  );
  return [[...notes, ...losses].join("; "), ...violations.map((text) => `WRONG: ${text}`)].filter(Boolean);
}

export function formatResults(results: readonly Result[]): string {
  return [
    ...formatTable([
      ["Fault", "Seconds", ...FLOW_KINDS, "Invariants", "Notes"],
      ...results.map(({ fault, seconds, flows, notes, violations }) => [
        fault,
        String(seconds),
        ...FLOW_KINDS.map((kind) => lossOf(flows[kind])),
        violations.length > 0 ? "BROKEN" : "hold",
        notes.join("; "),
      ]),
    ]),
    "",
    "Under each flow: the datagrams lost, of 50 a second, and the longest gap.",
  ].join("\n");
}

function lossOf(report: FlowReport | undefined): string {
  if (!report) return "";
  return report.lost === 0 ? "0" : `${report.lost} (${(report.longestGapMs / 1000).toFixed(2)} s)`;
}
