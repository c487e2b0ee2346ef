/** This module draws the six kinds of glyph that Cao, Lin, Gotz and Du describe. */
import type { Palette } from "../core/theme";

export const GLYPHS = {
  "z-star-d": "Z-StarD",
  "z-star": "Z-Star",
  "z-line-d": "Z-LineD",
  "z-line": "Z-Line",
  star: "Star",
  line: "Line",
};
export type GlyphType = keyof typeof GLYPHS;

/** Return whether a type of glyph draws z-scores. Star and Line draw the readings themselves. */
export function isStandardised(type: GlyphType): boolean {
  return type.startsWith("z");
}

export interface Glyph {
  x: number;
  y: number;
  /** Each sensor has a z-score, or for Star and Line a reading scaled from 0 to 1. NaN is a gap. */
  values: ArrayLike<number>;
}

export interface Style {
  type: GlyphType;
  /** The base belt has this half-width as a z-score. 0 means that there is no belt. */
  belt: number;
  /** Star and Line have a baseline, scaled from 0 to 1. */
  baseline?: ArrayLike<number>;
}

const BASE = 0.45;
const BATCH = 40;

/** Map a z-score into -1 to 1. The map is nearly linear up to three deviations, and leaves room for the extremes. */
export function squash(z: number): number {
  return Math.tanh(z / 6);
}

/** Return how far each spoke of a glyph is drawn from the baseline, from -1 to 1. A gap counts as 0. */
export function departures(values: ArrayLike<number>, { type, baseline = [] }: Style): number[] {
  return Array.from(values, (value, spoke) => (isStandardised(type) ? squash(value) : value - baseline[spoke]) || 0);
}

export function drawGlyphs(
  context: CanvasRenderingContext2D,
  glyphs: Glyph[],
  radius: number,
  style: Style,
  colours: Palette,
): void {
  const size = glyphs[0]?.values.length ?? 0;
  const round = style.type.includes("star");
  const standard = isStandardised(style.type);
  const steps = round ? Math.max(Math.ceil((radius > 14 ? 48 : radius > 6 ? 24 : 12) / size), 1) : 1;
  // With under three sensors a star has no corners to join, so each holds its arc.
  const spokes = Array.from({ length: size * steps + 1 }, (_, i) => [
    Math.sin((2 * Math.PI * i) / size / steps),
    -Math.cos((2 * Math.PI * i) / size / steps),
  ]);
  const level = (value: number) => (standard ? squash(value) : 2 * value - 1);
  let [px, py] = [0, 0];
  const place = (glyph: Glyph, at: number, height: number) => {
    if (!round) {
      px = glyph.x + radius * 0.9 * (size > 1 ? (2 * at) / (size - 1) - 1 : 2 * at - 1);
      py = glyph.y - radius * 0.85 * height;
      return;
    }
    const reach = radius * (standard ? BASE + height * (height > 0 ? 1 - BASE : BASE) : 0.55 + 0.45 * height);
    px = glyph.x + reach * spokes[at][0];
    py = glyph.y + reach * spokes[at][1];
  };
  const heights = new Float32Array(size * steps + 1);
  const measure = (values: ArrayLike<number>) => {
    const last = round ? size : Math.max(size - 1, 1);
    for (let at = 0; at <= last * steps; at++) {
      const [from, share] = [Math.floor(at / steps) % size, (at % steps) / steps];
      const [a, b] = [level(values[from]), level(values[(from + 1) % size])];
      // Beside a gap, a reading still holds its own half of the span.
      heights[at] = share === 0 ? a : Number.isNaN(a + b) ? (share <= 0.5 ? a : b) : a + (b - a) * share;
    }
    return last * steps;
  };
  const outline = (path: Path2D, glyph: Glyph, values: ArrayLike<number>) => {
    const last = measure(values);
    const stride = round && !standard && size > 2 && !heights.some(Number.isNaN) ? steps : 1;
    for (let at = 0, drawing = false; at <= last; at += stride) {
      place(glyph, at, heights[at]);
      if (drawing && !Number.isNaN(heights[at])) path.lineTo(px, py);
      else if (!Number.isNaN(heights[at])) path.moveTo(px, py);
      drawing = !Number.isNaN(heights[at]);
    }
    return last;
  };
  const region = (path: Path2D, glyph: Glyph, last: number, side: number) => {
    for (let start = 0; start < last; start++) {
      let end = start;
      while (
        end < last &&
        (side * heights[end] > 0.02 || side * heights[end + 1] > 0.02) &&
        !Number.isNaN(heights[end] + heights[end + 1])
      )
        end++;
      if (end === start) continue;
      place(glyph, start, 0);
      path.moveTo(px, py);
      for (let at = start; at <= end; at++) {
        place(glyph, at, side * Math.max(side * heights[at], 0));
        path.lineTo(px, py);
      }
      for (let at = end; at > start; at--) {
        place(glyph, at, 0);
        path.lineTo(px, py);
      }
      start = end - 1;
    }
  };

  context.lineJoin = "round";
  // Glyphs are filled in small batches, since one path of thousands of shapes is slow, and so is a call for each.
  for (let first = 0; first < glyphs.length && size; first += BATCH) {
    const [belt, base, line, above, below] = Array.from({ length: 5 }, () => new Path2D());
    for (const glyph of glyphs.slice(first, first + BATCH)) {
      const { x, y } = glyph;
      const half = standard ? squash(style.belt) : 0;
      if (half && round) {
        belt.moveTo(x + radius * (BASE + half * (1 - BASE)), y);
        belt.arc(x, y, radius * (BASE + half * (1 - BASE)), 0, 2 * Math.PI);
        belt.arc(x, y, radius * BASE * (1 - half), 2 * Math.PI, 0, true);
      } else if (half) {
        belt.rect(x - 0.9 * radius, y - 0.85 * radius * half, 1.8 * radius, 1.7 * radius * half);
      }
      if (!standard) {
        if (style.baseline) outline(base, glyph, style.baseline);
      } else if (round) {
        base.moveTo(x + radius * BASE, y);
        base.arc(x, y, radius * BASE, 0, 2 * Math.PI);
      } else {
        base.moveTo(x - 0.9 * radius, y);
        base.lineTo(x + 0.9 * radius, y);
      }
      const last = outline(line, glyph, glyph.values);
      if (style.type.endsWith("-d")) {
        region(above, glyph, last, 1);
        region(below, glyph, last, -1);
      }
    }
    for (const [path, colour] of [
      [belt, colours.line],
      [above, colours.above],
      [below, colours.below],
    ] as const) {
      context.fillStyle = colour;
      context.fill(path);
    }
    const filled = style.type.endsWith("-d");
    context.lineWidth = radius > 30 ? 1.5 : radius > 8 ? 1 : 0.7;
    context.strokeStyle = filled ? colours.line : colours.above;
    context.globalAlpha = filled ? 1 : 0.6;
    context.stroke(base);
    context.strokeStyle = filled ? colours.muted : colours.ink;
    context.globalAlpha = filled ? 0.7 : 1;
    context.stroke(line);
    context.globalAlpha = 1;
  }
}
