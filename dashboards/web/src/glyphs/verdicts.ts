/** This module gives a glyph one spoke for each subsystem, which shows the worst of that subsystem's checks. */
import { bySubsystem, FAILED_Z, isFailed, subsystemTitle } from "../core/checks";
import type { Check, Frame, Sensor } from "../core/types";
import type { Spoke } from "./spokes";

export function subsystemSpokes(sensors: Sensor[]): Spoke[] {
  return bySubsystem([...sensors.keys()], (column) => sensors[column].subsystem).map(([subsystem, columns]) => ({
    name: `${subsystemTitle(subsystem)} checks`,
    columns,
    subsystem,
  }));
}

/**
 * Return a copy of `scores` with the z-score of each check. A check without a reading in this step keeps the result
 * that `failures` holds for it, and is otherwise flat, so that slow polling leaves no gap in a node that reports.
 * While the failures are not known it is a gap, since a flat spoke would say that the check had passed.
 */
export function withVerdicts(
  { names, sensors, values, z }: Pick<Frame, "names" | "sensors" | "values" | "z">,
  scores: Float32Array,
  failures: Map<string, Check[]> | undefined,
): Float32Array {
  const columns = [...sensors.keys()].filter((column) => sensors[column].subsystem);
  if (!columns.length) return scores;
  const result = scores.slice();
  for (const [row, name] of names.entries()) {
    const start = row * sensors.length;
    const isKnown = failures && values.subarray(start, start + sensors.length).some((value) => !Number.isNaN(value));
    const failed = failures?.get(name)?.filter(isFailed) ?? [];
    for (const column of columns) {
      const cell = start + column;
      const held = Number.isNaN(values[cell]) && failed.find((check) => check.sensors[0] === sensors[column].name);
      result[cell] = !Number.isNaN(z[cell]) ? z[cell] : held ? FAILED_Z[held.state] : isKnown ? 0 : Number.NaN;
    }
  }
  return result;
}
