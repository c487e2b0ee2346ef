/** This module computes the values that glyphs show, against the reference that the address chooses. */

import { extent, group, mean, median, range } from "d3-array";
import { useMemo } from "preact/hooks";
import { FAILED_Z } from "../core/checks";
import { useFetch } from "../core/fetching";
import { columnsByKind, hasSensor } from "../core/frame";
import { stream, streamUrl } from "../core/live";
import { dataOf, type Loaded, mapped } from "../core/loader";
import { choice, param } from "../core/route";
import { alerts } from "../core/step";
import type { Check, Frame } from "../core/types";
import { bestPower, peerScorer, scorer } from "../maths/standardise";
import { deviationScore, type Yardstick, yardstick } from "./deviation";
import { GLYPHS, type GlyphType, isStandardised, type Style } from "./draw";
import { baselineOf, type Past, usePast } from "./past";
import { foldSpokes, furthest, type Spoke } from "./spokes";
import { subsystemSpokes, withVerdicts } from "./verdicts";

export const LOCATIONS = { median: "Median", mean: "Mean", mode: "Mode", set: "Set values" };

export const REFERENCES = { expected: "Expected", peers: "Peers now", past: "Own past" };
export type Reference = keyof typeof REFERENCES;

export interface GlyphValues {
  spokes: Spoke[];
  /** The scores are laid out like the frame's arrays. */
  scores: Float32Array;
  /** The cells have a row for each entity and a column for each spoke. */
  cells: Float32Array;
  /** These are the failed checks of each node that has any. They are undefined while they are not known. */
  failures?: Map<string, Check[]>;
  reference: Reference;
  /** A baseline of the nodes' own past was made from this many steps. */
  pastSteps?: number;
  style: Style;
  /** Return the spokes that some rows have, or null for all spokes, so that a node shows no gaps for other hardware. */
  spokesOf: (rows: number[]) => number[] | null;
}

export function readings(frame: Frame, column: number, rows: number[] = range(frame.names.length)): number[] {
  return rows.map((row) => frame.values[row * frame.sensors.length + column]).filter((value) => !Number.isNaN(value));
}

export function setBaselines(): Map<string, string> {
  return new Map(new URLSearchParams(param("baselines") ?? ""));
}

/**
 * Return the default reference. Alerts on records do not use expectations, so records are compared with their peers, as
 * is a fleet whose link names one of the paper's baselines.
 */
export function defaultReference(): Reference {
  return stream.value?.kind === "records" || param("baseline") || param("boxcox") ? "peers" : "expected";
}

export function chosenReference(): Reference {
  return choice("reference", [defaultReference(), ...(Object.keys(REFERENCES) as Reference[])]);
}

export function chosenType(): GlyphType {
  return choice("glyph", Object.keys(GLYPHS) as GlyphType[]);
}

export function yardsticks(frame: Frame): Yardstick[] {
  const table = new Map(stream.value?.sensor_table.map(({ name, bad }) => [name, bad]));
  return frame.sensors.map(({ name }, column) => yardstick(frame, column, table.get(name) ?? "both"));
}

/** Return the sensors of each entity's alerts. */
export function alertingSensors(): Map<string, Set<string>> {
  const found = new Map<string, Set<string>>();
  for (const { entities, sensors } of alerts.value)
    for (const entity of entities) found.set(entity, new Set([...(found.get(entity) ?? []), ...sensors]));
  return found;
}

function againstExpected(frame: Frame, sticks: Yardstick[], alerting: Map<string, Set<string>>): Float32Array {
  const { names, sensors, values, expected, z } = frame;
  const scores = new Float32Array(values.length);
  for (const [row, name] of names.entries()) {
    const own = alerting.get(name);
    for (let column = 0, cell = row * sensors.length; column < sensors.length; column++, cell++)
      scores[cell] = deviationScore(
        values[cell],
        expected[cell],
        z[cell],
        sticks[column],
        own?.has(sensors[column].name) ?? false,
      );
  }
  return scores;
}

/** Return the paper's z-scores, which compare a reading with its peers or with the entity's own past. */
function againstBaseline(frame: Frame, location: keyof typeof LOCATIONS, skewed: boolean, past?: Past) {
  if (!past && location === "median" && !skewed) return frame.z;
  const [width, scores] = [frame.sensors.length, new Float32Array(frame.values.length)];
  const peers = [...group(frame.names.keys(), (row) => frame.labels.group[row]).values()];
  const ownBaseline = past && baselineOf(past, frame);
  for (const [column, { name, subsystem }] of frame.sensors.entries()) {
    if (subsystem) continue;
    const set = location === "set" ? Number.parseFloat(setBaselines().get(name) ?? "") : Number.NaN;
    const given = Number.isNaN(set) ? undefined : set;
    const power = skewed ? bestPower(readings(frame, column).slice(0, 1000)) : undefined;
    for (const rows of peers) {
      const among = past
        ? undefined
        : peerScorer(readings(frame, column, rows), given ?? (location === "set" ? "median" : location), power);
      for (const row of rows) {
        const own = ownBaseline?.(row, column);
        const score = among ?? scorer(given ?? own?.location ?? Number.NaN, () => own?.scale ?? Number.NaN, power);
        scores[row * width + column] = score(frame.values[row * width + column]);
      }
    }
  }
  return scores;
}

