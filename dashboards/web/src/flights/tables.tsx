/** This module lists single records. */
import { date, moment, number } from "../core/format";
import { dataOf } from "../core/loader";
import { Await } from "../ui/await";
import { Empty, Panel } from "../ui/controls";
import { Export } from "../ui/export";
import { type About, filters, type Row, useRecords } from "./data";
import { recordScope } from "./export";

const MOST_SURPRISING = 10;

export function RecordTable({ about, rows }: { about: About; rows: Row[] }) {
  if (!rows.length) return <Empty>No {about.noun} match.</Empty>;
  const clock = (row: Row) => String(row.scheduled).padStart(4, "0").replace(/^\d\d/, "$&:");
  const when = (row: Row) =>
    about.preset ? `${date(Number(row.day)).slice(5)} ${clock(row)}` : moment(String(row.time));
  const what = (row: Row) =>
    about.preset
      ? `${row.carrier ?? ""} ${row.flight ?? ""} ${row.origin}→${row.dest ?? "?"}`
      : about.categories.map((name) => row[name]).join(" ");
  const outcome = (row: Row) =>
    about.failed && row[about.failed] ? about.failed : number(row[about.measure ?? ""] as number, about.unit);
  return (
    <table class="list records">
      <thead>
        <tr>
          {[
            about.preset ? "flight" : "record",
            about.preset ? "local time" : "time",
            about.measure ?? "outcome",
            "bits",
          ].map((heading) => (
            <th key={heading}>{heading}</th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={JSON.stringify(row)}>
            {[what(row), when(row), outcome(row), number(row.surprisal as number)].map((cell) => (
              <td key={cell}>{cell}</td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

export function SurprisingPanel({ about }: { about: About }) {
  const loaded = useRecords(`The most surprising ${about.noun}`, "records", {
    ...filters(about),
    limit: MOST_SURPRISING,
  });
  const tools = dataOf(loaded) && <Export name="most surprising" scope={recordScope(about)} />;
  return (
    <Panel title={`Most surprising ${about.noun}`} tools={tools}>
      <Await of={loaded}>{(rows) => <RecordTable about={about} rows={rows} />}</Await>
    </Panel>
  );
}
