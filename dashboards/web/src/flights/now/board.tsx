/** This panel shows a departure board of open and lately finished flights. */

import type { Board, BoardFlight, FlightsNow } from "../../core/api.generated";
import { count, number } from "../../core/format";
import { dataOf } from "../../core/loader";
import { useRemembered } from "../../core/place";
import { href, param, set } from "../../core/route";
import { Await } from "../../ui/await";
import { Panel } from "../../ui/controls";
import { Export } from "../../ui/export";
import { localTime } from "../airports";
import { flightName, waitsFor } from "../disruptions/knockOn";
import { usePolled } from "../present";

const [FIRST_LIMIT, GREATEST_LIMIT] = [500, 10_000];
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

/** Return the flights with those that have left last, the latest of them first. */
function inOrder(flights: BoardFlight[], now: number): { flights: BoardFlight[]; someLeft: boolean } {
  const gone = ({ status, time }: BoardFlight) =>
    status === "cancelled" ? Date.parse(time) < now - LATELY : status !== "scheduled";
  return {
    flights: [...flights.filter((one) => !gone(one)), ...flights.filter(gone).reverse()],
    someLeft: flights.some(gone),
  };
}

const destination = (board: Board, { origin, dest }: BoardFlight) =>
  board.airport ? dest || "–" : `${origin}→${dest || "?"}`;
const headings = (board: Board) => ["due", "flight", board.airport ? "to" : "route", "status"];

function ExportBoard({ board, flights, present }: { board: Board; flights: BoardFlight[]; present: FlightsNow }) {
  const zone = board.zone ?? "UTC";
  const table = () => ({
    columns: [...headings(board), "date", "zone", "airport", "due_utc", "waits_for"],
    rows: flights.map((flight) => {
      const [day, time] = localTime(Date.parse(flight.time), zone).split(" ");
      const [status] = standing(flight, present.feed.stalled);
      const shown = [time, flightName(flight), destination(board, flight), status];
      return [...shown, day, zone, flight.origin, flight.time, flight.waits_for && waitsFor(flight.waits_for)];
    }),
  });
  return <Export name="departures" scope={{ airport: board.airport, zone, as_of: present.now }} table={table} />;
}

function Flights({ board, flights, present }: { board: Board; flights: BoardFlight[]; present: FlightsNow }) {
  const zone = board.zone ?? "UTC";
  const today = localTime(Date.parse(present.now ?? "") || 0, zone).slice(0, 10);
  const due = (flight: BoardFlight) => {
    const text = localTime(Date.parse(flight.time), zone);
    return text.slice(text.startsWith(today) ? 11 : 5);
  };
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: it scrolls
    <div class="rows" tabIndex={0}>
      <table class="list words">
        <thead>
          <tr>
            {headings(board).map((heading) => (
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
                <td>{flightName(flight) || "–"}</td>
                <td>{destination(board, flight)}</td>
                <td class={`standing ${tone}`}>
                  {text} {flight.waits_for && <span class="note waits">{waitsFor(flight.waits_for)}</span>}
                </td>
              </tr>
            );
          })}
        </tbody>
      </table>
    </div>
  );
}

/** List the chosen airport's departures, or else the most overdue flights anywhere. */
export function DepartureBoard({ present }: { present: FlightsNow }) {
  const [chosen, [limit, setLimit]] = [param("airport"), useRemembered("flights on the board", FIRST_LIMIT)];
  const loaded = usePolled("The departures", "board", { airport: chosen, limit });
  const board = dataOf(loaded);
  const { flights, someLeft } = inOrder(board?.flights ?? [], Date.parse(present.now ?? "") || 0);
  const airport = board?.airport ?? chosen;
  const note = [
    present.airports.find((one) => one.code === airport)?.name,
    board && `Times are ${board.zone ? `local, ${board.zone}` : "UTC"}`,
    someLeft && "Those that have left come last",
  ].filter(Boolean);
  const tools = (
    <>
      {chosen && <a href={href({ view: "map" })}>On the map</a>}
      {chosen && (
        <button type="button" onClick={() => set({ airport: null })}>
          All airports
        </button>
      )}
      {board && flights.length > 0 && <ExportBoard {...{ board, flights, present }} />}
    </>
  );
  const noneOverdue = present.feed.stalled ? "Not known while the feed is stalled." : "No flight is overdue.";
  return (
    <Panel
      title={airport ? `Departures from ${airport}` : "Most overdue"}
      note={note.map((text) => `${text}.`).join(" ")}
      tools={tools}
      class="board"
    >
      <Await
        of={loaded}
        empty={chosen ? `The feed lists no departure from ${chosen} now.` : noneOverdue}
        isEmpty={() => !flights.length}
      >
        {(data) => (
          <>
            <Flights board={data} {...{ flights, present }} />
            {data.total > flights.length && (
              <p class="note">
                {number(flights.length)} of {count(data.total, "flights")}: the most overdue, and then those nearest the
                present.{" "}
                {limit < GREATEST_LIMIT && (
                  <button type="button" onClick={() => setLimit(GREATEST_LIMIT)}>
                    Show {data.total > GREATEST_LIMIT ? number(GREATEST_LIMIT) : "all"}
                  </button>
                )}
              </p>
            )}
          </>
        )}
      </Await>
    </Panel>
  );
}
