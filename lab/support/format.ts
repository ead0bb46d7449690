/** Lays rows out in columns, the first row being the heading. */
export function formatTable(rows: readonly (readonly string[])[]): string[] {
  const widthOf = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widthOf(column)))
      .join("   ")
      .trimEnd(),
  );
}

/** Rounds down, so that "100%" means all. */
export function formatShare(share: number): string {
  return `${Math.floor(share * 1e5) / 1e3}%`;
}
