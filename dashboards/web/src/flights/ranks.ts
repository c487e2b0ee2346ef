/** This module orders groups of records by how disrupted they are, and chooses those that a view must not leave out. */
import { greatest, sum } from "d3-array";
import { RANK } from "../core/live";
import type { Severity } from "../core/types";
import { type Group, grounded, size } from "./data";

/** This holds the worst alert of each airport or carrier in the shown days. */
export type Marks = Map<string, Severity>;

// These values are judgements. A carrier is hit at an airport that has this many of its bad flights, if they are also
// this share of its flights there, or this share of all its bad flights.
const [HIT_COUNT, HIT_SHARE_THERE, HIT_SHARE_OF_ALL] = [8, 0.5, 0.1];

const ALWAYS_SHOWN = 3;

export const nameOf = (group: Group, part = 0) => String(group.key[part]);
/** Return how many of a group's records were late, failed or are overdue. */
export const disrupted = (group: Group) => (group.late ?? 0) + grounded(group);
/** Return how many of a group's records reached the stream's `bad_from`, failed or are overdue. */
export const badlyDisrupted = (group: Group) => (group.bad ?? group.late ?? 0) + grounded(group);

export const busiestFirst = (groups: Group[]) => groups.toSorted((a, b) => size(b) - size(a));

/** Order groups by their number of disrupted records. The group with most badly disrupted records is third at worst. */
export function mostDisruptedFirst(groups: Group[]): Group[] {
  const order = groups.toSorted((a, b) => disrupted(b) - disrupted(a) || badlyDisrupted(b) - badlyDisrupted(a));
  const worst = greatest(order, badlyDisrupted);
  if (worst && order.indexOf(worst) >= ALWAYS_SHOWN)
    order.splice(ALWAYS_SHOWN - 1, 0, ...order.splice(order.indexOf(worst), 1));
  return order;
}

/** Return the few most disrupted groups, which a view shows even if they are small and had no alert. */
export const worstFew = (groups: Group[]) => mostDisruptedFirst(groups).slice(0, ALWAYS_SHOWN).filter(disrupted);

/** Order airports by their alerts, and then by their share of late flights. One that did not leave counts twice. */
export function alertingFirst(groups: Group[], marks: Marks): Group[] {
  const rank = (group: Group) => RANK[marks.get(nameOf(group)) ?? "info"];
  const share = (group: Group) => (disrupted(group) + grounded(group)) / (size(group) || 1);
  return groups.toSorted((a, b) => rank(b) - rank(a) || share(b) - share(a));
}

/**
 * Return the marks of the airports at which a carrier is hit, given its flights by airport. Each gets the worse of the
 * carrier's alert and its own. An airport's alert that spares the carrier is left out.
 */
export function marksOfCarrier(carrier: string, airports: Group[], marks: Marks): Marks {
  const all = sum(airports, badlyDisrupted);
  const isHit = (group: Group) =>
    badlyDisrupted(group) >= Math.max(HIT_COUNT, Math.min(HIT_SHARE_THERE * size(group), HIT_SHARE_OF_ALL * all));
  return new Map(
    airports.filter(isHit).flatMap((group) => {
      const severities = [carrier, nameOf(group)].flatMap((name) => marks.get(name) ?? []);
      const worst = greatest(severities, (severity) => RANK[severity]);
      return worst ? [[nameOf(group), worst] as const] : [];
    }),
  );
}

/** Return up to `most` groups. The busiest, the most disrupted and those with the highest z-score are taken in turn. */
export function mostTelling(groups: Group[], most: number): Group[] {
  const odd = groups.filter((group) => (group.z ?? 0) > 1).sort((a, b) => (b.z ?? 0) - (a.z ?? 0));
  const [orders, kept] = [[mostDisruptedFirst(groups), busiestFirst(groups), odd], new Set<Group>()];
  for (let place = 0; kept.size < Math.min(most, groups.length); place++)
    for (const order of orders) if (order[place]) kept.add(order[place]);
  return busiestFirst([...kept].slice(0, most));
}
