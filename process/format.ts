/** These format tables and shares for a terminal. */
import { stripVTControlCharacters } from "node:util";

/** Lays rows out in columns, the first row being the heading. Colours take no room. */
export function formatTable(rows: readonly (readonly string[])[]): string[] {
  const widths: number[] = [];
  const widthOf = (cell: string): number => stripVTControlCharacters(cell).length;
  for (const row of rows)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, widthOf(cell));
  return rows.map((row) =>
    row
      .map((cell, column) => cell + " ".repeat((widths[column] ?? 0) - widthOf(cell)))
      .join("   ")
      .trimEnd(),
  );
}

/** Rounds down, so that "100%" means all. */
export function formatShare(share: number): string {
  return `${Math.floor(share * 1e5) / 1e3}%`;
}
