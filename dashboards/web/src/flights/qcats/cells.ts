/** This module chooses the rows and the columns of the QCAT heat map, from the groups of records that it is to show. */
import { extent, greatest, groupSort, max, range, rollup, sum } from "d3-array";
import type { RecordGroup } from "../../core/api.generated";
import { date, natural, number } from "../../core/format";

type Key = RecordGroup["key"][number];
type Counted = Pick<RecordGroup, "key" | "count"> & { surprisal?: number | null };

/** A bin is a row or a column. Its `term` selects exactly its records, as a `where` of the API. */
export interface Bin {
  label: string;
  term: string;
}

export interface Axis {
  name: string;
  bins: Bin[];
  /** Return the position of the bin that a key falls in, or -1 if the key is missing or left out. */
  place: (key: Key) => number;
  /** The axis has this many bins when all are shown. */
  whole: number;
}

export interface Variant {
  name: string;
  /** A category has no width. */
  width?: number;
}

export const MOST_BINS = 30;
/** When all bins are shown, the empty bins between them are drawn only if there are at most this many in all. */
const MOST_WITH_GAPS = 200;
const FAILED = "failed";

/** Return the axis of a category. Of too many values, it keeps the `wanted` and those with the most surprising cells. */
function categoryAxis(name: string, groups: Counted[], index: number, most: number, wanted: Set<string>): Axis {
  const ranked = groupSort(
    groups.filter(({ key }) => key[index] !== null),
    (own) => -(max(own, (group) => group.surprisal ?? 0) ?? 0),
    ({ key }) => String(key[index]),
  );
  const kept = ranked.filter((value) => wanted.has(`${name}:${value}`));
  const values = [...new Set([...kept, ...ranked])].slice(0, Math.max(most, kept.length)).sort(natural);
  const places = new Map<Key, number>(values.map((value, place) => [value, place]));
  return {
    name,
    bins: values.map((value) => ({ label: value, term: `${name}:${value}` })),
    place: (key) => places.get(key) ?? -1,
    whole: ranked.length,
  };
}

/** Return the run of `length` bins that holds the most records. The bins are numbered, and `counts` has their records. */
function fullestRun(counts: Map<number, number>, length: number): number[] {
  const [low = 0, high = -1] = extent(counts.keys());
  if (high - low < length) return range(low, high + 1);
  const runs = [...counts.keys()].map((start) => Math.min(start, high + 1 - length));
  const start = greatest(runs, (first) => sum(range(first, first + length), (bin) => counts.get(bin))) ?? low;
  return range(start, start + length);
}

/**
 * Return the axis of a number. Of too many bins, those of a long tail are joined in the first or the last, where they
 * do not flatten the rest. Failed records have a bin of their own, which is labelled `failedName`.
 */
function numberAxis({ name, width = 1 }: Variant, groups: Counted[], index: number, most: number, failedName: string) {
  const binOf = (key: Key) => Math.round(Number(key) / width);
  const counts = rollup(
    groups.filter(({ key }) => typeof key[index] === "number"),
    (own) => sum(own, (group) => group.count),
    ({ key }) => binOf(key[index]),
  );
  const [low = 0, high = -1] = extent(counts.keys());
  const every = high - low < MOST_WITH_GAPS ? range(low, high + 1) : [...counts.keys()].sort((a, b) => a - b);
  const steps = every.length > most ? fullestRun(counts, most) : every;
  const [first, last] = [steps[0], steps[steps.length - 1]];
  const edge = (step: number) => {
    const value = Number((step * width).toPrecision(12));
    if (name === "day") return date(value);
    return Number.isInteger(value) ? number(value) : String(value);
  };
  const bins = steps.map((step) => {
    const [from, to] = [step * width, (step + 1) * width];
    if (step === first && first > low) return { label: `< ${edge(step + 1)}`, term: `${name}:..${to}` };
    if (step === last && last < high) return { label: `≥ ${edge(step)}`, term: `${name}:${from}..` };
    return { label: edge(step), term: `${name}:${from}..${to}` };
  });
  if (groups.some(({ key }) => key[index] === FAILED)) bins.push({ label: failedName, term: `${name}:${FAILED}` });
  const places = new Map(steps.map((step, place) => [step, place]));
  const place = (key: Key) => {
    if (key === null) return -1;
    return key === FAILED ? steps.length : (places.get(Math.min(Math.max(binOf(key), first), last)) ?? -1);
  };
  return { name, bins, place, whole: every.length + bins.length - steps.length };
}

/** Return the axis of the variant that is at `index` in the groups' keys. `wanted` holds the terms of bins to keep. */
export function axisOf(
  variant: Variant,
  groups: Counted[],
  index: number,
  { most = MOST_BINS, wanted = new Set<string>(), failedName = FAILED } = {},
): Axis {
  return variant.width === undefined
    ? categoryAxis(variant.name, groups, index, most, wanted)
    : numberAxis(variant, groups, index, most, failedName);
}
