/** This module shortens names for labels, so that each keeps what tells it from the others. */
import { groups } from "d3-array";
import { shortNames } from "../glyphs/spokes";
import { elided } from "../ui/ticks";

/** Return a window of each name, from a little before the first character in which the names differ. */
function whereTheyDiffer(names: string[], most: number): string[] {
  let shared = 0;
  while (names.every((name) => shared < name.length && name[shared] === names[0][shared])) shared++;
  const start = Math.max(shared - (most >> 2), 0);
  return names.map((name) => elided(start ? `…${name.slice(start)}` : name, most));
}

/** Return a label of at most `most` characters for each of some distinct names. */
export function fitNames(names: string[], most: number): Map<string, string> {
  const short = names.some((name) => name.length > most) ? shortNames(names) : names;
  const labels = new Map(names.map((name, index) => [name, elided(short[index], most)]));
  for (const [, alike] of groups(names, (name) => labels.get(name))) {
    if (alike.length > 1) whereTheyDiffer(alike, most).forEach((label, index) => void labels.set(alike[index], label));
  }
  return labels;
}
