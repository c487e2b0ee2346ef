/** This module fits labels along an axis, by leaving some out and by shortening long names. */
import { least, range } from "d3-array";

/** One character of an axis label is this many pixels wide. */
export const LETTER = 6.8;

/** Return an evenly spread choice of `xs` whose labels do not overlap. */
export function spreadTicks(xs: number[], place: (x: number) => number, label: (x: number) => string, width: number) {
  const ticks: number[] = [];
  const gaps = Math.max(1, Math.floor(width / 110));
  let free = Number.NEGATIVE_INFINITY;
  for (const gap of range(xs.length && gaps + 1)) {
    const wanted = xs[0] + ((xs[xs.length - 1] - xs[0]) * gap) / gaps;
    const x = least(xs, (one) => Math.abs(one - wanted)) as number;
    const half = (LETTER * label(x).length) / 2;
    if (place(x) - half < free) continue;
    ticks.push(x);
    free = place(x) + half + LETTER;
  }
  return ticks;
}

/** Shorten text to at most `most` characters. The ends of a name say the most, so its middle is cut. */
export function elided(text: string, most: number): string {
  const half = Math.max(Math.floor((most - 1) / 2), 1);
  return text.length <= most ? text : `${text.slice(0, half)}…${text.slice(-half)}`;
}
