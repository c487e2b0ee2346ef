/** This module has the bar of filters by day, airport and carrier that stands above every view of records. */
import type { ComponentChildren } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { FlightsNow } from "../core/api.generated";
import { count, date } from "../core/format";
import { stream } from "../core/live";
import { dataOf, together } from "../core/loader";
import { href, param, set } from "../core/route";
import { alerts } from "../core/step";
import { AlertList } from "../ui/alerts";
import { Await } from "../ui/await";
import { Empty, Panel, Select } from "../ui/controls";
import { ownCode } from "./airports";
import { type About, filters, total, useGroups, useRecords } from "./data";
import { chooseDays, dayNumber, period, presentDay, useTimeBarOnDays } from "./days";

/** Show a box that accepts an airport's IATA or ICAO code, and suggests the known airports by code and name. */
export function AirportBox({ known }: { known: Record<string, { icao?: string | null; name?: string | null }> }) {
  const chosen = param("airport") ?? "";
  const [typed, setTyped] = useState(chosen);
  useEffect(() => setTyped(chosen), [chosen]);
  const choose = (text: string) => set({ airport: ownCode(known, text.trim().toUpperCase()) });
  // An ICAO code may begin with another airport's IATA code, so three letters that are typed wait for Enter.
  const type = (event: InputEvent) => {
    const text = (event.currentTarget as HTMLInputElement).value;
    setTyped(text);
    if (
      !text ||
      (Object.hasOwn(known, ownCode(known, text)) &&
        (text.length > 3 || event.inputType !== "insertText") &&
        !event.inputType?.startsWith("delete"))
    )
      choose(text);
  };
  return (
    <label class="control">
      Airport
      <input
        class="code"
        type="search"
        list="airports"
        placeholder="All"
        autocomplete="off"
        value={typed}
        onInput={type}
        onChange={({ currentTarget: { value } }) => value !== chosen && choose(value)}
      />
      <datalist id="airports">
        {Object.entries(known).map(([code, { icao, name }]) => (
          <option key={code} value={code} label={[icao, name].filter(Boolean).join(" ")} />
        ))}
      </datalist>
    </label>
  );
}

/** The daemon lists at most this many values of a category, so a longer list may lack some. */
const MOST_VALUES = 2000;

function Bar({ about, days }: { about: About; days: [number, number] }) {
  const [[first, last], [earliest, newest], [place, carrier]] = [period(about), days.map(date), about.watch];
  // A value that no record has is offered too, or the list would read "All" while it filters.
  const values = (column: string, chosen: string | null) =>
    [...new Set(["", ...about.values[column], chosen ?? ""])].map((value): [string, string] => [value, value || "All"]);
  const pick = (name: string, day: string) => {
    const days = { first, last, [name]: day };
    // A box gives no date while one is being typed.
    if (day) set(chooseDays(about, days.first, days.last));
  };
  return (
    <div class="tools filters">
      {Object.entries({ first, last }).map(([name, value]) => (
        <label class="control" key={name}>
          {name === "first" ? "From" : "To"}
          <input
            type="date"
            value={value}
            min={earliest}
            max={newest}
            onChange={(event) => pick(name, event.currentTarget.value)}
          />
        </label>
      ))}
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

/** Tell of the overdue flights that the views lack: all if the feed has stalled, or those due before the shown days. */
function OverdueElsewhere({ about, feed }: { about: About; feed: FlightsNow["feed"] }) {
  const [first, last] = period(about);
  const reachesPresent = feed.updates && dayNumber(last) >= presentDay(about);
  const before = { first: date(dayNumber(first) - 1), last: date(dayNumber(first) - 1) };
  const query = reachesPresent && dayNumber(first) >= presentDay(about) ? { ...filters(about), ...before } : null;
  const { overdue } = total(dataOf(useGroups("The overdue flights of the day before", query)) ?? []);
  if (reachesPresent && feed.stalled)
    return <p class="note">The feed has stalled, so overdue flights are not known.</p>;
  return overdue ? (
    <p class="note">
      Also overdue: {count(overdue, "flights")} of the day before.{" "}
      <button type="button" onClick={() => set(chooseDays(about, before.first, last))}>
        Include {before.first}
      </button>
    </p>
  ) : null;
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
          {present && <OverdueElsewhere about={about} feed={present.feed} />}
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
