/** This module places the airports' labels on the map so that they do not overlap. */
import type { Point } from "./projection";

const [LETTER, LINE] = [8, 14];
/** The zoom buttons cover a corner of this width and height, in pixels. */
const CORNER = [115, 32];

interface Label {
  code: string;
  x: number;
  y: number;
}

/** Place labels in order of importance, each on a side of its point where it fits and hides no label or named point. */
export function legible(
  codes: string[],
  locate: (code: string) => Point | undefined,
  width: number,
  height: number,
): Label[] {
  const placed: Label[] = [];
  const points = new Map(codes.map((code) => [code, locate(code)]));
  for (const [code, at] of points) {
    const half = (LETTER * code.length) / 2 + 1;
    if (!at) continue;
    const clear = ({ x, y }: Label) =>
      x >= half &&
      x <= width - half &&
      y >= LINE &&
      y <= height - (x + half > width - CORNER[0] ? CORNER[1] : 4) &&
      [...points.values()].every((one) => !one || Math.abs(one[0] - x) > half || Math.abs(one[1] - y + 4) > 9) &&
      placed.every((one) => Math.abs(one.x - x) > half + (LETTER * one.code.length) / 2 || Math.abs(one.y - y) >= LINE);
    const offsets = [
      [0, 21],
      [0, -13],
      [half + 12, 4],
      [-half - 12, 4],
    ];
    const label = offsets.map(([dx, dy]) => ({ code, x: at[0] + dx, y: at[1] + dy })).find(clear);
    if (label) placed.push(label);
  }
  return placed;
}
