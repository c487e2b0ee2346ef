/** This module merges glyphs that would overlap on the screen. */

/**
 * Group the glyphs that lie closer than `reach` to a leader. Rows are taken in order, so groups are stable between
 * frames.
 */
export function merge(xs: Float32Array, ys: Float32Array, reach: number): number[][] {
  const groups: number[][] = [];
  const grid = new Map<number, number[][]>();
  for (let row = 0; row < xs.length; row++) {
    const cell = Math.floor(xs[row] / reach) * 65_536 + Math.floor(ys[row] / reach);
    let home: number[] | undefined;
    for (let near = 0; near < 9 && !home; near++) {
      home = grid
        .get(cell + (((near + 1) % 3) - 1) * 65_536 + ((Math.floor(near / 3) + 1) % 3) - 1)
        ?.find(([leader]) => (xs[leader] - xs[row]) ** 2 + (ys[leader] - ys[row]) ** 2 < reach * reach);
    }
    if (home) {
      home.push(row);
    } else {
      groups.push([row]);
      grid.set(cell, [...(grid.get(cell) ?? []), groups[groups.length - 1]]);
    }
  }
  return groups;
}
