/**
 * This module shows knock-on, which is the later flights that wait for aircraft that a disruption holds up. It has the
 * map's threads and their key, the panel of an incident's page, and the words for a departure board.
 */
import { max } from "d3-array";
import type { Query } from "../../core/api";
import type {
  KnockOn,
  KnockOnThread,
  LiveFlight,
  RecordsAbout,
  WaitingFlight,
  WaitingFlights,
} from "../../core/api.generated";
import { clock, count, moment, number, zoneName } from "../../core/format";
import { firing } from "../../core/live";
import { dataOf, type Loaded } from "../../core/loader";
import { href, param, set } from "../../core/route";
import { isPast } from "../../core/step";
import type { IncidentDetail } from "../../core/types";
import { Await } from "../../ui/await";
import { Panel, useShown } from "../../ui/controls";
import { Export } from "../../ui/export";
import { Facts, tip } from "../../ui/tooltip";
import { dayNumber, period, presentDay } from "../days";
import type { Point, Projection } from "../map/projection";
import { usePolled } from "../present";
import "./knockOn.css";

const MOST_FLIGHTS = 2000;
const MOST_IN_TOOLTIP = 6;
const LOOP_PIXELS = 34;

/** Poll the waiting flights that pass some filters. Null asks for nothing. */
function useWaitingFlights(filters: Query | null) {
  return usePolled("The knock-on", "knock-on", filters && { ...filters, limit: MOST_FLIGHTS });
}

export const flightName = ({ carrier, flight }: LiveFlight) => [carrier, flight].filter(Boolean).join(" ");

/** Return the words for a flight that waits, such as `waits for the aircraft of UA 943 from ORD`. */
export function waitsFor(held: LiveFlight): string {
  return `waits for the aircraft of ${held.status === "cancelled" ? "cancelled " : ""}${flightName(held)} from ${held.origin}`;
}

/**
 * Fetch the knock-on that passes the map's filters. It is known only of the present, so a map of a past step or of past
 * days gets none.
 */
export function useMapKnockOn(about: RecordsAbout): Loaded<WaitingFlights | undefined> {
  const incident = param("knock_on");
  const isFiring = firing.value.some(({ id, kind }) => kind === "disruption" && id === (incident ?? id));
  const isOver = isPast.value || dayNumber(period(about)[1]) < presentDay(about);
  const wanted = isFiring && !isOver && param("layers") !== "none";
  return useWaitingFlights(wanted ? { incident, airport: param("airport"), carrier: param("carrier") } : null);
}

function ThreadFacts({ thread, reply }: { thread: KnockOnThread; reply: WaitingFlights }) {
  const { held_at, waiting_at, flights } = thread;
  const own = reply.flights.filter((one) => one.origin === waiting_at && one.waits_for.origin === held_at);
  const rows = own
    .slice(0, MOST_IN_TOOLTIP)
    .map((one) => [`${flightName(one)}, due ${clock(one.time).slice(11, 16)} ${zoneName(one.time)}`, outlook(one)]);
  if (flights > rows.length) rows.push([`and ${number(flights - rows.length)} more`]);
  const title = `${count(flights, "flights")} at ${waiting_at} ${flights === 1 ? "waits" : "wait"} for aircraft held at ${held_at}`;
  return <Facts title={title} rows={rows} />;
}

function outlook({ least_delay }: WaitingFlight): string {
  return least_delay === null ? "aircraft elsewhere" : `≥ ${number(least_delay, "min")} late`;
}

/** Draw the threads in the map's own coordinates, which are shown `zoom` times as large. */
export function KnockOnThreads(props: {
  of: Loaded<WaitingFlights | undefined>;
  projection: Projection;
  zoom: number;
}) {
  const [{ projection, zoom }, reply] = [props, dataOf(props.of)];
  if (!reply) return null;
  const positionsOf = (wanted: string) =>
    reply.airports.flatMap(({ code, lon, lat }): Point[] =>
      code === wanted && lon !== null && lat !== null ? [[lon, lat]] : [],
    );
  const scale = Math.min(1.5, 7 / (max(reply.threads, (thread) => thread.flights) ?? 1));
  const line = (ends: Point[], [from, to]: Point[]) => {
    const [dx, dy, loop] = [to[0] - from[0], to[1] - from[1], LOOP_PIXELS / zoom];
    // Flights may wait at the holding airport itself, for aircraft that are due back there.
    if (!dx && !dy) return `M${from}c${-loop} ${-loop} ${loop} ${-loop} 0 0`;
    if (projection.kind === "world") return projection.path({ type: "LineString", coordinates: ends });
    // The bend is the opposite of a route's, so that the two do not cover each other.
    return `M${from}q${dx / 2 - dy / 7} ${dy / 2 + dx / 7} ${dx} ${dy}`;
  };
  return (
    <g class="knock-on">
      {reply.threads.map((thread) => {
        const ends = [thread.held_at, thread.waiting_at].flatMap(positionsOf);
        const points = ends.map((end) => projection.project(end)).filter((point) => point !== null);
        if (points.length < 2) return null;
        const [name, path] = [`${thread.held_at} ${thread.waiting_at}`, line(ends, points)];
        return (
          <g key={name} data-knock-on={name} {...tip(() => <ThreadFacts thread={thread} reply={reply} />)}>
            <path class="target" d={path} />
            <path d={path} stroke-width={1 + scale * (thread.flights - 1)} />
            {thread.held_at !== thread.waiting_at && <circle cx={points[1][0]} cy={points[1][1]} r={3 / zoom} />}
          </g>
        );
      })}
    </g>
  );
}

