/** This module fetches the baseline of each node's own past, for glyphs that are drawn against it. */
import { get } from "../core/api";
import type { Baseline } from "../core/api.generated";
import { useLoad } from "../core/fetching";
import { streamUrl } from "../core/live";
import type { Loaded } from "../core/loader";
import type { Frame } from "../core/types";

type Roster = Pick<Frame, "names" | "sensors">;

/** A baseline's arrays follow the nodes and sensors of the step that it was fetched for. */
export type Past = Baseline & Roster;

/** Fetch the baseline for a step, or nothing if `location` is null. */
export function usePast({ time, names, sensors }: Frame, location: string | null): Loaded<Past | undefined> {
  const address = streamUrl("baseline", { time, location });
  const load = async (signal: AbortSignal) => ({ ...(await get(address, signal)), names, sensors });
  return useLoad("The nodes' own past", location && address, load);
}

/**
 * Return a function that gives a cell's baseline, or NaN if it has none. Cells are matched by name, since a live step
 * is drawn with the last step's baseline until its own comes, and may have other nodes.
 */
export function baselineOf(past: Past, { names, sensors }: Roster) {
  const rowOf = new Map(past.names.map((name, row) => [name, row]));
  const columnOf = new Map(past.sensors.map(({ name }, column) => [name, column]));
  return (row: number, column: number) => {
    const [then, sensor] = [rowOf.get(names[row]), columnOf.get(sensors[column].name)];
    const cell = then === undefined || sensor === undefined ? -1 : then * past.sensors.length + sensor;
    return { location: past.location[cell] ?? Number.NaN, scale: past.scale[cell] ?? Number.NaN };
  };
}
