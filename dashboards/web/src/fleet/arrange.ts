/** This module decides where each node's glyph is placed, by the layout that the address chooses. */

import { descending, extent, groups, range } from "d3-array";
import { useMemo, useRef } from "preact/hooks";
import { natural, number } from "../core/format";
import { columnsByKind, sensorColumn } from "../core/frame";
import { choice, param } from "../core/route";
import { ranks } from "../core/step";
import type { Frame } from "../core/types";
import { departures, squash } from "../glyphs/draw";
import { furthest } from "../glyphs/spokes";
import { average, type GlyphValues, readings } from "../glyphs/values";
import { subsystemSpokes } from "../glyphs/verdicts";
import { anchor, fitInto, jitter, mds, project, radial, relax } from "../layouts/data";
import { type Branch, boxes, tree } from "../layouts/hierarchy";
import { network, renumbered } from "../layouts/network";
import { offsets, raster, recursive, spiral } from "../layouts/order";
import type { Placement, Spot } from "../layouts/placement";
import { kMeans } from "../maths/clusters";
import { principalAxes, type Rows } from "../maths/linear";
import { measuredNames } from "./sensors";
import type { SpanningTree } from "./spanningTree";

export const PLACEMENTS = {
  boxes: "Nested boxes",
  tree: "Node-link tree",
  raster: "Raster",
  spiral: "Spiral",
  recursive: "Recursive",
  sensors: "Two sensors",
  pca: "PCA",
  mds: "MDS",
  radial: "Radial anchors",
  network: "Spanning tree",
};
export type Method = keyof typeof PLACEMENTS;
/** These placements put the glyphs in an order. */
export const ORDERED: Method[] = ["raster", "spiral", "recursive"];

/** The layouts of the next frame start from these results of the last frame. */
interface Memory {
  axes?: Rows;
  spots?: Map<string, Spot>;
}

function table(frame: Frame, cells: Float32Array, change: (value: number, column: number) => number): Rows {
  const columns = columnsByKind(frame.sensors);
  return frame.names.map((_, row) =>
    columns.map((column) => change(cells[row * frame.sensors.length + column], column) || 0),
  );
}

/** Return each node's squashed z-scores, followed by the worst check of each subsystem. */
function scoreTable(frame: Frame): Rows {
  const spokes = subsystemSpokes(frame.sensors);
  return table(frame, frame.z, squash).map((scores, row) => [
    ...scores,
    ...spokes.map((spoke) => squash(furthest(spoke, frame.z, row * frame.sensors.length)) || 0),
  ]);
}

function chunks(rows: number[], size: number): number[][] {
  return range(0, rows.length, size).map((start) => rows.slice(start, start + size));
}

function branches(frame: Frame, byCluster: boolean, asTree: boolean): Branch[] {
  const rows = range(frame.names.length).sort((a, b) => natural(frame.names[a], frame.names[b]));
  const split = (own: number[]) => (asTree ? chunks(own, Math.max(4, Math.ceil(Math.sqrt(rows.length / 2.5)))) : [own]);
  const by = (own: number[], key: (row: number) => string) => groups(own, key).sort((a, b) => natural(a[0], b[0]));
  if (byCluster) {
    const scores = scoreTable(frame);
    const clusters = kMeans(scores, 6);
    return by(rows, (row) => `Cluster ${clusters[row] + 1}`).map(([label, own]) => {
      const inner = kMeans(
        own.map((row) => scores[row]),
        3,
      );
      return {
        label,
        parts: range(3)
          .flatMap((part) => split(own.filter((_, i) => inner[i] === part)))
          .filter((part) => part.length),
      };
    });
  }
  const { rack, chassis, group } = frame.labels;
  const place = (row: number) =>
    rack ? (rack[row] ? `Rack ${rack[row]}` : "No rack") : group[row] === "all" ? "" : (group[row] ?? "");
  return by(rows, place).map(([label, own]) => ({
    label,
    parts: by(own, (row) => chassis?.[row] ?? "").flatMap(([, part]) => split(part)),
  }));
}

/**
 * Sort the glyphs by name, by a reading, or by oddness. A glyph's oddness is how far its longest spoke is drawn from
 * the baseline, and glyphs that are equally odd follow their alerts.
 */
function byOrder(frame: Frame, { cells, spokes, style }: GlyphValues, method: Method, aspect: number): Placement {
  const drawn = frame.names.map((_, row) => departures(average(cells, spokes.length, [row]), style));
  const column = sensorColumn(frame, param("order"));
  const keys = frame.names.map((name, row) => {
    if (param("order") === "(oddness)") return [Math.max(0, ...drawn[row].map(Math.abs)), ranks.value.get(name) ?? 0];
    const reading = column < 0 ? 0 : frame.values[row * frame.sensors.length + column];
    return [Number.isNaN(reading) ? Number.NEGATIVE_INFINITY : reading, 0];
  });
  const rows = range(frame.names.length).sort(
    (a, b) => descending(keys[a][0], keys[b][0]) || keys[b][1] - keys[a][1] || natural(frame.names[a], frame.names[b]),
  );
  const laid = (method === "spiral" ? spiral : method === "recursive" ? recursive : raster)(
    offsets(
      rows.map((row) => drawn[row]),
      param("gaps") ?? 0,
    ),
    aspect,
  );
  const spots: Spot[] = [];
  for (const [index, row] of rows.entries()) spots[row] = laid[index];
  return { spots };
}

