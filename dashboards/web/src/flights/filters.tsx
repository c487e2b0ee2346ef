/** This module has the bar of filters by day, airport and carrier that stands above every view of records. */
import type { ComponentChildren } from "preact";
import type { FlightsNow } from "../core/api.generated";
import { count, date } from "../core/format";
import { stream } from "../core/live";
import { dataOf, together } from "../core/loader";
import { href, param, set } from "../core/route";
import { alerts } from "../core/step";
import { AlertList } from "../ui/alerts";
import { Await } from "../ui/await";
import { Empty, Panel, Select } from "../ui/controls";
import { AirportBox, DayBox } from "./boxes";
import { type About, filters, total, useGroups, useRecords } from "./data";
import { chooseDays, dayNumber, period, presentDay, useTimeBarOnDays } from "./days";

/** The daemon lists at most this many values of a category, so a longer list may lack some. */
const MOST_VALUES = 2000;

function Bar({ about, days }: { about: About; days: [number, number] }) {
  const [[first, last], [earliest, newest], [place, carrier]] = [period(about), days.map(date), about.watch];
  // A value that no record has is offered too, or the list would read "All" while it filters.
  const values = (column: string, chosen: string | null) =>
    [...new Set(["", ...about.values[column], chosen ?? ""])].map((value): [string, string] => [value, value || "All"]);
  const limits = { min: earliest, max: newest };
  return (
    <div class="tools filters">
      <DayBox label="From" day={first} {...limits} onChoose={(day) => set(chooseDays(about, day, last))} />
      <DayBox label="To" day={last} {...limits} onChoose={(day) => set(chooseDays(about, first, day))} />
      <button
        type="button"
        aria-pressed={!(param("first") ?? param("last") ?? param("time") ?? param("from") ?? param("to"))}
        onClick={() => set({ first: null, last: null, time: null, from: null, to: null })}
      >
        Latest day
      </button>
      <button
        type="button"
        aria-pressed={param("first") === earliest && !param("last")}
        onClick={() => set({ first: earliest, last: null, from: "all", to: null })}
      >
        All days
      </button>
      {about.preset ? (
        <AirportBox known={Object.fromEntries(about.values[place].map((code) => [code, about.places[code] ?? {}]))} />
      ) : (
        place && <Select name="airport" label={place} options={values(place, param("airport"))} />
      )}
      {carrier && (
        <Select name="carrier" label={about.preset ? "Carrier" : carrier} options={values(carrier, param("carrier"))} />
      )}
      {about.watch.slice(0, 2).some((column) => about.values[column].length >= MOST_VALUES) && (
        <span class="note">A list offers only its first {count(MOST_VALUES, "values")}.</span>
      )}
      <Select name="top" label="Busiest" options={["", "10", "20", "30", "50"].map((one) => [one, one || "Auto"])} />
    </div>
  );
}

/** A carrier has no page of its own, so its alerts are shown over the views of its flights. */
function CarrierAlerts() {
  const own = alerts.value.filter((alert) => alert.entities.includes(param("carrier") ?? ""));
  return own.length ? (
    <Panel title={`Alerts of ${param("carrier")}`}>
      <AlertList alerts={own} none="" />
    </Panel>
  ) : null;
}

/** Return why the filters can match nothing, if that is so. */
function complaint(about: About, [earliest, latest]: [number, number]): string | undefined {
  const [first, last] = period(about);
  if (first > last) return `From, ${first}, is after To, ${last}. Change one of them.`;
  if (dayNumber(last) < earliest || dayNumber(first) > latest)
    return `Not known. The stored ${about.noun} are from ${date(earliest)} to ${date(latest)}.`;
  for (const [index, name] of (["airport", "carrier"] as const).entries()) {
    const [chosen, known] = [param(name), about.values[about.watch[index]] ?? []];
    if (!chosen || known.includes(chosen) || known.length >= MOST_VALUES) continue;
    if (name === "airport" && Object.hasOwn(about.places, chosen))
      return `This stream has flights to ${chosen}, but none from there.`;
    return `This stream knows no ${about.preset ? name : (about.watch[index] ?? name)} named “${chosen}”.`;
  }
}

/** Say what the views lack of a live feed's open flights, if the shown days reach the present. */
function OpenFlightsNote({ about, feed }: { about: About; feed: FlightsNow["feed"] }) {
  const [first, last] = period(about);
  const reachesPresent = feed.updates && dayNumber(last) >= presentDay(about);
  const before = { first: date(dayNumber(first) - 1), last: date(dayNumber(first) - 1) };
  const query = reachesPresent && dayNumber(first) >= presentDay(about) ? { ...filters(about), ...before } : null;
  const { overdue = 0 } = total(dataOf(useGroups("The overdue flights of the day before", query)) ?? []);
  if (!reachesPresent) return null;
  return (
    <p class="note quiet">
      Flights that are not yet due count only if cancelled
      {about.causes.length > 0 && ", and those in the air have no arrival delay yet"}.{" "}
      {feed.stalled && "The feed has stalled, so overdue flights are not known."}
      {overdue > 0 && (
        <>
          Also overdue: {count(overdue, "flights")} of the day before.{" "}
          <button type="button" onClick={() => set(chooseDays(about, before.first, last))}>
            Include {before.first}
          </button>
        </>
      )}
    </p>
  );
}

type View = (props: { about: About }) => ComponentChildren;

function Stored(props: { about: About; days: [number, number]; present?: FlightsNow; view: View }) {
  const { about, days, present, view: View } = props;
  useTimeBarOnDays(about);
  const problem = complaint(about, days);
  return (
    <div class="stack">
      <Bar about={about} days={days} />
      {problem ? (
        <Empty>{problem}</Empty>
      ) : (
        <>
          {present && <OpenFlightsNote about={about} feed={present.feed} />}
          <CarrierAlerts />
          <View about={about} />
        </>
      )}
    </div>
  );
}

/** Show a view of records below the bar of filters, once the stream has some records. */
export function Filtered({ view }: { view: View }) {
  const loaded = together(
    useRecords("The description of the records", "records/about", { overdue: true }),
    useRecords("The state of the feed", "present", stream.value?.preset ? { limit: 1 } : null),
  );
  return (
    <Await of={loaded}>
      {([described, present]) => {
        const about = {
          ...described,
          has: present?.has,
          causes: present?.has.causes === false ? [] : described.causes,
        };
        if (about.days) return <Stored days={about.days} {...{ about, present, view }} />;
        return present?.feed.updates ? (
          <Empty>
            No finished flight is stored yet. <a href={href({ view: "now" })}>Now</a> shows those that are open.
          </Empty>
        ) : (
          <Empty>No records are stored yet.</Empty>
        );
      }}
    </Await>
  );
}
