/** This module holds the filters that all views of records share, and makes and sums up their queries. */

import { max, sum } from "d3-array";
import type { Query } from "../core/api";
import type { FeedContents, RecordGroup, RecordsAbout, Record as Row } from "../core/api.generated";
import { useFetch } from "../core/fetching";
import { number, words } from "../core/format";
import { latest, stream, streamUrl, tick } from "../core/live";
import { type Loaded, mapped } from "../core/loader";
import { param } from "../core/route";
import { CATEGORIES } from "../core/theme";
import type { StreamReply } from "../core/types";
import { period } from "./days";

/** `has` says which optional facts a stream of flights gives. */
export type About = RecordsAbout & { has?: FeedContents };

/** A group that `total` sums up in the browser lacks the figures that cannot be summed. */
export type Group = Pick<RecordGroup, "key" | "count" | "causes"> & Partial<RecordGroup>;

export type { Row };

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

export function filters(about: About, { days = true, airport = true } = {}): Query & { where: string[] } {
  const [[first, last], where] = [period(about), [] as string[]];
  if (airport && param("airport")) where.push(`${about.watch[0]}:${param("airport")}`);
  if (param("carrier")) where.push(`${about.watch[1]}:${param("carrier")}`);
  return { ...(days && { first, last }), where, top: param("top") && topCount() };
}

/** Return a value that changes when the records may have. Flights fall overdue even while no step is stored. */
export function recordsVersion(): string {
  return `${latest.value?.time} ${stream.value?.preset && tick.value}`;
}

/** Fetch a route of the stream, and again as records arrive. `what` names the reply in messages, as "The routes". */
export function useRecords<Path extends string>(what: string, path: Path, query: Query): Loaded<StreamReply<Path>>;
export function useRecords<Path extends string>(
  what: string,
  path: Path,
  query: Query | null,
): Loaded<StreamReply<Path> | undefined>;
export function useRecords(what: string, path: string, query: Query | null) {
  return useFetch(what, query && streamUrl(path, query), recordsVersion());
}

/** Fetch groups of records, with a live feed's overdue flights. A null query asks for nothing, and gives no groups. */
export function useGroups(what: string, query: Query | null): Loaded<Group[]> {
  const loaded = useRecords(what, "records/aggregate", query && { overdue: true, ...query });
  return mapped(loaded, (groups) => groups ?? []);
}

/** Return a group's number of records, with the flights that are overdue and so not yet stored. */
export const size = (group: Group) => group.count + (group.overdue ?? 0);

/** Return how many of a group's records finished without failing. Only these have a measure and causes. */
export const completed = (group: Group) => group.count - (group.failed ?? 0);

/** Return how many of a group's records failed or are overdue. */
export const grounded = (group: Group) => (group.failed ?? 0) + (group.overdue ?? 0);

export function total(groups: Group[]): Group {
  const measured = sum(groups, (one) => one.measured);
  const overdue = sum(groups, (one) => one.overdue);
  const scored = sum(groups, (one) => one.scored);
  return {
    key: groups[0]?.key ?? [],
    count: sum(groups, (one) => one.count),
    measured,
    measure: measured ? sum(groups, (one) => (one.measure ?? 0) * (one.measured ?? 0)) / measured : null,
    late: sum(groups, (one) => one.late),
    bad: groups.some((one) => one.bad !== undefined) ? sum(groups, (one) => one.bad) : undefined,
    failed: sum(groups, (one) => one.failed),
    overdue,
    overdue_minutes: overdue ? sum(groups, (one) => (one.overdue_minutes ?? 0) * (one.overdue ?? 0)) / overdue : null,
    causes: (groups[0]?.causes ?? []).map((_, index) => sum(groups, (one) => one.causes[index])),
    scored,
    surprisal: scored ? sum(groups, (one) => (one.surprisal ?? 0) * (one.scored ?? 0)) / scored : null,
    max_surprisal: max(groups, (one) => one.max_surprisal ?? undefined),
  };
}

/**
 * Return the mean of each cause over a group's completed records, or their mean measure if there are no causes. The
 * list is empty if no record was completed, since nothing is then known of the delay.
 */
export function parts(about: About, group: Group): number[] {
  if (!about.causes.length) return group.measure == null ? [] : [Math.max(group.measure, 0)];
  return completed(group) > 0 ? group.causes.map((all) => all / completed(group)) : [];
}

/** Return words that say what the sum of the `parts` means. */
export function partsName(about: About): string {
  if (!about.causes.length) return `the mean ${measureName(about)}`;
  return about.preset
    ? "minutes of arrival delay per flight flown, recorded only for arrivals 15 min or more late"
    : `the mean of each cause, in ${about.unit}`;
}

export function noCauses(about: About): string {
  return about.preset ? "This feed does not give the causes of delay." : "This stream's config names no causes.";
}

export const NO_DESTINATIONS = "This feed does not give destinations.";

/** Return the name of the records whose measure is `bad_from` or worse. */
export function badName(about: About): string {
  const limit = number(about.bad_from, about.unit);
  return about.preset ? `late by ${limit} or more` : `at ${limit} or worse`;
}

export function details(about: About, group: Group): string[][] {
  const share = (part = 0) => `${number(part)} (${number((100 * part) / size(group), "%")})`;
  const means = about.causes.length ? parts(about, group) : [];
  const rows = [
    [about.noun, number(size(group))],
    [about.failed ?? "", share(group.failed)],
    [group.overdue ? "overdue" : "", `${share(group.overdue)}, by ${number(group.overdue_minutes, "min")} so far`],
    [group.bad === undefined ? "" : badName(about), share(group.bad)],
    [
      about.measure ? `mean ${measureName(about)}` : "",
      group.measure == null ? "not known" : number(group.measure, about.unit),
    ],
    ...means.map((mean, index) => [causeName(about.causes[index]), number(mean, about.unit)]),
    ["mean surprisal", number(group.surprisal, "bits")],
    ["greatest surprisal", number(group.max_surprisal, "bits")],
    ["anomaly z-score", number(group.z)],
  ];
  return rows.filter(([name, value]) => name && value !== "–");
}