export function axisSensors(frame: Frame): [string, string] {
  const [names, pair] = [measuredNames(frame), frame.plots[0]?.sensors ?? []];
  return [choice("x", [pair[0] ?? names[0], ...names]), choice("y", [pair[1] ?? names[0], ...names])];
}

function byData(frame: Frame, method: Method, aspect: number, memory: Memory): Placement {
  const height = Math.sqrt((4 * frame.names.length) / aspect) + 3;
  const width = height * aspect;
  const ranges = frame.sensors.map((_, column) => extent(readings(frame, column)) as [number, number]);
  const share = (value: number, column: number) =>
    (value - ranges[column][0]) / (ranges[column][1] - ranges[column][0]);
  const titles = (x: string, y: string) => [
    { x: width / 2, y: height + 3.5, text: x },
    { x: -3.5, y: height / 2, text: y, upright: true },
  ];
  let placed: Placement;
  if (method === "sensors") {
    const [x, y] = axisSensors(frame).map((name) => sensorColumn(frame, name));
    // An entity with no reading stands just outside the axis.
    const at = (row: number, column: number) =>
      Number.isNaN(frame.values[row * ranges.length + column])
        ? -0.04
        : share(frame.values[row * ranges.length + column], column) || 0;
    const title = (column: number) =>
      `${frame.sensors[column].name}: ${number(ranges[column][0])} → ${number(ranges[column][1], frame.sensors[column].unit)}`;
    placed = {
      spots: frame.names.map((_, row) => ({ x: width * at(row, x), y: height * (1 - at(row, y)) })),
      labels: titles(title(x), title(y)),
    };
  } else if (method === "radial") {
    const spread = (spot: Spot, by: number) => ({ x: spot.x * by * height, y: spot.y * by * height });
    const points = radial(table(frame, frame.values, share));
    const reach = points.reduce((most, point) => Math.max(most, Math.hypot(point.x, point.y)), 1e-9);
    const labels = columnsByKind(frame.sensors).map((column, index, all) => ({
      ...spread(anchor(index, all.length), 0.85),
      text: frame.sensors[column].name,
    }));
    placed = { spots: points.map((point) => spread(point, 0.72 / reach)), labels };
  } else {
    const scores = scoreTable(frame);
    memory.axes = principalAxes(scores, 2, memory.axes);
    const points = project(scores, memory.axes);
    const labels = method === "pca" ? titles("First component of the z-scores", "Second component") : [];
    placed = {
      spots: fitInto(method === "mds" ? mds(scores, points, scores.length > 3000 ? 5 : 25) : points, width, height),
      labels,
    };
  }
  const rounds = Math.min(param("relax") ?? 20, 200_000 / frame.names.length);
  return { ...placed, spots: relax(jitter(placed.spots, param("jitter") ?? 0), rounds) };
}

/** Return where the glyphs stand. The method `network` needs the spanning tree. */
export function usePlacement(
  frame: Frame,
  values: GlyphValues,
  method: Method,
  aspect: number,
  spanning?: SpanningTree,
): Placement {
  const memory = useRef<Memory>({}).current;
  const byCluster = param("hierarchy") === "clusters";
  const structural = method === "boxes" || method === "tree";
  // Racks do not change with the readings, so a large fleet is not sorted again for each frame.
  const roster =
    structural && !byCluster
      ? [frame.names, frame.labels.rack, frame.labels.chassis, frame.labels.group].join()
      : method === "network"
        ? frame.names.join()
        : ORDERED.includes(method)
          ? values
          : frame;
  const controls = (["order", "gaps", "x", "y", "relax", "jitter"] as const).map(param).join();
  return useMemo(() => {
    if (method === "boxes") return boxes(branches(frame, byCluster, false), aspect);
    if (method === "tree") return tree(branches(frame, byCluster, true), param("gaps") ?? 1);
    if (ORDERED.includes(method)) return byOrder(frame, values, method, aspect);
    if (!spanning) return byData(frame, method, aspect, memory);
    const start = byData(frame, "pca", aspect, memory).spots;
    const placed = network(
      renumbered(spanning, frame.names),
      frame.names.map((name, row) => memory.spots?.get(name) ?? start[row]),
      aspect,
      memory.spots ? 0.2 : 1,
    );
    memory.spots = new Map(frame.names.map((name, row) => [name, placed.spots[row]]));
    return placed;
  }, [roster, method, aspect, byCluster, controls, spanning]);
}
