/** This module draws one scatterplot in detail, with its spanning tree before and after a node is left out. */

import { extent, minIndex, range } from "d3-array";
import { scaleLinear } from "d3-scale";
import { get } from "../core/api";
import type { Plot } from "../core/api.generated";
import { useLoad } from "../core/fetching";
import { count, moment, number } from "../core/format";
import { stream, streamUrl } from "../core/live";
import { dataOf, type Loaded } from "../core/loader";
import { href, param, set } from "../core/route";
import { palette } from "../core/theme";
import type { Frame, Sensor } from "../core/types";
import { withUnit } from "../core/units";
import { anchor } from "../layouts/data";
import type { Tree } from "../layouts/network";
import { Await } from "../ui/await";
import { Canvas, Sized } from "../ui/canvas";
import { Key, Panel } from "../ui/controls";
import { atStep, Export } from "../ui/export";
import { Facts, hideTip, showTip } from "../ui/tooltip";
import { fitNames } from "./fitNames";
import { NumberedNames } from "./legend";
import { FEWEST_BINS, WHY_SCORES_DIFFER } from "./plotChoice";
import { paintScales, spot } from "./scatter";

interface Props {
  plot: Plot;
  sensors: Pick<Sensor, "name" | "unit">[];
  chosen: number;
}

/** A radar draws about this many nodes, and all that are chosen or have some influence. */
const MOST_STRANDS = 600;
/** A radar has room for this many sensors' names. More are numbered. */
const MOST_NAMED_AXES = 12;
/** A point is coloured if the score changes by more than this without it. */
const NOTABLE_INFLUENCE = 0.01;

const completeRows = (plot: Plot) => range(plot.names.length).filter((row) => plot.bins[row] >= 0);

function strandsOf({ plot, chosen }: Props): number[] {
  const rows = completeRows(plot);
  const stride = Math.ceil(rows.length / MOST_STRANDS);
  return rows.filter((row, index) => index % stride === 0 || row === chosen || plot.influence[row] !== 0);
}

const scales = (plot: Plot, rows: number[]) =>
  (plot.points[0] ?? []).map((_, axis) =>
    scaleLinear(extent(rows, (row) => plot.points[row][axis] ?? 0) as number[], [0, 1]),
  );

function facts({ plot, sensors }: Props, row: number) {
  const readings = sensors.map((sensor, axis) => [sensor.name, number(plot.points[row][axis], sensor.unit)]);
  return <Facts title={plot.names[row]} rows={[...readings, ["influence", plot.influence[row].toFixed(3)]]} />;
}

/** Draw the points alone, or the bins with their tree. The axes are scaled as they are for the outlying score. */
function Scatter(props: Props & { size: number; tree?: Pick<Tree, "edges" | "lengths">; removed?: boolean }) {
  const { plot, sensors, chosen, size, tree, removed } = props;
  const [colours, rows] = [palette.value, completeRows(plot)];
  const [sx, sy] = scales(plot, rows);
  const at = (row: number) => spot(size, sx(plot.points[row][0] ?? 0), sy ? sy(plot.points[row][1] ?? 0) : 0.5);
  const draw = (context: CanvasRenderingContext2D) => {
    const dot = (row: number, radius: number, colour: string, alpha: number) => {
      Object.assign(context, { fillStyle: colour, globalAlpha: alpha });
      context.beginPath();
      context.arc(...at(row), radius, 0, 2 * Math.PI);
      context.fill();
    };
    const ends = [sx, sy].filter(Boolean).map((scale) => scale.domain());
    paintScales(
      context,
      size,
      ends.map(([low, high], axis) => ({ sensor: sensors[axis], low, high })),
      colours,
    );
    for (const [index, [a, b]] of (tree?.edges ?? []).entries()) {
      const long = (tree?.lengths[index] ?? 0) > plot.bound;
      Object.assign(context, { strokeStyle: long ? colours.critical : colours.muted, lineWidth: long ? 2.5 : 1 });
      context.beginPath();
      context.moveTo(...at(plot.leaders[a]));
      context.lineTo(...at(plot.leaders[b]));
      context.stroke();
    }
    const members = plot.leaders.map(() => 0);
    for (const row of rows) members[plot.bins[row]]++;
    if (removed && plot.bins[chosen] >= 0) members[plot.bins[chosen]]--;
    for (const row of tree ? plot.leaders : rows) {
      const notable = !removed && Math.abs(plot.influence[row]) > NOTABLE_INFLUENCE;
      const colour = notable ? (plot.influence[row] < 0 ? colours.outlier : colours.inlier) : colours.ink;
      dot(
        row,
        tree ? Math.min(2.2 * Math.sqrt(members[plot.bins[row]]), 9) + (notable ? 2 : 0) : notable ? 4 : 2.2,
        colour,
        notable ? 1 : 0.4,
      );
    }
    if (plot.bins[chosen] >= 0) {
      Object.assign(context, { strokeStyle: colours.accent, lineWidth: 2, globalAlpha: 1 });
      context.setLineDash(removed ? [3, 3] : []);
      context.strokeRect(at(chosen)[0] - 7, at(chosen)[1] - 7, 14, 14);
      context.setLineDash([]);
    }
  };
  const nearest = (event: MouseEvent) =>
    rows[minIndex(rows, (row) => Math.hypot(at(row)[0] - event.offsetX, at(row)[1] - event.offsetY))];
  return (
    <Canvas
      width={size}
      height={size}
      label="A scatterplot"
      draw={draw}
      onPointerMove={(event) => showTip(event, facts(props, nearest(event)))}
      onPointerLeave={hideTip}
      onClick={(event) => set({ node: plot.names[nearest(event)] })}
    />
  );
}

