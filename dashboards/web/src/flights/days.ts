/**
 * This module says which local days the views of records show, and keeps those days and the time bar in agreement. Days
 * are counted since 1970, except in the address, which has ISO dates.
 */
import { useLayoutEffect } from "preact/hooks";
import type { RecordsAbout } from "../core/api.generated";
import { DAY, date, iso } from "../core/format";
import { period as asked, cursor, newest, range } from "../core/range";
import { type Changes, param, replace } from "../core/route";
import { localDay, timeOfDay, zoneOf } from "./airports";

export type Days = [first: number, last: number];

export const dayNumber = (isoDate: string) => Date.parse(isoDate) / DAY;

/** Return the stored days among some days. Days that are far from all stored days stay, so that they show as empty. */
function stored(about: RecordsAbout, [first, last]: Days): Days {
  const [earliest, latest] = about.days ?? [first, last];
  // A time may belong to another day at the airports of another zone.
  if (last < earliest - 1 || first > latest + 1) return [first, last];
  const clamped = (day: number) => Math.max(Math.min(day, latest), earliest);
  return [clamped(first), clamped(last)];
}

/** Return the day of the present. A cancellation is stored in advance, so the last stored day may be still to come. */
export function presentDay(about: RecordsAbout, zone = zoneOf(about, param("airport"))): number {
  const day = localDay(newest.value, zone);
  return Math.min(day, about.days?.[1] ?? day);
}

/** Return the days whose noon is in the time bar's period, with the present day if the period reaches the present. */
function daysOfTimeBar(about: RecordsAbout, zone: string): Days {
  const { start, end } = asked.value;
  const [from, to] = [Number.isFinite(start) ? start : (about.days?.[0] ?? 0) * DAY - DAY, end];
  const first = localDay(from + DAY / 2 - 1, zone);
  const last = param("to") ? localDay(to - DAY / 2, zone) : presentDay(about, zone);
  const only = param("to") ? localDay((from + to) / 2, zone) : last;
  return first <= last ? [first, last] : [only, only];
}

function shownDays(about: RecordsAbout): Days {
  const [first, last, zone] = [param("first"), param("last"), zoneOf(about, param("airport"))];
  if (first || last) {
    const [earliest, latest] = about.days ?? [0, 0];
    return [
      first ? dayNumber(first) : Math.min(earliest, dayNumber(last ?? "")),
      last ? dayNumber(last) : Math.max(latest, dayNumber(first ?? "")),
    ];
  }
  const day = cursor.value === undefined ? presentDay(about, zone) : localDay(cursor.value, zone);
  if (!param("from") && !param("to")) return stored(about, [day, day]);
  const days = daysOfTimeBar(about, zone);
  const isPointed = param("time") && cursor.value !== range.value.end;
  return stored(about, isPointed ? [Math.min(days[0], day), Math.max(days[1], day)] : days);
}

/**
 * Return the first and the last day to show. These are the address's `first` and `last`, or else the days of the time
 * bar's chosen period, or else the day of the time cursor.
 */
export function period(about: RecordsAbout): [string, string] {
  const [first, last] = shownDays(about);
  return [date(first), date(last)];
}

/** Return the time bar's period for some days. A period that reaches the present has no end, and so stays live. */
export function timesOf(about: RecordsAbout, days: Days, airport: string | null): { start: number; end?: number } {
  const [[first, last], zone] = [stored(about, days), zoneOf(about, airport)];
  const [start, end] = [timeOfDay(first, zone), timeOfDay(last + 1, zone)];
  return { start, end: start < newest.value && newest.value < end ? undefined : end };
}

function timeBarFor(about: RecordsAbout, days: Days): Changes {
  const { start, end } = timesOf(about, days, param("airport"));
  const time = Date.parse(param("time") ?? "");
  const staysInside = start <= time && time < (end ?? Number.POSITIVE_INFINITY);
  return { from: iso(start), to: end === undefined ? null : iso(end), ...(!staysInside && { time: null }) };
}

/** Return the changes of the address that choose some days, given as ISO dates, and move the time bar to them. */
export function chooseDays(about: RecordsAbout, first: string, last: string): Changes {
  return { first, last, ...(first <= last && timeBarFor(about, [dayNumber(first), dayNumber(last)])) };
}

/** Move the time bar to the days that the address names, if it shows others. A link may name only the days. */
export function useTimeBarOnDays(about: RecordsAbout): void {
  const [days, zone] = [shownDays(about), zoneOf(about, param("airport"))];
  const isNamed = Boolean(param("first") || param("last")) && days[0] <= days[1];
  const wanted = stored(about, days);
  const [from, to] = stored(about, daysOfTimeBar(about, zone));
  // A period that reaches the present also stands for the days still to come.
  const agrees = param("from") && from === wanted[0] && (to === wanted[1] || (!param("to") && to < wanted[1]));
  const changes = isNamed && !agrees ? timeBarFor(about, days) : undefined;
  useLayoutEffect(() => changes && replace(changes), [JSON.stringify(changes)]);
}
