/** This module has the table that ranks airports, or the values of another watched category, by their disruption. */
import type { ComponentChildren } from "preact";
import { number } from "../core/format";
import { dataOf, type Loaded } from "../core/loader";
import { useRemembered } from "../core/place";
import { param, set } from "../core/route";
import { Await } from "../ui/await";
import { Key, Panel } from "../ui/controls";
import { type About, filters, type Group, size, topCount, total, useGroups, Z_COLOURS, zColour } from "./data";
import { period } from "./days";
import { countsLate, ExportGroups } from "./export";
import { Mark, MarkKey } from "./marks";
import { alertingFirst, busiestFirst, type Marks, marksOfCarrier, mostDisruptedFirst, nameOf, worstFew } from "./ranks";

/** Fetch the records of the shown days and the chosen carrier, by airport. */
export function useAirports(about: About): Loaded<Group[]> {
  const [by] = about.watch;
  return useGroups(`The ${about.noun} by ${by}`, by ? { ...filters(about, { airport: false }), by, top: null } : null);
}

/** Return the marks to show beside the airports: their own, or those of the places where the chosen carrier is hit. */
export function shownMarks(airports: Group[], marks: Marks): Marks {
  const carrier = param("carrier");
  return carrier ? marksOfCarrier(carrier, airports, marks) : marks;
}

/** Return the words that end the key of the `shownMarks`. */
export const markedWhen = () => `in this period${param("carrier") ? `, where ${param("carrier")} is hit` : ""}`;

/** Return the airports in the order of the ranking. A carrier's airports differ so much in size that counts decide. */
function ranked(about: About, airports: Group[], marks: Marks): Group[] {
  if (param("carrier")) return mostDisruptedFirst(airports);
  // An airport from which nothing leaves may have no group of its own.
  const idle = (about.values[about.watch[0]] ?? [])
    .filter((name) => marks.has(name) && !airports.some((group) => nameOf(group) === name))
    .map((name) => ({ ...total([]), key: [name] }));
  return alertingFirst([...airports, ...idle], marks);
}

/** Return the busiest airports, with those that are marked, most disrupted or chosen. */
export function notable(airports: Group[], marks: Marks): Set<string> {
  const leading = [...busiestFirst(airports).slice(0, topCount()), ...worstFew(airports)];
  return new Set([...leading.map((group) => nameOf(group)), ...marks.keys(), param("airport") ?? ""]);
}

/** Return the counts that the stream has, each as a group's field and its name. */
export function countedOutcomes(about: About, groups: Group[]) {
  return [
    countsLate(about) && (["late", about.preset ? "late" : "bad"] as const),
    about.failed && (["failed", about.failed] as const),
    groups.some((group) => group.overdue) && (["overdue", "overdue"] as const),
  ].flatMap((column) => (column ? [column] : []));
}

/** Show groups with their counts. `heading` draws a group's name. */
export function GroupTable(props: { about: About; groups: Group[]; heading: (name: string) => ComponentChildren }) {
  const { about, groups, heading } = props;
  const counts = countedOutcomes(about, groups);
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: it scrolls
    <div class="rows" tabIndex={0}>
      <table class="list ranking">
        <thead>
          <tr>
            {[about.watch[0], about.noun, ...counts.map(([, name]) => name), `mean ${about.unit}`, "z"].map((name) => (
              <th key={name}>{name}</th>
            ))}
          </tr>
        </thead>
        <tbody>
          {groups.map((group) => (
            <tr key={nameOf(group)}>
              <td>{heading(nameOf(group))}</td>
              <td>{number(size(group))}</td>
              {counts.map(([field]) => (
                <td key={field}>{number(group[field])}</td>
              ))}
              <td>{number(group.measure)}</td>
              <td>
                {group.z?.toFixed(1).replace("-0.0", "0.0") ?? "–"} <i style={{ background: zColour(group.z) }} />
              </td>
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

/** Rank the `notable` airports, and offer the rest. `marks` are the `shownMarks`. */
function RankedAirports({ about, airports, marks }: { about: About; airports: Group[]; marks: Marks }) {
  const [showsAll, setShowsAll] = useRemembered("all of the ranking", false);
  const [all, kept] = [ranked(about, airports, marks), notable(airports, marks)];
  const groups = all.filter((group) => showsAll || kept.has(nameOf(group)));
  const heading = (name: string) => (
    <>
      <button
        type="button"
        aria-pressed={name === param("airport")}
        onClick={() => set({ airport: name === param("airport") ? null : name })}
      >
        {name}
      </button>{" "}
      <Mark severity={marks.get(name)} />
    </>
  );
  return (
    <>
      <GroupTable about={about} groups={groups} heading={heading} />
      <div>
        {groups.length < all.length && (
          <p class="note">
            {groups.length} of {all.length}: the busiest, the marked and the most disrupted.{" "}
            <button type="button" onClick={() => setShowsAll(true)}>
              Show all
            </button>
          </p>
        )}
        <MarkKey when={markedWhen()} />
        <Key items={Z_COLOURS} />
      </div>
    </>
  );
}

interface Props {
  about: About;
  airports: Loaded<Group[]>;
  /** These are the marks of all alerts, whichever carrier is chosen. */
  marks: Marks;
  /** This stands beside the export buttons. */
  children?: ComponentChildren;
}

export function RankingPanel({ about, airports, marks, children }: Props) {
  const [[first, last], listed, [place]] = [period(about), dataOf(airports), about.watch];
  const tools = (
    <>
      {children}
      {listed && listed.length > 0 && (
        <ExportGroups
          name="most disrupted"
          about={about}
          keys={[place]}
          groups={ranked(about, listed, marks)}
          among={about.preset ? "all airports" : `all values of ${place}`}
          scope={{ [place]: null, busiest: null }}
        />
      )}
    </>
  );
  return (
    <Panel title="Most disrupted" note={first === last ? first : `${first} to ${last}`} tools={tools} class="ranked">
      <Await of={airports} empty={`No ${about.noun} match.`}>
        {(groups) => <RankedAirports about={about} airports={groups} marks={shownMarks(groups, marks)} />}
      </Await>
    </Panel>
  );
}
