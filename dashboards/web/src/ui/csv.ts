/** This module writes a table as CSV that is safe to open in a spreadsheet. */

export type Cell = string | number | boolean | null | undefined;

export interface Table {
  columns: string[];
  rows: Cell[][];
}

function field(cell: Cell): string {
  if (cell == null) return "";
  if (typeof cell !== "string") return typeof cell === "boolean" || Number.isFinite(cell) ? String(cell) : "";
  // A spreadsheet runs text that starts like a formula. Some split at a semicolon or a tab, whatever the quotes.
  const text = /^-[\d.]+$/.test(cell) ? cell : cell.replace(/(^|[;\t\r\n])(?=[ "]*[=+\-@])/g, "$1'");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** Return a table as RFC 4180 text, after the byte order mark by which Excel recognises UTF-8. */
export function csv({ columns, rows }: Table): string {
  return `\ufeff${[columns, ...rows].map((row) => `${row.map(field).join(",")}\r\n`).join("")}`;
}

/** Round a frame's reading, to drop the false digits that float32 adds. */
export function trimmed(value: number): number {
  return Number(value.toPrecision(7));
}
