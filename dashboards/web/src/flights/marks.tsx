/** This module finds and marks the airports and carriers that were under an alert in the shown days. */
import { useMemo } from "preact/hooks";
import { get, url } from "../core/api";
import { useLoad } from "../core/fetching";
import { DAY, iso } from "../core/format";
import { firing, name } from "../core/live";
import { dataOf } from "../core/loader";
import type { Alert, Severity } from "../core/types";
import { localDay, zoneOf } from "./airports";
import { alertIntervals } from "./alertIntervals";
import type { About } from "./data";
import { dayNumber, period } from "./days";
import type { Marks } from "./ranks";

const PAGE = 2000;
const SIGNS: Record<string, string> = { warning: "▲", critical: "◆" };

/** Fetch the alerts that were firing at the start of a period, and then every event up to its end. */
async function history(stream: string | undefined, start: string, end: string, signal: AbortSignal): Promise<Alert[]> {
  let events: Alert[] = [];
  for (let until = end; ; until = events[0].time) {
    const older = await get(url("alerts/events", { stream, start, end: until, limit: PAGE }), signal);
    events = [...older, ...events];
    if (older.length < PAGE || older[0].time === until) break;
  }
  return [...(await get(url("alerts", { stream, time: start }), signal)), ...events];
}

/** Return the marks of the shown days, which are each airport's local days. There are none until they have loaded. */
export function useMarks(about: About): Marks {
  const [[first, last], stream] = [period(about).map(dayNumber), name.value];
  const [start, end] = [first - 1, last + 2].map((day) => iso(Math.max(day, 0) * DAY));
  const load = (signal: AbortSignal) => history(stream, start, end, signal);
  const events = dataOf(useLoad("The marks of alerts", `marks ${stream} ${first} ${last}`, load, firing.value));
  return useMemo(() => {
    const marks: Marks = new Map();
    const commonZone = zoneOf(about, null);
    for (const { entity, severity, start, end } of alertIntervals(events ?? [])) {
      const zone = about.places[entity]?.zone ?? commonZone;
      const overlaps = localDay(start, zone) <= last && (end > (first + 2) * DAY || localDay(end - 1, zone) >= first);
      if (overlaps && marks.get(entity) !== "critical") marks.set(entity, severity);
    }
    return marks;
  }, [events, first, last]);
}

export function Mark({ severity }: { severity?: Severity }) {
  return severity && severity in SIGNS ? (
    <span class={`mark ${severity}`} role="img" aria-label={severity}>
      {SIGNS[severity]}
    </span>
  ) : null;
}

export function MarkKey({ when }: { when: string }) {
  return (
    <p class="key">
      <span>
        <Mark severity="critical" /> critical or <Mark severity="warning" /> warning alert {when}
      </span>
    </p>
  );
}
