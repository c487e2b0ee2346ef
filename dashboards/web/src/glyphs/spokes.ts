/**
 * This module decides which sensors share a spoke of a glyph. Among two hundred spokes, one would be too thin to see.
 */
import { groups, range } from "d3-array";

export const MOST_SPOKES = 24;

export interface Spoke {
  name: string;
  /** These columns of the frame share the spoke. */
  columns: number[];
  /** The spoke shows the worst of this subsystem's checks. */
  subsystem?: string;
}

/** Return the name that the same sensor of several parts shares, such as `gpu*_temp`. */
export function family(name: string): string {
  return name.replace(/\d+/g, "*");
}

/** Return a spoke for each sensor, or if those are too many for each family, or else for each run of families. */
export function foldSpokes(columns: number[], nameOf: (column: number) => string): Spoke[] {
  if (columns.length <= MOST_SPOKES) return columns.map((column) => ({ name: nameOf(column), columns: [column] }));
  const families = groups(columns, (column) => family(nameOf(column)));
  const run = Math.ceil(families.length / MOST_SPOKES);
  return range(0, families.length, run).map((start) => {
    const own = families.slice(start, start + run);
    const [[name, first], more] = [own[0], own.length - 1];
    return {
      name: (first.length > 1 ? name : nameOf(first[0])) + (more ? ` +${more}` : ""),
      columns: own.flatMap(([, members]) => members),
    };
  });
}

/** Return the spoke's score that is furthest from its column's centre, by default zero, or NaN if it has none. */
export function furthest({ columns }: Spoke, scores: ArrayLike<number>, offset = 0, centres: number[] = []): number {
  let [found, distance] = [Number.NaN, -1];
  for (const column of columns) {
    const score = scores[offset + column];
    const own = Math.abs(score - (centres[column] ?? 0));
    if (own > distance) {
      found = score;
      distance = own;
    }
  }
  return found;
}

/** Return the names without the words that all of them begin or end with. */
export function shortNames(names: string[]): string[] {
  if (names.length < 2) return names;
  const words = names.map((name) => name.split(/(?=[-_. ])/));
  const shared = (at: number) => words.every((own) => own.length > 1 && own.at(at) === words[0].at(at));
  while (shared(0)) for (const own of words) own.shift();
  while (shared(-1)) for (const own of words) own.pop();
  return words.map((own) => own.join("").replace(/^[-_. ]/, ""));
}

/** Return the names unchanged, or shortened if any is too long for a label. */
export function legible(names: string[]): string[] {
  return names.some((name) => name.length > 16) ? shortNames(names) : names;
}

/** Return a label for each spoke. Those of subsystems, which come last, are never shortened. */
export function spokeLabels(spokes: Spoke[]): string[] {
  const labels = legible(spokes.filter((spoke) => !spoke.subsystem).map(({ name }) => name));
  return spokes.map(({ name }, index) => labels[index] ?? name);
}
