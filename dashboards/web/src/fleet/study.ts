/** This module prepares a group's scagnostics for drawing: it clusters the pairs, sorts the sensors and samples the nodes. */

import { extent, maxIndex, minIndex, sum } from "d3-array";
import { count } from "../core/format";
import { hasSensor, sensorColumn } from "../core/frame";
import { param } from "../core/route";
import { ranks } from "../core/step";
import type { Frame } from "../core/types";
import { kMeans, treeOutliers } from "../maths/clusters";
import { dot, principalAxes } from "../maths/linear";
import { rowsOf } from "./groups";
import type { Axis } from "./scatter";
import { measuredNames } from "./sensors";

const MOST_POINTS = 800;

export interface Pair {
  x: string;
  y: string;
  measures: number[];
  cluster: number;
  odd: boolean;
}

export interface Study {
  pairs: Pair[];
  /** The sensors are sorted by the sum, over their pairs, of the first principal component of the measures. */
  sensors: string[];
  /** This sample of the group includes every node that is chosen, is under an alert or has a sensor's extreme reading. */
  names: string[];
  axes: Record<string, Axis>;
  /** These sentences say what is left out. */
  omissions: string[];
  chosen?: Pair;
}

export function study(frame: Frame, group: string): Study {
  const members = rowsOf(frame, group);
  const reading = (row: number, column: number) => frame.values[row * frame.sensors.length + column];
  const columnOf = (name: string) => sensorColumn(frame, name);
  const own = measuredNames(frame).filter((name) => hasSensor(frame, group, columnOf(name)));
  const varying = new Set(
    own.filter((name) => {
      const column = columnOf(name);
      const [low, high] = extent(members, (row) => reading(row, column));
      return low !== high;
    }),
  );
  const given = (frame.scagnostics?.[group] ?? [])
    .filter(([x, y]) => varying.has(x) && varying.has(y))
    .map(([x, y, ...measures]) => ({ x, y, measures }));
  const features = given.map((pair) => pair.measures);
  const [clusters, odd, [axis]] = [kMeans(features, 4), new Set(treeOutliers(features)), principalAxes(features, 1)];
  const loading = (name: string) =>
    sum(given, (pair) => (pair.x === name || pair.y === name ? dot(pair.measures, axis) : 0));
  const sensors = [...new Set(given.flatMap((pair) => [pair.x, pair.y]))].sort((a, b) => loading(a) - loading(b));
  const columns = sensors.map(columnOf);
  const ends = new Set(
    columns.flatMap((column) => [minIndex, maxIndex].map((end) => end(members, (row) => reading(row, column)))),
  );
  const stride = Math.ceil(members.length / MOST_POINTS);
  const rows = members.filter(
    (row, index) =>
      index % stride === 0 ||
      ends.has(index) ||
      ranks.peek().has(frame.names[row]) ||
      frame.names[row] === param("node"),
  );
  const axisOf = (column: number): Axis => {
    const readings = rows.map((row) => reading(row, column));
    const [low = 0, high = 0] = extent(readings);
    const shares = readings.map((value) => (high > low ? (value - low) / (high - low) : value - low + 0.5));
    return { sensor: frame.sensors[column], low, high, readings, shares };
  };
  const possible = (own.length * (own.length - 1)) / 2;
  const omissions = [
    given.length < possible &&
      `${given.length.toLocaleString("en")} of the ${count(possible, "pairs")} of the group's ${own.length} sensors are shown. ` +
        "The rest have a sensor that does not vary or that few nodes report, or were not measured: the daemon takes " +
        "turns among the first 40 sensors. Outliagnostics plots any pair.",
    rows.length < members.length &&
      `${rows.length.toLocaleString("en")} of ${count(members.length, "nodes")} are drawn: one in ${stride}, with the ` +
        "alerting, the chosen and each sensor's extremes. The measures, the pair's CSV and Outliagnostics have all.",
  ];
  return {
    omissions: omissions.filter((sentence) => sentence !== false),
    pairs: given.map((pair, index) => ({ ...pair, cluster: clusters[index], odd: odd.has(index) })),
    sensors,
    names: rows.map((row) => frame.names[row]),
    axes: Object.fromEntries(sensors.map((name, index) => [name, axisOf(columns[index])])),
  };
}
