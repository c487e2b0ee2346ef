/** This module has the tables of the hardware report, each of which shows its first rows and exports them all. */
import type { ComponentChildren } from "preact";
import { name } from "../core/live";
import { Empty, Panel, useShown } from "../ui/controls";
import { Export, overPeriod } from "../ui/export";

export interface Column<Row> {
  title: string;
  /** This is the cell's value in an export, and on the page unless `draw` is given. */
  value: (row: Row) => string | number | null;
  draw?: (row: Row) => ComponentChildren;
  /** A number is set to the right, and a whole text is never broken. */
  holds?: "number" | "whole";
  /** An export's heading gives this unit. */
  unit?: string;
}

interface Props<Row> {
  title: string;
  note?: string;
  columns: Column<Row>[];
  rows: Row[];
  /** The daemon has this many rows, of which it may have sent only the first. */
  total?: number;
  ifEmpty: string;
}

export function TablePanel<Row>({ title, note, columns, rows, total = rows.length, ifEmpty }: Props<Row>) {
  const [shown, more] = useShown(title, rows, 15);
  const table = () => ({
    columns: columns.map((column) => (column.unit ? `${column.title} (${column.unit})` : column.title)),
    rows: rows.map((row) => columns.map((column) => column.value(row))),
  });
  const tools = rows.length > 0 && (
    <Export name={`${title.toLowerCase()} of ${name.value}`} scope={overPeriod()} table={table} />
  );
  return (
    <Panel title={title} note={note} tools={tools} class="hardware">
      {rows.length ? (
        // biome-ignore lint/a11y/noNoninteractiveTabindex: A table that scrolls must be reachable by the keyboard.
        <div class="sideways" tabIndex={0}>
          <table>
            <thead>
              <tr>
                {columns.map((column) => (
                  <th key={column.title} class={column.holds} scope="col">
                    {column.title}
                  </th>
                ))}
              </tr>
            </thead>
            <tbody>
              {shown.map((row, index) => (
                <tr key={index}>
                  {columns.map((column) => (
                    <td key={column.title} class={column.holds}>
                      {(column.draw ?? column.value)(row)}
                    </td>
                  ))}
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      ) : (
        <Empty>{ifEmpty}</Empty>
      )}
      {more}
      {total > rows.length && (
        <p class="note">
          These are the first {rows.length} of {total}. A shorter period shows the others.
        </p>
      )}
    </Panel>
  );
}
