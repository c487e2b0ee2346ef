/** This module holds the filters that all views of records share, and makes and sums up their queries. */

import { signal } from "@preact/signals";
import { max, sum } from "d3-array";
import type { Query } from "../core/api";
import type { Airport, FeedContents, RecordGroup, RecordsAbout, Record as Row } from "../core/api.generated";
import { count, date, number, words } from "../core/format";
import { useApi } from "../core/legacy";
import { latest, streamUrl } from "../core/live";
import { range } from "../core/range";
import { param } from "../core/route";
import { CATEGORIES } from "../core/theme";
import type { StreamReply } from "../core/types";
import { commonestZone, localDay } from "./airports";

/** `has` says which optional facts a stream of flights gives. */
export type About = RecordsAbout & { has?: FeedContents };

/** A group that `total` sums up in the browser lacks the figures that cannot be summed. */
export type Group = Pick<RecordGroup, "key" | "count" | "causes"> & Partial<RecordGroup>;

export type { Row };

/** This signal counts changes to the saved QCATs, after each of which every view is fetched again. */
export const qcatChanges = signal(0);

/** Black takes the place of the purple, which is close to the green for those who cannot tell red from green. */
const PART_COLOURS = CATEGORIES.with(3, "var(--ink)");
export const partColour = (index: number) => PART_COLOURS[index % PART_COLOURS.length];
export const Z_COLOURS: [string, string][] = [
  ["var(--critical)", "z over 2"],
  ["var(--outlier)", "z over 1"],
  ["var(--line)", "usual, or too few to tell"],
];

export function zColour(z: number | null | undefined): string {
  return Z_COLOURS[(z ?? 0) > 2 ? 0 : (z ?? 0) > 1 ? 1 : 2][0];
}

export function causeName(cause: string): string {
  return words(cause.replace(/_delay$/, "")).replace(/^nas$/, "air traffic system");
}

export function causeKeys(about: About): [string, string][] {
  return about.causes.map((cause, index) => [partColour(index), causeName(cause)]);
}

export function measureName(about: About): string {
  return about.preset ? "departure delay" : words(about.measure ?? "measure");
}

export const hourName = (hour: number) => `${String(hour).padStart(2, "0")}:00`;

export function topCount(): number {
  return Math.round(param("top") ?? 20) || 20;
}

export function origins(about: About): Airport[] {
  return (about.values[about.watch[0]] ?? []).flatMap((code) => (about.preset && about.places[code]) || []);
}

/** Return an airport's time zone, or for any other code the zone that most airports are in. */
export function zoneOf(about: About, code: string | null): string {
  return about.places[code ?? ""]?.zone ?? commonestZone(origins(about));
}

/** Return the first and the last day to show. By default, both are the day of the time cursor or of the latest step. */
export function period(about: About): [string, string] {
  const [first, last] = about.days ?? [0, 0];
  if (param("first") ?? param("last")) return [param("first") ?? date(first), param("last") ?? date(last)];
  const zone = zoneOf(about, param("airport"));
  const clamped = (time: number) => date(Math.max(Math.min(localDay(time, zone), last), first));
  if (param("from") && !param("time")) return [clamped(range.value.start), clamped(range.value.end - 1)];
  // A flight that is cancelled in advance is stored in advance, so the last stored day may be still to come.
  const time = Date.parse(param("time") ?? ((about.preset && latest.value?.time) || ""));
  const day = Number.isNaN(time) ? last : localDay(time, zoneOf(about, param("airport")));
  const shown = date(Math.max(Math.min(day, last), first));
  return [shown, shown];
}

export function filters(about: About, { days = true, airport = true } = {}): Query & { where: string[] } {
  const [[first, last], where] = [period(about), [] as string[]];
  if (airport && param("airport")) where.push(`${about.watch[0]}:${param("airport")}`);
  if (param("carrier")) where.push(`${about.watch[1]}:${param("carrier")}`);
  return { ...(days && { first, last }), where, top: param("top") && topCount() };
}

export function useRecords<Path extends string>(path: Path, query: Query | null): StreamReply<Path> | undefined {
  return useApi(query && streamUrl(path, query), `${latest.value?.time} ${qcatChanges.value}`).data;
}

export function useGroups(query: Query | null): Group[] {
  return useRecords("records/aggregate", query) ?? [];
}

export function total(groups: Group[]): Group {
  const measured = sum(groups, (one) => one.measured);
  return {
    key: groups[0]?.key ?? [],
    count: sum(groups, (one) => one.count),
    measured,
    measure: measured ? sum(groups, (one) => (one.measure ?? 0) * (one.measured ?? 0)) / measured : null,
    late: sum(groups, (one) => one.late),
    failed: sum(groups, (one) => one.failed),
    causes: (groups[0]?.causes ?? []).map((_, index) => sum(groups, (one) => one.causes[index])),
    max_surprisal: max(groups, (one) => one.max_surprisal ?? undefined),
  };
}

/** Return a group's mean of each cause, or its mean measure if there are no causes. */
export function parts(about: About, group: Group): number[] {
  return about.causes.length ? group.causes.map((all) => all / (group.count || 1)) : [Math.max(group.measure ?? 0, 0)];
}

/** Return words that say what the sum of the `parts` means. */
export function partsName(about: About): string {
  if (!about.causes.length) return `the mean ${measureName(about)}`;
  return about.preset
    ? "minutes of arrival delay per flight, recorded only for arrivals 15 min or more late"
    : `the mean of each cause, in ${about.unit}`;
}

export function noCauses(about: About): string {
  return about.preset ? "This feed does not give the causes of delay." : "This stream's config names no causes.";
}

export const NO_DESTINATIONS = "This feed does not give destinations.";

export function details(about: About, group: Group): string[][] {
  const rows = [
    [about.noun, count(group.count, "").trim()],
    [`mean ${measureName(about)}`, number(group.measure, about.unit)],
    [about.failed ?? "", number((100 * (group.failed ?? 0)) / group.count, "%")],
    ...about.causes.map((cause, index) => [causeName(cause), number(group.causes[index] / group.count, about.unit)]),
    ["mean surprisal", number(group.surprisal, "bits")],
    ["greatest surprisal", number(group.max_surprisal, "bits")],
    ["anomaly z-score", number(group.z)],
  ];
  return rows.filter(([name, value]) => name && value !== "–");
}