/** Return the airports at which most flights wait, for the map to name. */
export function waitingAirports(loaded: Loaded<WaitingFlights | undefined>): string[] {
  return dataOf(loaded)?.airports.map((airport) => airport.code) ?? [];
}

/** Explain the map's threads of knock-on. A feed that names no aircraft gets no word of it. */
export function KnockOnKey({ of: loaded }: { of: Loaded<WaitingFlights | undefined> }) {
  const [incident, reply] = [param("knock_on"), dataOf(loaded)];
  const showAll = incident && (
    <button type="button" onClick={() => set({ knock_on: null })}>
      Knock-on of all incidents
    </button>
  );
  if (incident && !firing.value.some(({ id }) => id === incident))
    return <p class="key">That incident has ended, so its knock-on is not drawn. {showAll}</p>;
  if (!reply?.now || reply.total === null) return null;
  const waiting = reply.airports.filter((airport) => airport.waiting);
  const unplaced = reply.airports.filter((airport) => airport.lat === null).map((airport) => airport.code);
  return (
    <p class="key knock-on-key">
      <svg width={28} height={10} class="knock-on" aria-hidden="true">
        <path d="M0 5H28" stroke-width={2} />
      </svg>
      <span>
        Knock-on{incident ? " of one incident" : ""}, as of {moment(reply.now)}:{" "}
        {reply.total
          ? `${count(reply.total, "flights")} at ${count(waiting.length, "airports")} ${reply.total === 1 ? "waits" : "wait"} for held-up aircraft. A thread runs from where they are held, and is wider for more flights.`
          : "no flight is known to wait for a held-up aircraft."}
        {unplaced.length > 0 && ` Not on this map: ${unplaced.join(", ")}.`}
      </span>
      {showAll}
    </p>
  );
}

function Counts({ label, knockOn: { time, flights, airports } }: { label: string; knockOn: KnockOn }) {
  const [shown, more] = useShown("knock-on", Object.entries(airports), 8);
  return (
    <>
      <p>
        {label}, <time>{moment(time)}</time>: <b>{count(flights, "later flights")}</b> at{" "}
        {count(Object.keys(airports).length, "airports")}.
      </p>
      <table class="list">
        <thead>
          <tr>
            <th>airport</th>
            <th>waiting flights</th>
          </tr>
        </thead>
        <tbody>
          {shown.map(([code, waiting]) => (
            <tr key={code}>
              <td>{code}</td>
              <td>{number(waiting)}</td>
            </tr>
          ))}
        </tbody>
      </table>
      {more}
    </>
  );
}

function countsOf({ now, total, airports }: WaitingFlights): KnockOn | undefined {
  const waiting = airports.filter((airport) => airport.waiting).map((airport) => [airport.code, airport.waiting]);
  return now && total ? { time: now, flights: total, airports: Object.fromEntries(waiting) } : undefined;
}

/** List how many flights wait at each airport: now while the incident fires, and otherwise at its highest count. */
export function KnockOnPanel({ incident }: { incident: IncidentDetail }) {
  const highest = incident.peak.knock_on ?? incident.knock_on;
  const isFiring = !incident.ended && firing.value.some(({ id }) => id === incident.id);
  const loaded = useWaitingFlights(highest && isFiring ? { incident: incident.id } : null);
  if (!highest) return null;
  const reply = dataOf(loaded);
  const shown = isFiring ? reply && countsOf(reply) : highest;
  const table = () => ({ columns: ["airport", "waiting_flights"], rows: Object.entries(shown?.airports ?? {}) });
  const tools = shown && (
    <>
      {isFiring && <a href={href({ view: "map", knock_on: incident.id, from: null, to: null })}>Threads on the map</a>}
      <Export name="knock-on" scope={{ incident: incident.id, as_of: shown.time }} table={table} />
    </>
  );
  return (
    <Panel title="Knock-on" note="Flights that wait for aircraft which this disruption holds up" tools={tools}>
      {isFiring ? (
        <>
          <Await of={loaded} empty="No flight is known to wait now." isEmpty={() => !shown}>
            {() => shown && <Counts label="Now" knockOn={shown} />}
          </Await>
          {reply && highest.flights > (reply.total ?? 0) && (
            <p class="note">
              Highest count, <time>{moment(highest.time)}</time>: {count(highest.flights, "later flights")}.
            </p>
          )}
        </>
      ) : (
        <Counts label="Highest count" knockOn={highest} />
      )}
    </Panel>
  );
}
