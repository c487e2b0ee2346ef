/** What the glyphs show, by the controls in the address. */
import { extent, group, median, range } from "d3-array";
import { useMemo } from "preact/hooks";
import { useApi } from "../core/api";
import { columnsByKind, hasSensor, streamUrl } from "../core/live";
import { amount, choice, param } from "../core/route";
import type { Frame } from "../core/types";
import { bestPower, peerScorer, scorer } from "../maths/standardise";
import { GLYPHS, type GlyphType, type Style } from "./draw";

export const LOCATIONS = { median: "Median", mean: "Mean", mode: "Mode", set: "Set values" };

export interface GlyphValues {
  /** The frame's columns, in the order of the spokes. */
  columns: number[];
  /** A row for each entity and a column for each spoke. */
  cells: Float32Array;
  style: Style;
  /** The spokes that some rows have, or null for all: a node is not drawn with the gaps of other hardware. */
  spokesOf: (rows: number[]) => number[] | null;
}

interface Baseline {
  time: string;
  location: (number | null)[];
  scale: (number | null)[];
}

export function readings(frame: Frame, column: number, rows: number[] = range(frame.names.length)): number[] {
  return rows.map((row) => frame.values[row * frame.sensors.length + column]).filter((value) => !Number.isNaN(value));
}

export function setBaselines(): Map<string, string> {
  return new Map(new URLSearchParams(param("baselines") ?? ""));
}

export function useGlyphValues(frame: Frame): GlyphValues {
  const type = choice("glyph", Object.keys(GLYPHS) as GlyphType[]);
  const location = choice("baseline", Object.keys(LOCATIONS) as (keyof typeof LOCATIONS)[]);
  const [belt, skewed, own] = [amount("belt", 0, 6), param("boxcox") !== null, param("reference") === "past"];
  const address = own
    ? streamUrl("baseline", { time: frame.time, location: location === "set" ? "median" : location })
    : null;
  const past = useApi<Baseline>(address).data;

  return useMemo(() => {
    const [columns, width, count] = [columnsByKind(frame.sensors), frame.sensors.length, frame.names.length];
    const cells = new Float32Array(count * width);
    const baseline: number[] = [];
    const fill = (spoke: number, rows: Iterable<number>, value: (reading: number, cell: number) => number) => {
      for (const row of rows)
        cells[row * width + spoke] = value(frame.values[row * width + columns[spoke]], row * width + columns[spoke]);
    };
    for (const [spoke, column] of columns.entries()) {
      const given =
        location === "set" ? Number.parseFloat(setBaselines().get(frame.sensors[column].name) ?? "") : Number.NaN;
      const power = skewed ? bestPower(readings(frame, column).slice(0, 1000)) : undefined;
      if (!type.startsWith("z")) {
        const values = readings(frame, column);
        const [low = 0, high = 0] = extent(values);
        const share = (value: number) => (high > low ? (value - low) / (high - low) : value - low + 0.5);
        fill(spoke, frame.names.keys(), share);
        baseline.push(share(median(values) ?? low));
      } else if (own && past?.location.length === cells.length) {
        fill(spoke, frame.names.keys(), (value, cell) =>
          scorer(
            Number.isNaN(given) ? (past.location[cell] ?? Number.NaN) : given,
            () => past.scale[cell] ?? Number.NaN,
            power,
          )(value),
        );
      } else if (location === "median" && !skewed) {
        fill(spoke, frame.names.keys(), (_, cell) => frame.z[cell]);
      } else {
        for (const rows of group(range(count), (row) => frame.labels.group[row]).values()) {
          const about = Number.isNaN(given) ? (location === "set" ? "median" : location) : given;
          fill(spoke, rows, peerScorer(readings(frame, column, rows), about, power));
        }
      }
    }
    const spokes = new Map(
      Object.keys(frame.quantiles).map((name) => [
        name,
        range(width).filter((spoke) => hasSensor(frame, name, columns[spoke])),
      ]),
    );
    const spokesOf = (rows: number[]) => {
      const name = frame.labels.group?.[rows[0]] ?? "";
      // Star and Line share one baseline, so they keep every spoke.
      const own = spokes.size > 1 && type.startsWith("z") && rows.every((row) => frame.labels.group[row] === name);
      return (own && spokes.get(name)) || null;
    };
    return { columns, cells, style: { type, belt, baseline }, spokesOf };
  }, [frame, type, location, belt, skewed, own, past, param("baselines")]);
}

export function pick<T>(values: ArrayLike<T>, spokes: number[] | null): ArrayLike<T> {
  return spokes ? spokes.map((spoke) => values[spoke]) : values;
}

/** The average of some rows, passing over gaps. */
export function average(cells: Float32Array, width: number, rows: number[]): Float32Array {
  if (rows.length === 1) return cells.subarray(rows[0] * width, (rows[0] + 1) * width);
  return new Float32Array(width).map((_, column) => {
    let [sum, count] = [0, 0];
    for (const row of rows) {
      const value = cells[row * width + column];
      if (!Number.isNaN(value)) [sum, count] = [sum + value, count + 1];
    }
    return sum / count;
  });
}
