/** This view shows the present of a stream of flights: its feed, its airports, its incidents and its departures. */

import type { AirportActivity, FlightsNow } from "../core/api.generated";
import { count, duration, moment, number } from "../core/format";
import { firing, RANK } from "../core/live";
import { href, param, set } from "../core/route";
import type { Alert } from "../core/types";
import { AlertList } from "../ui/alerts";
import { Empty, Panel } from "../ui/controls";
import { Export } from "../ui/export";
import { DepartureBoard } from "./board";
import { AirportBox } from "./filters";
import { Mark, MarkKey } from "./marks";
import { usePolled } from "./present";

const MOST_AIRPORTS = 1000;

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
      {param("time") && <p>This view is always the present, whatever time is chosen above.</p>}
    </div>
  );
}

function Airports({ airports, alerts }: { airports: AirportActivity[]; alerts: Alert[] }) {
  const severity = (code: string) => alerts.find((alert) => alert.entities.includes(code))?.severity;
  const rank = ({ code }: AirportActivity) => RANK[severity(code) ?? "info"];
  const box = <AirportBox known={Object.fromEntries(airports.map((one) => [one.code, one]))} />;
  return (
    <Panel title="Airports" tools={[box, <Export key="export" name="airports" />]} class="ranked">
      <div class="rows">
        <table class="list airports">
          <thead>
            <tr>
              {["airport", "open", "overdue", "cancelled"].map((heading) => (
                <th key={heading}>{heading}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {airports
              .toSorted((a, b) => rank(b) - rank(a))
              .map(({ code, icao, name, open, overdue, cancelled }) => (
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
                  <td>{number(overdue)}</td>
                  <td>{number(cancelled)}</td>
                </tr>
              ))}
          </tbody>
        </table>
      </div>
      <MarkKey when="now" />
      <p class="note">A flight is overdue after 15 min, where the feed reports departures.</p>
    </Panel>
  );
}

export function Now() {
  const { data: present, error } = usePolled("present", { limit: MOST_AIRPORTS });
  if (!present) return <Empty>{error ? `The present is not known: ${error}` : "Loading…"}</Empty>;
  const alerts = firing.value.toSorted((a, b) => RANK[b.severity] - RANK[a.severity] || b.time.localeCompare(a.time));
  return (
    <div class="stack">
      <StepSummary present={present} worst={alerts[0]} />
      <div class="now">
        <Panel title="Incidents" class="scrolling">
          <AlertList alerts={alerts} none="No alert is firing." />
        </Panel>
        {present.feed.updates ? (
          <>
            <Airports airports={present.airports} alerts={alerts} />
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
