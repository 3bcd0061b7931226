import { escapeControls } from "../platform/log/sinks.js";

/** Prints rows in aligned columns. Control characters are escaped, because the cells may hold users' text. */
export function printColumns(rows: readonly (readonly string[])[]): void {
  const cells = rows.map((row) => row.map(escapeControls));
  const widths: number[] = [];
  for (const row of cells)
    for (const [index, cell] of row.entries()) widths[index] = Math.max(widths[index] ?? 0, cell.length);
  const pad = (cell: string, index: number): string => cell.padEnd(widths[index] ?? 0);
  for (const row of cells) console.log(row.map(pad).join("  ").trimEnd());
}
