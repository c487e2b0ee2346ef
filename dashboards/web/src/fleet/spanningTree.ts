/** This module fetches the spanning tree along which the placement `network` lays out the glyphs. */
import { groups, range } from "d3-array";
import { get } from "../core/api";
import type { Plot } from "../core/api.generated";
import { useLoad } from "../core/fetching";
import { count } from "../core/format";
import { columnsByKind } from "../core/frame";
import { streamUrl } from "../core/live";
import type { Loaded } from "../core/loader";
import { alerts } from "../core/step";
import type { Frame } from "../core/types";
import { family } from "../glyphs/spokes";
import { readings } from "../glyphs/values";

/** The daemon plots at most this many sensors at once. */
const MOST_SENSORS = 32;

export type SpanningTree = Plot & { sensors: string[] };

/** Return the sensors that most nodes report. If those are too many, the alerting come first, then each family's in turn. */
function treeSensors(frame: Frame): string[] {
  const columns = columnsByKind(frame.sensors);
  const counts = columns.map((column) => readings(frame, column).length);
  const usable = columns
    .filter((_, index) => 2 * counts[index] >= Math.max(...counts))
    .map((column) => frame.sensors[column].name);
  if (usable.length <= MOST_SENSORS) return usable;
  const families = groups(usable, family).map(([, members]) => members);
  const inTurn = range(usable.length).flatMap((turn) => families.flatMap((members) => members[turn] ?? []));
  const alerting = alerts.value.flatMap((alert) => alert.sensors).filter((name) => usable.includes(name));
  const kept = [...new Set([...alerting, ...inTurn])].slice(0, MOST_SENSORS);
  return usable.filter((name) => kept.includes(name));
}

export function useSpanningTree(frame: Frame, isWanted: boolean): Loaded<SpanningTree | undefined> {
  const sensors = isWanted ? treeSensors(frame) : [];
  const address = streamUrl("plot", { time: frame.time, sensor: sensors });
  const load = async (signal: AbortSignal) => ({ ...(await get(address, signal)), sensors });
  // The sensors may change at any live step, and are no part of the subject, or the glyphs would vanish each time.
  const subject = sensors.length ? streamUrl("plot", { time: frame.time }) : null;
  return useLoad("The spanning tree", subject, load, address);
}

/** Say which sensors and nodes the tree leaves out. */
export function treeNote(frame: Frame, { sensors, bins }: SpanningTree): string {
  const [all, outside] = [columnsByKind(frame.sensors).length, bins.filter((bin) => bin < 0).length];
  const rule = sensors.length < MOST_SENSORS ? "those that most nodes report" : "the alerting, and some of each family";
  return [
    sensors.length < all && `The tree is of ${sensors.length} of ${all} sensors: ${rule}. PCA and MDS use all.`,
    outside > 0 && `Below it, for lack of a reading: ${outside} of ${count(bins.length, "nodes")}.`,
  ]
    .filter(Boolean)
    .join(" ");
}
