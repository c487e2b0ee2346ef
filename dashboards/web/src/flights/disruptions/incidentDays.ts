/** This module finds the local days on which an incident hit an airport or a carrier, and the link that shows them. */
import { max } from "d3-array";
import { get, url } from "../../core/api";
import type { RecordsAbout } from "../../core/api.generated";
import { date, iso } from "../../core/format";
import { name, streamUrl } from "../../core/live";
import type { Changes } from "../../core/route";
import type { Incident } from "../../core/types";
import { localDay, zoneOf } from "../airports";
import type { Group } from "../data";
import { type Days, presentDay, timesOf } from "../days";
import { badlyDisrupted } from "../ranks";

/** A first or last day needs this share of the worst day's bad records. The value is a judgement. */
const LEAST_SHARE_OF_WORST_DAY = 1 / 3;

/** Return the watched category that has a value, such as the carrier for `WN`. */
export function columnOf(about: RecordsAbout, entity: string): string | undefined {
  return about.watch.find((column) => about.values[column].includes(entity));
}

/** Return the days from the first to the last that has a fair share of the bad records, given the records by day. */
function worstDays(days: Group[]): Days | undefined {
  const worst = max(days, badlyDisrupted);
  if (!worst) return undefined;
  const kept = days.filter((day) => badlyDisrupted(day) >= LEAST_SHARE_OF_WORST_DAY * worst);
  const numbers = kept.map((day) => Number(day.key[0]));
  return [Math.min(...numbers), Math.max(...numbers)];
}

/**
 * Fetch the days of an incident. It fires after the records that it judged were due, often past midnight, and ends only
 * with the next morning's records. So its days are found from the records, and not from its own times. The days of a
 * firing incident include the present day, and may reach beyond it, since an early warning is about coming flights.
 */
export async function daysOf(about: RecordsAbout, incident: Incident, entity: string, signal: AbortSignal) {
  const [column, zone] = [columnOf(about, entity), zoneOf(about, entity)];
  const since = Math.min(Date.parse(incident.since), Date.parse(incident.started));
  const [start, end] = [iso(since - 1000 * about.judged_seconds), incident.ended];
  const query = { by: "day", where: column && `${column}:${entity}`, start, end, overdue: !end };
  const groups = await get(streamUrl("records/aggregate", query), signal);
  const lastDay = end ? localDay(Date.parse(end), zone) : presentDay(about, zone);
  const [first, last] = worstDays(groups) ?? [localDay(since, zone), lastDay];
  return (end ? [first, last] : [Math.min(first, lastDay), Math.max(last, lastDay)]) as Days;
}

/** Fetch the disruption that an entity was part of at a time, or by default is part of now. */
export async function disruptionAt(entity: string, time: string | null, signal: AbortSignal) {
  const when = time ? { start: time, end: time } : { state: "firing" };
  const query = { stream: name.value, entity, kind: "disruption", limit: 1, ...when };
  return (await get(url("incidents", query), signal)).incidents.at(0);
}

/** Return the changes of the address that show an entity's records of some days, with the time cursor at `time`. */
export function toRecords(about: RecordsAbout, entity: string, days: Days, time: string | null): Changes {
  const isCarrier = about.watch.length > 1 && columnOf(about, entity) === about.watch[1];
  const { start, end } = timesOf(about, days, isCarrier ? null : entity);
  const at = time ? Date.parse(time) : start;
  return {
    view: about.preset ? "map" : "time",
    node: null,
    airport: isCarrier ? null : entity,
    carrier: isCarrier ? entity : null,
    first: date(days[0]),
    last: date(days[1]),
    from: iso(Math.min(start, at)),
    to: end === undefined ? null : iso(Math.max(end, at)),
    time,
  };
}