/** Return each reading and each sensor's median, scaled from 0 at the least to 1 at the greatest, for Star and Line. */
function asShares(frame: Frame): [Float32Array, number[]] {
  const scales = frame.sensors.map((_, column) => {
    const values = readings(frame, column);
    const [low = 0, high = 0] = extent(values);
    const share = (value: number) => (high > low ? (value - low) / (high - low) : value - low + 0.5);
    return { share, middle: share(median(values) ?? low) };
  });
  return [
    frame.values.map((value, cell) => scales[cell % scales.length].share(value)),
    scales.map(({ middle }) => middle),
  ];
}

/**
 * Return the columns that get a spoke of their own. A check gets none, nor does a sensor that is read but has no z-score.
 */
function scoredColumns(frame: Frame): number[] {
  const any = (cells: Float32Array, column: number) =>
    frame.names.some((_, row) => !Number.isNaN(cells[row * frame.sensors.length + column]));
  const columns = columnsByKind(frame.sensors).filter((column) => !frame.sensors[column].subsystem);
  const scored = columns.filter((column) => any(frame.z, column) || !any(frame.values, column));
  return scored.length ? scored : columns;
}

/** Return what the glyphs of a step show. Against their own past they show nothing until that has been fetched. */
export function useGlyphValues(frame: Frame): Loaded<GlyphValues> {
  const [type, reference] = [chosenType(), chosenReference()];
  const location = choice("baseline", Object.keys(LOCATIONS) as (keyof typeof LOCATIONS)[]);
  const [belt, skewed, standard] = [param("belt") ?? 0, param("boxcox") !== null, isStandardised(type)];
  const fetched = usePast(frame, standard && reference === "past" ? (location === "set" ? "median" : location) : null);
  const hasChecks = frame.sensors.some((sensor) => sensor.subsystem);
  const checks = useFetch("The failed checks", hasChecks ? streamUrl("checks", { time: frame.time }) : null);
  const [past, failing] = [dataOf(fetched), dataOf(checks)];
  const directions = stream.value?.sensor_table.map(({ bad }) => bad).join();

  const values = useMemo((): GlyphValues => {
    let [columns, scores, medians] = [scoredColumns(frame), frame.z, [] as number[]];
    if (!standard) [scores, medians] = asShares(frame);
    else if (reference === "expected") {
      const [sticks, alerting] = [yardsticks(frame), alertingSensors()];
      const named = new Set([...alerting.values()].flatMap((own) => [...own]));
      const telling = columns.filter(
        (column) => sticks[column].bad !== "none" || named.has(frame.sensors[column].name),
      );
      // Load that is neither good nor bad gets a spoke for an alert's sake, and is flat for all other nodes.
      if (telling.length) [columns, scores] = [telling, againstExpected(frame, sticks, alerting)];
    } else scores = againstBaseline(frame, location, skewed, past);
    const failures = hasChecks && !failing ? undefined : new Map(Object.entries(failing?.nodes ?? {}));
    scores = withVerdicts(frame, scores, failures);
    const spokes = [...foldSpokes(columns, (column) => frame.sensors[column].name), ...subsystemSpokes(frame.sensors)];
    const cells = new Float32Array(frame.names.length * spokes.length);
    for (let cell = 0; cell < cells.length; cell++) {
      const spoke = spokes[cell % spokes.length];
      const start = Math.floor(cell / spokes.length) * frame.sensors.length;
      const score = furthest(spoke, scores, start, spoke.subsystem ? undefined : medians);
      // Star and Line draw a check that passes halfway out, and a critical one at the edge.
      cells[cell] = spoke.subsystem && !standard ? (1 + score / FAILED_Z.critical) / 2 : score;
    }
    // A group's slowly polled checks are not read in every step, so only the GPUs' spoke depends on what is read.
    const has = (name: string, { subsystem = "gpu", columns }: Spoke) =>
      subsystem !== "gpu" || columns.some((column) => hasSensor(frame, name, column));
    const byGroup = new Map(
      Object.keys(frame.quantiles).map((name) => [
        name,
        range(spokes.length).filter((spoke) => has(name, spokes[spoke])),
      ]),
    );
    const spokesOf = (rows: number[]) => {
      const name = frame.labels.group?.[rows[0]] ?? "";
      // Star and Line share one baseline, so they keep every spoke.
      const own = byGroup.size > 1 && standard && rows.every((row) => frame.labels.group[row] === name);
      return (own && byGroup.get(name)) || null;
    };
    const baseline = spokes.map((spoke) =>
      spoke.subsystem ? 0.5 : (mean(spoke.columns, (column) => medians[column]) ?? Number.NaN),
    );
    return {
      spokes,
      scores,
      cells,
      failures,
      reference,
      pastSteps: past?.steps,
      style: { type, belt, baseline },
      spokesOf,
    };
  }, [frame, type, location, belt, skewed, reference, past, failing, param("baselines"), alerts.value, directions]);
  return mapped(fetched, () => values);
}

export function pick<T>(values: ArrayLike<T>, spokes: number[] | null): ArrayLike<T> {
  return spokes ? spokes.map((spoke) => values[spoke]) : values;
}

/** Return the average of some rows, ignoring gaps. */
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
