/** This module shares the timeline's width among its tiles. Those under the lens are large, and the rest narrow. */
import { cumsum } from "d3-array";

/** A tile under the lens is this many pixels wide. */
export const LARGE = 96;
/** A tile of this width still has room for its score, written upright. */
const NARROW = 13;
const LENS_SHARE = 0.45;

export interface Cell {
  x: number;
  size: number;
}

/** Return how many tiles the lens holds. The number is odd, so that the lens has a middle. */
const underLens = (room: number) => 2 * Math.max(Math.round(((LENS_SHARE * room) / LARGE - 1) / 2), 0) + 1;

/** Return the most tiles that fit in a width. */
export function mostTiles(room: number): number {
  return Math.min(Math.max(underLens(room) + Math.floor((room - underLens(room) * LARGE) / NARROW), 2), 240);
}

/** Return each tile's centre and width, with the lens on the tile `focus`. */
export function lens(count: number, focus: number, room: number): Cell[] {
  const large = room / count >= LARGE ? count : Math.min(underLens(room), count);
  const first = Math.min(Math.max(focus - (large >> 1), 0), count - large);
  const sizes = Array.from({ length: count }, (_, index) => {
    if (large === count) return room / count;
    return index >= first && index < first + large ? LARGE : (room - large * LARGE) / (count - large);
  });
  return Array.from(cumsum(sizes), (end, index) => ({ x: end - sizes[index] / 2, size: sizes[index] }));
}
