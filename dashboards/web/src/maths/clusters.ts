/** This module finds clusters and outliers among rows of numbers. */
import { minIndex, quantile } from "d3-array";
import { distance, dot, mean, principalAxes, type Rows } from "./linear";

/**
 * Return each row's cluster. The centres start along the first principal component, so similar data gives similar
 * numbers.
 */
export function kMeans(rows: Rows, k: number): number[] {
  const [axis] = principalAxes(rows, 1);
  const ranked = rows.toSorted((a, b) => dot(a, axis) - dot(b, axis));
  let centres = Array.from(
    { length: Math.min(k, rows.length) },
    (_, i) => ranked[Math.floor(((i + 0.5) * rows.length) / Math.min(k, rows.length))],
  );
  let labels: number[] = [];
  for (let round = 0; round < 12; round++) {
    labels = rows.map((row) => minIndex(centres, (centre) => distance(row, centre)));
    centres = centres.map((centre, i) =>
      labels.includes(i) ? mean(rows.filter((_, row) => labels[row] === i)) : centre,
    );
  }
  return labels;
}

/** Return the rows whose edges in the minimum spanning tree are all longer than q75 + 1.5 IQR. */
export function treeOutliers(rows: Rows): number[] {
  const best = rows.map(() => ({ length: Infinity, from: 0 }));
  const shortest = rows.map(() => Infinity);
  const outside = new Set(rows.keys());
  const lengths: number[] = [];
  for (let next = 0; outside.delete(next) && outside.size; ) {
    const joined = next;
    for (const row of outside) {
      const length = distance(rows[joined], rows[row]);
      if (length < best[row].length) best[row] = { length, from: joined };
      if (next === joined || best[row].length < best[next].length) next = row;
    }
    lengths.push(best[next].length);
    for (const end of [next, best[next].from]) shortest[end] = Math.min(shortest[end], best[next].length);
  }
  const [low, high] = [0.25, 0.75].map((share) => quantile(lengths, share) ?? Infinity);
  return [...rows.keys()].filter((row) => shortest[row] > high + 1.5 * (high - low));
}
