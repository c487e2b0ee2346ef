/** This module looks up airports by either of their codes, and converts times to an airport's local time. */

import { greatest, rollups } from "d3-array";
import type { Airport, RecordsAbout } from "../core/api.generated";
import { DAY } from "../core/format";

/**
 * Return the stream's code for an airport, given its IATA or ICAO code in any case. Other text is returned unchanged.
 */
export function ownCode(places: Record<string, { icao?: string | null }>, given: string): string {
  const wanted = given.trim().toUpperCase();
  return Object.hasOwn(places, wanted)
    ? wanted
    : (Object.keys(places).find((code) => places[code].icao === wanted) ?? given);
}

export function origins(about: RecordsAbout): Airport[] {
  return (about.values[about.watch[0]] ?? []).flatMap((code) => (about.preset && about.places[code]) || []);
}

/**
 * Return an airport's time zone. An unknown origin has the stream's, in which the daemon counts its days. Any other code
 * gets the zone that most airports are in.
 */
export function zoneOf(about: RecordsAbout, code: string | null): string {
  if (Object.hasOwn(about.places, code ?? "")) return about.places[code ?? ""].zone;
  if (about.values[about.watch[0]]?.includes(code ?? "")) return about.timezone;
  const counts = rollups(
    origins(about),
    (own) => own.length,
    (place) => place.zone,
  );
  return greatest(counts, ([, count]) => count)?.[0] ?? about.timezone;
}

const clocks = new Map<string, Intl.DateTimeFormat>();

/** Format a time in a zone, as 2008-02-06 09:00. UTC is used for a zone that the browser does not know. */
export function localTime(time: number, zone: string): string {
  let clock = clocks.get(zone);
  if (!clock) {
    const make = (timeZone: string) =>
      new Intl.DateTimeFormat("sv", { timeZone, dateStyle: "short", timeStyle: "short" });
    try {
      clock = make(zone);
    } catch {
      clock = make("UTC");
    }
    clocks.set(zone, clock);
  }
  return clock.format(time);
}

/** Return the local day of a time in days since 1970, as records count their days. */
export function localDay(time: number, zone: string): number {
  return Date.parse(localTime(time, zone).slice(0, 10)) / DAY;
}

/** Return the time at which a zone's clocks show a day since 1970, which may have a fraction: 0.5 is noon. */
export function timeOfDay(day: number, zone: string): number {
  const ahead = (time: number) => Date.parse(`${localTime(time, zone).replace(" ", "T")}Z`) - time || 0;
  // The second look corrects the first if the clocks change in between.
  return day * DAY - ahead(day * DAY - ahead(day * DAY));
}
