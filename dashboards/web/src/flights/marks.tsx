/** This module finds and marks the airports that were under an alert in the chosen period, by their local days. */
import { useMemo } from "preact/hooks";
import { get, url } from "../core/api";
import { DAY } from "../core/format";
import { useLoaded } from "../core/legacy";
import { firing, name } from "../core/live";
import type { Alert, Severity } from "../core/types";
import { localDay } from "./airports";
import { alertIntervals } from "./alertIntervals";
import { type About, period, zoneOf } from "./data";

export type Marks = Map<string, Severity>;

const [PAGE, MOST_PAGES] = [2000, 10];
const SIGNS: Record<string, string> = { warning: "▲", critical: "◆" };

/** Fetch the alerts that were firing at the start of the address's period, and then the events up to its end. */
async function history(address: string): Promise<Alert[]> {
  const query = Object.fromEntries(new URL(address, location.href).searchParams);
  let events: Alert[] = [];
  for (let page = 0; page < MOST_PAGES; page++) {
    const older = await get(url("alerts/events", { ...query, end: events[0]?.time ?? query.end, limit: PAGE }));
    events = [...older, ...events];
    if (older.length < PAGE) break;
  }
  const start = events.length < PAGE * MOST_PAGES ? query.start : events[0].time;
  return [...(await get(url("alerts", { stream: query.stream, time: start }))), ...events];
}

export function useMarks(about: About): Marks {
  const [first, last] = period(about).map((day) => Date.parse(day) / DAY);
  const moment = (day: number) => new Date((day || 0) * DAY).toISOString();
  const address = url("alerts/events", { stream: name.value, start: moment(first - 1), end: moment(last + 2) });
  const events = useLoaded(address, firing.value, history).data;
  return useMemo(() => {
    const marks: Marks = new Map();
    for (const { entity, severity, start, end } of alertIntervals(events ?? [])) {
      const zone = zoneOf(about, entity);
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
      <Mark severity="critical" /> critical or <Mark severity="warning" /> warning alert {when}
    </p>
  );
}
