/** This module draws one scatterplot in detail, with its spanning tree before and after a node is left out. */

import { extent, minIndex, range } from "d3-array";
import { scaleLinear } from "d3-scale";
import type { Plot } from "../core/api.generated";
import { count, number } from "../core/format";
import { set } from "../core/route";
import { palette } from "../core/theme";
import type { Sensor } from "../core/types";
import { anchor } from "../layouts/data";
import type { Tree } from "../layouts/network";
import { Canvas, Sized } from "../ui/canvas";
import { Facts, hideTip, showTip } from "../ui/tooltip";
import { paintScales, spot } from "./scatter";

interface Props {
  plot: Plot;
  sensors: Sensor[];
  chosen: number;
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
  const [colours, rows] = [palette.value, range(plot.names.length).filter((row) => plot.bins[row] >= 0)];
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
      const notable = !removed && Math.abs(plot.influence[row]) > 0.01;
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
  return rows.length ? (
    <Canvas
      width={size}
      height={size}
      label="A scatterplot"
      draw={draw}
      onPointerMove={(event) => showTip(event, facts(props, nearest(event)))}
      onPointerLeave={hideTip}
      onClick={(event) => set({ node: plot.names[nearest(event)] })}
    />
  ) : null;
}

/** Draw each bin as a polygon, and highlight the bins that lie beyond a long edge. */
function Radar({ plot, sensors, chosen, size, tree, removed }: Parameters<typeof Scatter>[0]) {
  const rows = range(plot.names.length).filter((row) => plot.bins[row] >= 0);
  const [axes, radius] = [scales(plot, rows), size / 2 - 84];
  const corner = (axis: number, share: number) =>
    [anchor(axis, axes.length).x, anchor(axis, axes.length).y].map((part) => part * radius * (0.12 + 0.88 * share));
  const shape = (row: number) =>
    `M${axes.map((scale, axis) => corner(axis, scale(plot.points[row][axis] ?? 0))).join("L")}Z`;
  const short = new Set(tree?.edges.filter((_, index) => tree.lengths[index] <= plot.bound).flat());
  const shown = (tree ? plot.leaders : rows.filter((_, index) => index % Math.ceil(rows.length / 600) === 0)).filter(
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
            {name}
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

export function CloseUp(props: Props) {
  const { plot, chosen, sensors } = props;
  const Drawing = sensors.length > 2 ? Radar : Scatter;
  const views = [
    { title: count(plot.bins.filter((bin) => bin >= 0).length, "points") },
    { title: `${count(plot.leaders.length, "bins")} and the tree: outlying ${plot.outlying.toFixed(3)}`, tree: plot },
    {
      title: `Without ${plot.names[chosen] ?? "a node"}: outlying ${(plot.without ?? plot).outlying.toFixed(3)}`,
      tree: plot.without ?? plot,
      removed: true,
    },
  ];
  return (
    <div class="grid thirds">
      {views.map(({ title, ...view }) => (
        <figure key={Object.keys(view).join()} class="chart">
          <figcaption>{title}</figcaption>
          <Sized>{(width) => <Drawing {...props} {...view} size={Math.min(width, 420)} />}</Sized>
        </figure>
      ))}
    </div>
  );
}