/** Draw each bin as a polygon, and highlight the bins that lie beyond a long edge. */
function Radar({ plot, sensors, chosen, size, tree, removed }: Parameters<typeof Scatter>[0]) {
  const [axes, radius] = [scales(plot, completeRows(plot)), size / 2 - 84];
  const labels = fitNames(
    sensors.map(({ name }) => name),
    12,
  );
  const corner = (axis: number, share: number) =>
    [anchor(axis, axes.length).x, anchor(axis, axes.length).y].map((part) => part * radius * (0.12 + 0.88 * share));
  const shape = (row: number) =>
    `M${axes.map((scale, axis) => corner(axis, scale(plot.points[row][axis] ?? 0))).join("L")}Z`;
  const short = new Set(tree?.edges.filter((_, index) => tree.lengths[index] <= plot.bound).flat());
  const shown = (tree ? plot.leaders : strandsOf({ plot, sensors, chosen })).filter(
    (row) => !(removed && row === chosen),
  );
  return (
    <svg
      width={size}
      height={size - 110}
      viewBox={`${-size / 2} ${55 - size / 2} ${size} ${size - 110}`}
      role="img"
      aria-label="A radar chart"
    >
      {sensors.map(({ name }, axis) => (
        <g key={name}>
          <path class="grid" d={`M0 0L${corner(axis, 1)}`} />
          <text
            transform={`translate(${corner(axis, 1.08)})`}
            dy="0.32em"
            text-anchor={corner(axis, 1)[0] > 1 ? "start" : corner(axis, 1)[0] < -1 ? "end" : "middle"}
          >
            {sensors.length > MOST_NAMED_AXES ? axis + 1 : labels.get(name)}
          </text>
        </g>
      ))}
      <path class="strands" d={shown.map(shape).join("")} />
      {tree && (
        <path
          class="line"
          style={{ stroke: "var(--outlier)", strokeWidth: 1 }}
          d={shown
            .filter((row) => !short.has(plot.bins[row]))
            .map(shape)
            .join("")}
        />
      )}
      {!removed && plot.bins[chosen] >= 0 && (
        <path class="line" style={{ stroke: "var(--accent)", strokeWidth: 2.5 }} d={shape(chosen)} />
      )}
    </svg>
  );
}

