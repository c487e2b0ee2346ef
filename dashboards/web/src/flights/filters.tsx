/** This module has the bar of filters by day, airport and carrier that stands above every view of records. */
import type { ComponentChildren } from "preact";
import { useEffect, useState } from "preact/hooks";
import { date } from "../core/format";
import { useApi } from "../core/legacy";
import { latest, stream, streamUrl } from "../core/live";
import { href, param, set } from "../core/route";
import { alerts } from "../core/step";
import { AlertList } from "../ui/alerts";
import { Empty, Panel, Select } from "../ui/controls";
import { ownCode } from "./airports";
import { type About, period } from "./data";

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

function Bar({ about, days }: { about: About; days: [number, number] }) {
  const [[first, last], [earliest, newest], [place, carrier]] = [period(about), days.map(date), about.watch];
  const values = (name: string) =>
    [["", "All"], ...about.values[name].map((value) => [value, value])] as [string, string][];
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
            onChange={(event) => set({ first, last, [name]: event.currentTarget.value })}
          />
        </label>
      ))}
      <button
        type="button"
        aria-pressed={!(param("first") ?? param("last") ?? param("time"))}
        onClick={() => set({ first: null, last: null, time: null, from: null, to: null })}
      >
        Latest day
      </button>
      <button
        type="button"
        aria-pressed={param("first") === earliest && !param("last")}
        onClick={() => set({ first: earliest, last: null })}
      >
        All days
      </button>
      {about.preset ? (
        <AirportBox known={Object.fromEntries(about.values[place].map((code) => [code, about.places[code] ?? {}]))} />
      ) : (
        place && <Select name="airport" label={place} options={values(place)} />
      )}
      {carrier && <Select name="carrier" label={about.preset ? "Carrier" : carrier} options={values(carrier)} />}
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

/** Show a view of records below the bar of filters, once the stream has stored some records. */
export function Filtered({ view: View }: { view: (props: { about: About }) => ComponentChildren }) {
  const [flights, version] = [stream.value?.preset === "flights", latest.value?.time];
  const { data, error } = useApi(streamUrl("records/about"), version);
  const present = useApi(flights ? streamUrl("present", { limit: 1 }) : null, version).data;
  if (data && !data.days && present?.feed.updates)
    return (
      <Empty>
        No finished flight is stored yet. <a href={href({ view: "now" })}>Now</a> shows those that are open.
      </Empty>
    );
  if (!data?.days) return <Empty>{error ?? (data ? "No records are stored yet." : "Loading…")}</Empty>;
  const about = { ...data, has: present?.has, causes: present?.has.causes === false ? [] : data.causes };
  return (
    <div class="stack">
      <Bar about={about} days={data.days} />
      <CarrierAlerts />
      <View about={about} />
    </div>
  );
}
