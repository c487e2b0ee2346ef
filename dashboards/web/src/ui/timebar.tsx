/** This module has the time bar above the views, which shows the period, its incidents and the time cursor. */

import { bisectCenter, bisectLeft, bisectRight } from "d3-array";
import { useLayoutEffect } from "preact/hooks";
import { url } from "../core/api";
import { useFetch } from "../core/fetching";
import { clock, DAY, iso, moment } from "../core/format";
import { latest, name, RANK, streamUrl, tick } from "../core/live";
import { dataOf } from "../core/loader";
import { cursor, newest, periodQuery, present, range, setCursor } from "../core/range";
import { param, set } from "../core/route";
import { frame, isPast, step } from "../core/step";
import type { Incident } from "../core/types";
import { useIncidents } from "../incidents/data";
import { incidentLink, lasted, SIGNS } from "./marks";
import { RangePicker } from "./picker";
import { tip } from "./tooltip";

const [LANES, MOST_MARKS] = [3, 200];
/** The route `times` lists at most this many steps. */
const MOST_TIMES = 50_000;

export function isTyping(event: KeyboardEvent): boolean {
  return (
    (event.target as Element).closest("input, select, textarea") !== null ||
    event.ctrlKey ||
    event.metaKey ||
    event.altKey
  );
}

/**
 * Draw a bar for each incident of the period, in the row that is free soonest. Where bars overlap, the worst is on top.
 */
function IncidentMarks() {
  const address = url("incidents", { stream: name.value, ...periodQuery(), limit: MOST_MARKS });
  const data = dataOf(useIncidents("The time bar's incidents", address));
  const { start, end } = range.value;
  const share = (time: string | null) =>
    time ? Math.min(Math.max((Date.parse(time) - start) / (end - start || 1), 0), 1) : 1;
  const free = Array<number>(LANES).fill(-1);
  const mark = (incident: Incident) => {
    const [from, to] = [
      share(incident.started),
      incident.ended ? share(incident.ended) : Math.min((newest.value - start) / (end - start || 1), 1),
    ];
    const lane = free.indexOf(free.find((until) => until < from) ?? Math.min(...free));
    free[lane] = Math.max(free[lane], to + 0.01);
    const facts = `${SIGNS[incident.worst]} ${incident.worst} from ${moment(incident.started)}, for ${lasted(incident)}`;
    const style = {
      left: `min(${100 * from}%, 100% - 6px)`,
      width: `${100 * (to - from)}%`,
      top: `${7 * lane}px`,
      zIndex: RANK[incident.worst],
    };
    return (
      <a
        key={incident.id}
        class={incident.worst}
        aria-current={incident.id === param("incident") || undefined}
        style={style}
        href={incidentLink(incident)}
        tabIndex={-1}
        {...tip(() => (
          <>
            <b>{facts}</b>
            <p>{incident.cause}</p>
          </>
        ))}
      >
        <span class="unseen">{facts}</span>
      </a>
    );
  };
  const unmarked = data?.next && { width: `${100 * share(data.incidents.at(-1)?.started ?? null)}%` };
  return (
    <div class="incident-marks">
      {unmarked && (
        <i style={unmarked} title={`Only the newest ${MOST_MARKS} of ${data.total} incidents are marked.`} />
      )}
      {data?.incidents.toReversed().map(mark)}
    </div>
  );
}

function pause(): void {
  if (isPast.value) set(present());
  else if (frame.value) set({ time: frame.value.time });
}

/** Return the times of the stored steps. The list is long, so it is fetched again only now and then. */
function useStepTimes(): number[] | undefined {
  const latestTimes = dataOf(useFetch("The slider's steps", streamUrl("times"), `${isPast.value} ${tick.value}`));
  const isCut = latestTimes?.length === MOST_TIMES && latestTimes[0] > range.value.start && cursor.value !== undefined;
  const address = isCut
    ? streamUrl("times", { end: iso(Math.min(latestTimes[0] - 1, Math.ceil(range.value.end))) })
    : null;
  const earlier = dataOf(useFetch("The slider's earlier steps", address));
  return earlier?.concat(latestTimes ?? []) ?? latestTimes;
}

function Cursor({ shown }: { shown: string }) {
  const paused = isPast.value;
  const data = useStepTimes();
  const stored = data ?? [];
  const times = latest.value && newest.value > (stored.at(-1) ?? -Infinity) ? [...stored, newest.value] : stored;
  const [first, last] = [bisectLeft(times, range.value.start), bisectRight(times, range.value.end)];
  const index = paused ? Math.max(bisectRight(times, cursor.value ?? 0) - 1, first) : times.length - 1;
  const goTo = (to: number) => to >= 0 && to < times.length && setCursor(times[to]);
  const keys: Record<string, () => void> = {
    p: pause,
    ArrowLeft: () => goTo(index - 1),
    ArrowRight: () => goTo(index + 1),
  };
  // A plain effect waits for the next paint, and a key pressed before that would move from the step before.
  useLayoutEffect(() => {
    const onKey = (event: KeyboardEvent) => isTyping(event) || keys[event.key]?.();
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  });
  // The slider's own arrows would move by a share of the period, not by a step.
  const byStep = (event: KeyboardEvent) => {
    if (!keys[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key]();
  };
  return (
    <input
      type="range"
      aria-label="Time"
      aria-busy={!data}
      aria-valuetext={moment(shown)}
      min={range.value.start}
      max={range.value.end}
      value={times[index] ?? Date.parse(shown)}
      onKeyDown={byStep}
      onInput={(event) => goTo(bisectCenter(times, Number(event.currentTarget.value), first, last))}
    />
  );
}

/** Show the shared period with its incidents, and for views of a single step the time cursor. */
export function TimeBar({ ofStep }: { ofStep?: boolean }) {
  // The slider stays while its step is loading or has failed, or it would be lost in the middle of a drag.
  const awaited = step.value.state !== "ready" && cursor.value !== undefined ? iso(cursor.value) : undefined;
  const [{ start, end }, shown] = [range.value, ofStep ? (frame.value?.time ?? awaited) : undefined];
  const paused = isPast.value;
  const label = (time: number) => clock(time).slice(end - start > 30 * DAY ? 0 : 5, end - start > 30 * DAY ? 10 : 16);
  if (!latest.value && !shown) return null;
  return (
    <div class={paused ? "timebar paused" : "timebar"}>
      <RangePicker />
      <div class="track">
        <IncidentMarks />
        {shown ? (
          <Cursor shown={shown} />
        ) : (
          <p class="ends">
            <span>{label(start)}</span>
            <span>{label((start + end) / 2)}</span>
            <span>{label(end)}</span>
          </p>
        )}
      </div>
      {shown && <time>{moment(shown)}</time>}
      {paused || param("to") ? (
        <button type="button" class="main" onClick={() => set(present())}>
          Go live
        </button>
      ) : (
        shown && (
          <button type="button" onClick={pause}>
            Pause
          </button>
        )
      )}
    </div>
  );
}
