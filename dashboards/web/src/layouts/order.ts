/**
 * This module places sorted glyphs along a path. Each layout returns the spots of the first, second and later glyphs.
 */
import { distance, type Rows } from "../maths/linear";
import type { Spot } from "./placement";

/**
 * Space glyphs by Ward's Algorithm 3: each takes 1 + gap × its distance to the next, over the largest such distance.
 */
export function offsets(rows: Rows, gap: number): number[] {
  const distances = rows.map((row, i) => (gap && i ? distance(rows[i - 1], row) : 0));
  const largest = distances.reduce((a, b) => Math.max(a, b), 0) || 1;
  let position = -1;
  return distances.map((one) => {
    position += 1 + (gap * one) / largest;
    return position;
  });
}

export function raster(positions: number[], aspect: number): Spot[] {
  const columns = Math.ceil(Math.sqrt(((positions.at(-1) ?? 0) + 1) * aspect));
  return positions.map((position) => ({ x: position % columns, y: Math.floor(position / columns) }));
}

/** Place glyphs on an outward spiral whose turns are one glyph apart. */
export function spiral(positions: number[]): Spot[] {
  return positions.map((position) => {
    const radius = Math.sqrt((1.05 * position + 1) / Math.PI);
    return { x: 1.05 * radius * Math.cos(2 * Math.PI * radius), y: 1.05 * radius * Math.sin(2 * Math.PI * radius) };
  });
}

/**
 * Place glyphs in squares of four within squares of four, so that neighbours in the order stay close in both
 * directions.
 */
export function recursive(positions: number[]): Spot[] {
  return positions.map((position) => {
    const spot = { x: 0, y: 0 };
    for (let rest = Math.floor(position + 1e-9), size = 1; rest; rest >>= 2, size = 2 * size + 0.15 * size) {
      spot.x += (rest & 1) * size;
      spot.y += ((rest >> 1) & 1) * size;
    }
    return spot;
  });
}
