/** This module decides where each node's glyph is placed, by the layout that the address chooses. */
import { extent, groups, range } from "d3-array";
import { useMemo, useRef } from "preact/hooks";
import { natural, number } from "../core/format";
import { columnsByKind } from "../core/frame";
import { useApi } from "../core/legacy";
import { streamUrl } from "../core/live";
import { choice, param } from "../core/route";
import type { Frame } from "../core/types";
import { squash } from "../glyphs/draw";
import { furthest } from "../glyphs/spokes";
import { readings } from "../glyphs/values";
import { subsystemSpokes } from "../glyphs/verdicts";
import { anchor, fitInto, jitter, mds, project, radial, relax } from "../layouts/data";
import { type Branch, boxes, tree } from "../layouts/hierarchy";
import { network } from "../layouts/network";
import { offsets, raster, recursive, spiral } from "../layouts/order";
import type { Placement, Spot } from "../layouts/placement";
import { kMeans } from "../maths/clusters";
import { principalAxes, type Rows } from "../maths/linear";
import { measuredNames } from "./sensors";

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

/** The layouts of the next frame start from these results of the last frame. */
interface Memory {
  axes?: Rows;
  spots?: Map<string, Spot>;
}

/** Return the sensors that most entities report, in the order of a glyph's spokes. */
export function usableSensors(frame: Frame): string[] {
  const columns = columnsByKind(frame.sensors);
  const counts = columns.map((column) => readings(frame, column).length);
  return columns.filter((_, i) => 2 * counts[i] >= Math.max(...counts)).map((column) => frame.sensors[column].name);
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

function byOrder(frame: Frame, method: Method, aspect: number): Placement {
  const scores = scoreTable(frame);
  const column = frame.sensors.findIndex((sensor) => sensor.name === param("order"));
  const key = (row: number) =>
    column >= 0
      ? frame.values[row * frame.sensors.length + column] || 0
      : param("order") === "(oddness)"
        ? Math.hypot(...scores[row])
        : 0;
  const rows = range(frame.names.length).sort((a, b) => key(b) - key(a) || natural(frame.names[a], frame.names[b]));
  const laid = (method === "spiral" ? spiral : method === "recursive" ? recursive : raster)(
    offsets(
      rows.map((row) => scores[row]),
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
    const [x, y] = axisSensors(frame).map((name) => frame.sensors.findIndex((sensor) => sensor.name === name));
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

export function usePlacement(frame: Frame, method: Method, aspect: number): Placement {
  const memory = useRef<Memory>({}).current;
  const address =
    method === "network" ? streamUrl("plot", { time: frame.time, sensor: usableSensors(frame).slice(0, 32) }) : null;
  const found = useApi(address).data;
  const byCluster = param("hierarchy") === "clusters" && param("view") === "glyphs";
  const structural = method === "boxes" || method === "tree";
  // Racks do not change with the readings, so a large fleet is not sorted again for each frame.
  const roster =
    structural && !byCluster
      ? [frame.names, frame.labels.rack, frame.labels.chassis, frame.labels.group].join()
      : method === "network"
        ? frame.names.length
        : frame;
  const controls = (["order", "gaps", "x", "y", "relax", "jitter"] as const).map(param).join();
  return useMemo(() => {
    if (method === "boxes") return boxes(branches(frame, byCluster, false), aspect);
    if (method === "tree") return tree(branches(frame, byCluster, true), param("gaps") ?? 1);
    if (method === "raster" || method === "spiral" || method === "recursive") return byOrder(frame, method, aspect);
    if (method !== "network") return byData(frame, method, aspect, memory);
    const start = byData(frame, "pca", aspect, memory).spots;
    if (found?.names.length !== frame.names.length) return { spots: start };
    const placed = network(
      found,
      frame.names.map((name, row) => memory.spots?.get(name) ?? start[row]),
      aspect,
      memory.spots ? 0.2 : 1,
    );
    memory.spots = new Map(frame.names.map((name, row) => [name, placed.spots[row]]));
    return placed;
  }, [roster, method, aspect, byCluster, controls, found]);
}
