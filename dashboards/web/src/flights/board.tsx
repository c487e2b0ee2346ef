/** This panel shows a departure board of open and lately finished flights. */

import type { BoardFlight, FlightsNow } from "../core/api.generated";
import { number } from "../core/format";
import { href, param, set } from "../core/route";
import { Empty, Panel } from "../ui/controls";
import { Export } from "../ui/export";
import { localTime } from "./airports";
import { usePolled } from "./present";

const MOST = 500;
const LATELY = 3_600_000;

/** Return a flight's status in words, and the CSS class that colours it. */
function standing({ status, delay, overdue }: BoardFlight, stalled: boolean): [string, string] {
  const minutes = Math.round(delay ?? 0);
  const lateness = minutes ? `${number(Math.abs(minutes), "min")} ${minutes > 0 ? "late" : "early"}` : "on time";
  if (status === "cancelled") return ["✕ cancelled", "critical"];
  if (status !== "scheduled")
    return [delay === null ? status : `${status}, left ${lateness}`.replace("departed, ", ""), "info"];
  const estimate = minutes > 0 ? `expected ${lateness}` : "";
  if (!overdue) return [estimate || "scheduled", ""];
  if (stalled) return ["not known", "info"];
  return [`overdue ${number(Math.round(overdue), "min")}${estimate && `, ${estimate}`}`, "warning"];
}

/** List the chosen airport's departures, or else the most overdue flights anywhere. */
export function DepartureBoard({ present }: { present: FlightsNow }) {
  const chosen = param("airport");
  const { data: board, error } = usePolled("board", { airport: chosen, limit: MOST });
  const [zone, now, listed] = [board?.zone ?? "UTC", Date.parse(present.now ?? "") || 0, board?.flights ?? []];
  const gone = ({ status, time }: BoardFlight) =>
    status === "cancelled" ? Date.parse(time) < now - LATELY : status !== "scheduled";
  const flights = [...listed.filter((one) => !gone(one)), ...listed.filter(gone).reverse()];
  const today = localTime(now, zone).slice(0, 10);
  const due = (flight: BoardFlight) => {
    const text = localTime(Date.parse(flight.time), zone);
    return text.slice(text.startsWith(today) ? 11 : 5);
  };
  const name = present.airports.find((one) => one.code === board?.airport)?.name;
  const tools = chosen && (
    <>
      <a href={href({ view: "map" })}>On the map</a>
      <button type="button" onClick={() => set({ airport: null })}>
        All airports
      </button>
    </>
  );
  return (
    <Panel
      title={board?.airport ? `Departures from ${board.airport}` : "Most overdue"}
      note={`${name ? `${name}. ` : ""}Times are ${zone === "UTC" ? "UTC" : `local, ${zone}`}.${flights.some(gone) ? " Those that have left come last." : ""}`}
      tools={[tools, flights.length > 0 && <Export key="export" name="departures" />]}
      class="board"
    >
      {flights.length ? (
        // biome-ignore lint/a11y/noNoninteractiveTabindex: it scrolls
        <div class="rows" tabIndex={0}>
          <table class="list words">
            <thead>
              <tr>
                {["due", "flight", board?.airport ? "to" : "route", "status"].map((heading) => (
                  <th key={heading}>{heading}</th>
                ))}
              </tr>
            </thead>
            <tbody>
              {flights.map((flight) => {
                const [text, tone] = standing(flight, present.feed.stalled);
                return (
                  <tr key={[flight.time, flight.origin, flight.carrier, flight.flight].join()}>
                    <td>{due(flight)}</td>
                    <td>{[flight.carrier, flight.flight].filter(Boolean).join(" ") || "–"}</td>
                    <td>{board?.airport ? flight.dest || "–" : `${flight.origin}→${flight.dest || "?"}`}</td>
                    <td class={`standing ${tone}`}>{text}</td>
                  </tr>
                );
              })}
            </tbody>
          </table>
        </div>
      ) : (
        <Empty>
          {error ??
            (!board
              ? "Loading…"
              : chosen
                ? `The feed lists no departure from ${chosen} now.`
                : present.feed.stalled
                  ? "Not known while the feed is stalled."
                  : "No flight is overdue.")}
        </Empty>
      )}
      {flights.length === MOST && <p class="note">Only {MOST} are shown.</p>}
    </Panel>
  );
}
