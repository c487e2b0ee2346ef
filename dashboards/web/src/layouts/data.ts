/**
 * This module places glyphs by their readings. Points come in any units, and `fitInto` turns them into glyph widths.
 */
import { extent } from "d3-array";
import { distance, dot, type Rows } from "../maths/linear";
import { noise, type Spot } from "./placement";

const LANDMARKS = 60;

export function project(rows: Rows, axes: Rows): Spot[] {
  return rows.map((row) => ({ x: dot(row, axes[0]), y: dot(row, axes[1]) }));
}

/** Run metric MDS by stress majorisation against a fixed sample of rows, so that it costs O(n) and not O(n²). */
export function mds(rows: Rows, start: Spot[], rounds = 25): Spot[] {
  const marks = [...rows.keys()].filter((row) => row % Math.ceil(rows.length / LANDMARKS) === 0);
  const wanted = rows.map((row) => marks.map((mark) => distance(row, rows[mark])));
  const spots = start.map((spot) => ({ ...spot }));
  for (let round = 0; round < rounds; round++) {
    for (const [row, spot] of spots.entries()) {
      let [x, y] = [0, 0];
      for (let index = 0; index < marks.length; index++) {
        const other = spots[marks[index]];
        const stretch = wanted[row][index] / (Math.sqrt((spot.x - other.x) ** 2 + (spot.y - other.y) ** 2) || 1);
        x += other.x + (spot.x - other.x) * stretch;
        y += other.y + (spot.y - other.y) * stretch;
      }
      [spot.x, spot.y] = [x / marks.length, y / marks.length];
    }
  }
  return spots;
}

export function anchor(index: number, count: number): Spot {
  return { x: Math.sin((2 * Math.PI * index) / count), y: -Math.cos((2 * Math.PI * index) / count) };
}

/**
 * Place each row where the sensors pull it. Each pulls from an anchor on a circle, as hard as its reading from 0 to 1.
 */
export function radial(rows: Rows): Spot[] {
  const anchors = (rows[0] ?? []).map((_, index, all) => anchor(index, all.length));
  const axes = [anchors.map((one) => one.x), anchors.map((one) => one.y)];
  return project(
    rows.map((row) => row.map((value) => value / (row.reduce((a, b) => a + b) || 1))),
    axes,
  );
}

export function fitInto(points: Spot[], width: number, height: number): Spot[] {
  const [[left = 0, right = 0], [top = 0, bottom = 0]] = [extent(points, (p) => p.x), extent(points, (p) => p.y)];
  return points.map(({ x, y }) => ({
    x: ((x - left) / (right - left || 1)) * width,
    y: ((y - top) / (bottom - top || 1)) * height,
  }));
}

export function jitter(spots: Spot[], reach: number): Spot[] {
  return spots.map(({ x, y }, row) => ({ x: x + reach * noise(2 * row), y: y + reach * noise(2 * row + 1) }));
}

/** Let overlapping glyphs push each other apart, by Ward's Algorithm 1. A grid finds the neighbours. */
export function relax(start: Spot[], rounds: number, speed = 0.9, tolerance = 0.01): Spot[] {
  let spots = start;
  for (let round = 0; round < rounds; round++) {
    const [before, grid] = [spots, new Map<number, number[]>()];
    const cell = (x: number, y: number) => Math.floor(x) * 65_536 + Math.floor(y);
    for (const [row, { x, y }] of before.entries()) {
      const own = grid.get(cell(x, y)) ?? [];
      // In a great pile of glyphs, a few are enough to push against.
      if (own.length < 12) grid.set(cell(x, y), [...own, row]);
    }
    let overlapping = 0;
    spots = before.map((spot, row) => {
      let [x, y, overlaps] = [0, 0, 0];
      for (let near = 0; near < 9; near++) {
        for (const other of grid.get(cell(spot.x + (near % 3) - 1, spot.y + Math.floor(near / 3) - 1)) ?? []) {
          const [dx, dy] = [spot.x - before[other].x, spot.y - before[other].y];
          const apart = Math.sqrt(dx * dx + dy * dy);
          if (other === row || apart >= 1) continue;
          x += (1.05 - apart) * (apart ? dx / apart : noise(2 * row + round));
          y += (1.05 - apart) * (apart ? dy / apart : noise(3 * row - round));
          overlaps++;
        }
      }
      overlapping += Math.sign(overlaps);
      const step = speed / Math.max(Math.hypot(x, y), 1.5);
      return { x: spot.x + x * step, y: spot.y + y * step };
    });
    if (overlapping <= tolerance * spots.length) break;
  }
  return spots;
}
