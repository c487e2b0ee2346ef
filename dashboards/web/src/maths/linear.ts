/** This module does small dense linear algebra on rows of numbers. Callers must first replace missing values with 0. */

export type Rows = number[][];

export function dot(a: number[], b: number[]): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i] * b[i];
  return sum;
}

export function distance(a: number[], b: number[]): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += (a[i] - b[i]) ** 2;
  return Math.sqrt(sum);
}

export function mean(rows: Rows): number[] {
  return (rows[0] ?? []).map((_, column) => rows.reduce((sum, row) => sum + row[column], 0) / rows.length);
}

/**
 * Return the leading principal axes, by power iteration. Starting from the previous axes keeps a picture from flipping.
 */
export function principalAxes(rows: Rows, count: number, previous: Rows = []): Rows {
  const centre = mean(rows);
  const covariance = centre.map(() => centre.map(() => 0));
  for (const row of rows) {
    for (let i = 0; i < row.length; i++) {
      for (let j = 0; j < row.length; j++) covariance[i][j] += (row[i] - centre[i]) * (row[j] - centre[j]);
    }
  }
  const axes: Rows = [];
  for (let index = 0; index < count; index++) {
    let axis =
      previous[index]?.length === centre.length && previous[index].some(Boolean)
        ? previous[index]
        : centre.map((_, i) => 1 + Math.sin(i * (index + 1)) / 2);
    for (let round = 0; round < 100; round++) {
      let next = covariance.map((line) => dot(line, axis));
      const before = Math.hypot(...next);
      for (const done of axes) {
        const overlap = dot(next, done);
        next = next.map((value, i) => value - overlap * done[i]);
      }
      const length = Math.hypot(...next);
      axis = next.map((value) => (length > 1e-9 * before ? value / length : 0));
    }
    axes.push(axis);
  }
  return axes;
}
