/** This module has the tables of the records views: the ranking of disrupted airports, and lists of single records. */
import { moment, number } from "../core/format";
import { RANK } from "../core/live";
import { dataOf } from "../core/loader";
import { param, set } from "../core/route";
import { Await } from "../ui/await";
import { Empty, Key } from "../ui/controls";
import {
  type About,
  filters,
  type Group,
  type Row,
  topCount,
  total,
  useGroups,
  useRecords,
  Z_COLOURS,
  zColour,
} from "./data";
import { Mark, MarkKey, type Marks } from "./marks";

/**
 * Rank the busiest airports and all that were under an alert. Those with an alert come first, and then the order is by
 * the share of late flights, in which a failure counts twice.
 */
export function Ranking({ about, marks }: { about: About; marks: Marks }) {
  const [column] = about.watch;
  const all =
    dataOf(useGroups("The ranks", column ? { ...filters(about, { airport: false }), by: column, top: null } : null)) ??
    [];
  const rank = (group: Group) => RANK[marks.get(String(group.key[0])) ?? "info"];
  const trouble = (group: Group) => (2 * (group.failed ?? 0) + (group.late ?? 0)) / (group.count || 1);
  // An airport from which nothing leaves has no finished flights, and so no group of its own.
  const idle = (param("carrier") ? [] : (about.values[column] ?? []))
    .filter((name) => marks.has(name) && !all.some((group) => group.key[0] === name))
    .map((name) => ({ ...total([]), key: [name] }));
  const groups = [...all, ...idle]
    .sort((a, b) => b.count - a.count)
    .filter((group, index) => index < topCount() || marks.has(String(group.key[0])))
    .sort((a, b) => rank(b) - rank(a) || trouble(b) - trouble(a));
  if (!groups.length) return <Empty>No {about.noun} match.</Empty>;
  return (
    <>
      <div class="rows">
        <table class="list ranking">
          <thead>
            <tr>
              {[column, about.noun, about.failed ?? "failed", `mean ${about.unit}`, "z"].map((heading) => (
                <th key={heading}>{heading}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {groups.map((group) => {
              const name = String(group.key[0]);
              return (
                <tr key={name}>
                  <td>
                    <button
                      type="button"
                      aria-pressed={name === param("airport")}
                      onClick={() => set({ airport: name === param("airport") ? null : name })}
                    >
                      {name}
                    </button>{" "}
                    <Mark severity={marks.get(name)} />
                  </td>
                  <td>{number(group.count)}</td>
                  <td>{number(Math.round((100 * (group.failed ?? 0)) / group.count), "%")}</td>
                  <td>{number(group.measure)}</td>
                  <td>
                    {group.z?.toFixed(1).replace("-0.0", "0.0") ?? "–"} <i style={{ background: zColour(group.z) }} />
                  </td>
                </tr>
              );
            })}
          </tbody>
        </table>
      </div>
      <div>
        <MarkKey when="in this period" />
        <Key items={Z_COLOURS} />
      </div>
    </>
  );
}

export function RecordTable({ about, rows }: { about: About; rows: Row[] }) {
  if (!rows.length) return <Empty>No {about.noun} match.</Empty>;
  const clock = (row: Row) => String(row.scheduled).padStart(4, "0").replace(/^\d\d/, "$&:");
  const when = (row: Row) =>
    about.preset
      ? `${new Date(Number(row.day) * 86_400_000).toISOString().slice(5, 10)} ${clock(row)}`
      : moment(String(row.time));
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

export function Surprising({ about, where = [], limit = 10 }: { about: About; where?: string[]; limit?: number }) {
  const query = filters(about);
  const loaded = useRecords(`The most surprising ${about.noun}`, "records", {
    ...query,
    where: [...query.where, ...where],
    limit,
  });
  return <Await of={loaded}>{(rows) => <RecordTable about={about} rows={rows} />}</Await>;
}
