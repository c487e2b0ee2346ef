/** This module gives each of a chart's lines a colour and a pattern by which it can be told from the others. */
import { CATEGORIES } from "../core/theme";
import type { Line } from "./plot";

/** There is no yellow, which is hard to see on white, no grey, which bands have, and no ink, which expectations have. */
const COLOURS = ["var(--accent)", ...[0, 4, 3, 5].map((index) => CATEGORIES[index]), "var(--above)"];
export const DOTTED = [1.5, 2.5];
const PATTERNS = [undefined, DOTTED, [10, 3, 2, 3]];

/** This many lines can have a style of their own. */
export const LINE_STYLES = COLOURS.length * PATTERNS.length;

export function lineStyle(index: number): Pick<Line, "colour" | "pattern"> {
  return {
    colour: COLOURS[index % COLOURS.length],
    pattern: PATTERNS[Math.floor(index / COLOURS.length) % PATTERNS.length],
  };
}