function Drawings(props: Props) {
  const { plot, chosen, sensors } = props;
  const [isRadar, points] = [sensors.length > 2, completeRows(plot).length];
  const [Drawing, drawn] = isRadar ? [Radar, strandsOf(props).length] : [Scatter, points];
  const score = ({ outlying }: { outlying: number }) =>
    plot.leaders.length < FEWEST_BINS ? "too few for a score" : `outlying ${outlying.toFixed(3)}`;
  const views = [
    { title: `${drawn < points ? `${drawn} of ` : ""}${count(points, "points")}` },
    { title: `${count(plot.leaders.length, "bins")} and the tree: ${score(plot)}`, tree: plot },
    ...(plot.without
      ? [{ title: `Without ${plot.names[chosen]}: ${score(plot.without)}`, tree: plot.without, removed: true }]
      : []),
  ];
  const key: [string, string][] = isRadar
    ? [["var(--outlier)", "a bin beyond an edge over the fence"]]
    : [
        ["var(--outlier)", "outlier"],
        ["var(--inlier)", "inlier"],
      ];
  return (
    <>
      <div class="grid thirds">
        {views.map(({ title, ...view }) => (
          <figure key={Object.keys(view).join()} class="chart">
            <figcaption>{title}</figcaption>
            <Sized>{(width) => <Drawing {...props} {...view} size={Math.min(width, 420)} />}</Sized>
          </figure>
        ))}
      </div>
      <Key items={key} />
      {sensors.length > MOST_NAMED_AXES && <NumberedNames names={sensors.map(({ name }) => name)} />}
      {points < plot.names.length && (
        <p class="note">
          Not drawn, for lack of a reading: {plot.names.length - points} of {count(plot.names.length, "nodes")}
          {plot.bins[plot.names.indexOf(param("node") ?? "")] < 0 && `, ${param("node")} among them`}.
        </p>
      )}
    </>
  );
}

/** Fetch a step's plot, with its tree without the chosen node, or without the strongest outlier if that has no point. */
function usePlot({ time }: Frame, group: string, sensor: string[]): Loaded<Pick<Props, "plot" | "chosen">> {
  const node = param("node");
  const address = (without: string | null) => streamUrl("plot", { sensor, group, time, without });
  return useLoad("The close-up", address(node), async (signal) => {
    const plot = await get(address(node), signal);
    const [own, strongest] = [plot.names.indexOf(node ?? ""), minIndex(plot.influence)];
    if (plot.bins[own] >= 0) return { plot, chosen: own };
    if (!(plot.influence[strongest] < 0)) return { plot: { ...plot, without: undefined }, chosen: -1 };
    return { plot: await get(address(plot.names[strongest]), signal), chosen: strongest };
  });
}

export function CloseUp({ frame, group, sensor }: { frame: Frame; group: string; sensor: string[] }) {
  const loaded = usePlot(frame, group, sensor);
  const sensors = sensor.map((name) => frame.sensors.find((one) => one.name === name) ?? { name, unit: "" });
  const { plot, chosen = -1 } = dataOf(loaded) ?? {};
  const tools = plot && (
    <Export
      name="close-up"
      scope={{
        ...atStep(plot),
        group,
        outlying: plot.leaders.length < FEWEST_BINS ? null : plot.outlying.toFixed(3),
        without: plot.names[chosen],
        outlying_without: plot.without?.outlying.toFixed(3),
      }}
      table={() => ({
        columns: ["node", ...sensors.map(({ name, unit }) => withUnit(name, unit)), "influence"],
        rows: plot.names.map((name, row) => [
          name,
          ...plot.points[row],
          plot.bins[row] < 0 ? null : plot.influence[row],
        ]),
      })}
    />
  );
  return (
    <Panel
      title="Close-up"
      note={`${moment((plot ?? frame).time)}. ${sensor.length > 2 ? "" : "Red edges are over the fence."}`}
      tools={tools}
    >
      <Await
        of={loaded}
        isEmpty={({ plot }) => !plot.leaders.length}
        empty="No node of the group has a reading of each of these sensors at this step."
      >
        {(found) => <Drawings {...found} sensors={sensors} />}
      </Await>
      {sensor.length === 2 && stream.value?.kind === "fleet" && (
        <p class="note">
          {WHY_SCORES_DIFFER}{" "}
          <a href={href({ view: "scagnostics", group, plot: JSON.stringify(sensor) })}>This pair in Scagnostics</a>
        </p>
      )}
    </Panel>
  );
}
