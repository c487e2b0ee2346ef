/** This module defines what every layout of glyphs returns. */

/** Positions are in glyph widths. A glyph stands for one row, or for the average of several. */
export interface Spot {
  x: number;
  y: number;
}

export interface Placement {
  spots: Spot[];
  parents?: (Spot & { rows: number[]; label: string })[];
  links?: [Spot, Spot][];
  boxes?: (Spot & { width: number; height: number; label: string })[];
  labels?: (Spot & { text: string; upright?: boolean })[];
}

/** Return a number from -0.5 to 0.5 that depends only on the seed, so that jitter does not change between frames. */
export function noise(seed: number): number {
  return ((Math.abs(Math.sin(seed * 12.9898 + 1)) * 43758.5453) % 1) - 0.5;
}
