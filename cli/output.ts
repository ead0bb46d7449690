/**
 * Commands print in kubectl's forms: a table, JSON or YAML. Text from a cluster or from a packet never reaches a
 * terminal as a control sequence.
 */
import { closeSync, openSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { styleText } from "node:util";
import { Option } from "commander";
import { stringify } from "yaml";
import { formatTable } from "../process/format.ts";
import { userFolder } from "./options.ts";

const FORMATS = ["json", "yaml", "wide"] as const;

export interface OutputOptions {
  readonly output?: (typeof FORMATS)[number];
}

/** A heading, how to fill the column, and whether only `-o wide` shows it. */
export type Column<Row> = readonly [
  heading: string,
  cell: (row: Row) => string | number | undefined,
  wide?: "wide",
];

const TONES = { good: "green", warning: "yellow", failure: "red", faint: "dim", strong: "bold" } as const;

export function outputOption(): Option {
  return new Option("-o, --output <format>", "the form of the output").choices(FORMATS);
}

/** `render` makes the lines for people. */
export function print<T>(
  { output }: OutputOptions,
  data: T,
  render: (data: T, wide: boolean) => readonly string[],
): void {
  if (output === "json") console.log(JSON.stringify(data, undefined, 2));
  else if (output === "yaml") process.stdout.write(stringify(data, { aliasDuplicateObjects: false }));
  else printLines(render(scrubbed(data), output === "wide"));
}

/** Prints one item of a stream: a line of JSON, or a document of YAML. */
export function printNext<T>(
  { output }: OutputOptions,
  data: T,
  render: (data: T, wide: boolean) => string,
): void {
  if (output === "json") return void console.log(JSON.stringify(data));
  if (output === "yaml") console.log("---");
  print({ output }, data, (each, wide) => [render(each, wide)]);
}

/** As `{items}`, or as a table. `none` is said, on standard error, if there is no row for people to see. */
export function printList<Row>(
  options: OutputOptions,
  items: readonly Row[],
  columns: readonly Column<Row>[],
  none: string,
): void {
  print(options, { items }, (data, wide) => {
    if (items.length === 0) remark(none);
    return table(data.items, columns, wide);
  });
}

export function table<Row>(rows: readonly Row[], columns: readonly Column<Row>[], wide = false): string[] {
  const shown = columns.filter(([, , only]) => wide || !only);
  const cells = rows.map((row) => shown.map(([, cell]) => `${cell(row) ?? ""}` || "-"));
  return rows.length === 0 ? [] : formatTable([shown.map(([heading]) => heading), ...cells]);
}

/** A file that only its owner can read, or for `-` standard output. */
export function openOutput(path: string): Disposable & { write(bytes: Buffer): void } {
  if (path === "-") {
    if (process.stdout.isTTY) throw new Error("that is no output for a terminal; name a file, or use a pipe");
    return { write: (bytes) => void process.stdout.write(bytes), [Symbol.dispose]() {} };
  }
  const fd = openSync(resolve(userFolder(), path), "w", 0o600);
  return { write: (bytes) => writeFileSync(fd, bytes), [Symbol.dispose]: () => closeSync(fd) };
}

/** Only on a terminal, and not with NO_COLOR. */
export function paint(tone: keyof typeof TONES, text: string): string {
  return styleText(TONES[tone], text);
}

/** Prints a line on standard error, since it is no part of the result. */
export function remark(text: string): void {
  console.error(oneLine(text));
}

export function oneLine(text: string): string {
  return plain(text.trim().replaceAll(/\s*\n\s*/g, " "));
}

export function plain(text: string): string {
  return text.replaceAll(/\p{Cc}|[\u202a-\u202e\u2066-\u2069]/gu, " ");
}

/** The first few, and how many more there are. */
export function some(names: readonly string[], most = 3): string {
  const more = names.length > most ? ` and ${names.length - most} more` : "";
  return names.slice(0, most).join(", ") + more;
}

function printLines(lines: readonly string[]): void {
  if (lines.length > 0) console.log(lines.join("\n"));
}

function scrubbed<T>(data: T): T {
  return JSON.parse(JSON.stringify(data), (_, value: unknown) =>
    typeof value === "string" ? plain(value) : value,
  );
}
