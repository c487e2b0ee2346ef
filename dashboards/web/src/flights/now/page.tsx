/** This view shows the present of a stream of flights: its feed, its airports, its incidents and its departures. */

import type { AirportActivity, FlightsNow } from "../../core/api.generated";
import { count, duration, moment, number } from "../../core/format";
import { firing, RANK, worstFirst } from "../../core/live";
import { href, param, set } from "../../core/route";
import type { Alert } from "../../core/types";
import { AlertList } from "../../ui/alerts";
import { Await } from "../../ui/await";
import { Empty, Panel, useShown } from "../../ui/controls";
import { Export } from "../../ui/export";
import { AirportBox } from "../boxes";
import { Mark, MarkKey } from "../marks";
import { usePolled } from "../present";
import { DepartureBoard } from "./board";

/** The daemon lists no more airports than this. */
const MOST_AIRPORTS = 10_000;
const SHOWN_AIRPORTS = 300;
const COLUMNS = ["airport", "open", "overdue", "cancelled"];

function StepSummary({ present: { feed, now, open, overdue }, worst }: { present: FlightsNow; worst?: Alert }) {
  const heard = feed.age === null ? "" : ` Last heard from ${duration(feed.age)} ago.`;
  const age = feed.latest ? `The feed's latest news is of ${moment(feed.latest)}.${heard}` : "";
  const [title, text] = feed.stalled
    ? ["The feed has stalled", `${age} What has left since is not known.`]
    : feed.updates
      ? [`${number(overdue)} overdue of ${count(open, "open flights")}`, age]
      : now || feed.latest
        ? ["Only finished flights", "This feed tells of a flight once it has finished, so none is open or overdue."]
        : ["Waiting for flights", "Sources shows what each collector has heard."];
  const tone = worst && worst.severity !== "info" ? worst.severity : feed.stalled ? "warning" : "info";
  return (
    <div class={`verdict ${tone}`}>
      <h1>{title}</h1>
      <p>{text}</p>
    </div>
  );
}

function Airports({ present: { airports, feed, now }, alerts }: { present: FlightsNow; alerts: Alert[] }) {
  const severity = (code: string) => alerts.find((alert) => alert.entities.includes(code))?.severity;
  const rank = ({ code }: AirportActivity) => RANK[severity(code) ?? "info"];
  const ranked = airports.toSorted((a, b) => rank(b) - rank(a));
  const [shown, more] = useShown("airports", ranked, SHOWN_AIRPORTS);
  const table = () => ({
    columns: COLUMNS,
    rows: ranked.map((one) => [one.code, one.open, feed.stalled ? null : one.overdue, one.cancelled]),
  });
  const box = <AirportBox known={Object.fromEntries(airports.map((one) => [one.code, one]))} />;
  return (
    <Panel
      title="Airports"
      tools={[box, <Export key="export" name="airports" scope={{ as_of: now }} table={table} />]}
      class="ranked"
    >
      <div class="rows">
        <table class="list airports">
          <thead>
            <tr>
              {COLUMNS.map((heading) => (
                <th key={heading}>{heading}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map(({ code, icao, name, open, overdue, cancelled }) => (
              <tr key={code}>
                <td>
                  <button
                    type="button"
                    title={name ?? undefined}
                    aria-pressed={code === param("airport")}
                    onClick={() => set({ airport: code === param("airport") ? null : code })}
                  >
                    {code}
                  </button>{" "}
                  <span class="note">{icao !== code && icao}</span> <Mark severity={severity(code)} />
                </td>
                <td>{number(open)}</td>
                <td>{feed.stalled ? "not known" : number(overdue)}</td>
                <td>{number(cancelled)}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      {more}
      <MarkKey when="now" />
      <p class="note">
        A flight is overdue after 15 min, where the feed reports departures.
        {airports.length === MOST_AIRPORTS &&
          ` Only the ${number(MOST_AIRPORTS)} airports with most overdue flights are listed.`}
      </p>
    </Panel>
  );
}

function Present({ present }: { present: FlightsNow }) {
  const alerts = firing.value.toSorted(worstFirst);
  return (
    <div class="stack">
      <StepSummary present={present} worst={alerts[0]} />
      <div class="now">
        <Panel title="Incidents" class="scrolling">
          <AlertList alerts={alerts} none="No alert is firing." />
        </Panel>
        {present.feed.updates ? (
          <>
            <Airports present={present} alerts={alerts} />
            <DepartureBoard present={present} />
          </>
        ) : (
          <Panel title="Departures">
            <Empty>
              Boards need a feed that sends each flight's status as it changes. The{" "}
              <a href={href({ view: "map" })}>map</a> shows finished flights.
            </Empty>
          </Panel>
        )}
      </div>
    </div>
  );
}

export function Now() {
  const loaded = usePolled("The present", "present", { limit: MOST_AIRPORTS });
  return <Await of={loaded}>{(present) => <Present present={present} />}</Await>;
}
