/** This module draws the large scatterplot and the parallel coordinates of some nodes' readings. */
import { median, minIndex, sort } from "d3-array";
import { scaleLinear } from "d3-scale";
import { number } from "../core/format";
import { set } from "../core/route";
import { ranks } from "../core/step";
import { type Palette, palette } from "../core/theme";
import type { Sensor } from "../core/types";
import { withUnit } from "../core/units";
import { legible } from "../glyphs/spokes";
import { Canvas } from "../ui/canvas";
import { elided, LETTER } from "../ui/ticks";
import { Facts, hideTip, showTip } from "../ui/tooltip";

const MOST_FACTS = 16;

/** An axis has one sensor's reading for each node, and those readings scaled from 0 at `low` to 1 at `high`. */
export interface Axis {
  sensor: Pick<Sensor, "name" | "unit">;
  low: number;
  high: number;
  readings: number[];
  shares: number[];
}

/** Return the pixel in a square plot for a point whose coordinates run from 0 to 1. */
export function spot(size: number, across: number, up: number): [number, number] {
  return [64 + (size - 78) * across, size - 44 - (size - 58) * up];
}

/** Draw the frame, ticks and titles of a square plot. A plot of one sensor has no vertical scale. */
export function paintScales(
  context: CanvasRenderingContext2D,
  size: number,
  axes: Pick<Axis, "sensor" | "low" | "high">[],
  colours: Palette,
): void {
  Object.assign(context, {
    font: "11px system-ui, sans-serif",
    fillStyle: colours.muted,
    strokeStyle: colours.line,
    lineWidth: 1,
    textAlign: "center",
    textBaseline: "middle",
    globalAlpha: 1,
  });
  context.strokeRect(54.5, 4.5, size - 59, size - 39);
  for (const [upright, { sensor, low, high }] of axes.entries()) {
    const scale = scaleLinear([low, high], [0, 1]);
    for (const value of scale.ticks(size > 300 ? 4 : 3)) {
      const [x, y] = spot(size, scale(value), scale(value));
      context.fillText(number(value), upright ? 34 : Math.min(x, size - 20), upright ? y : size - 25, 38);
    }
    const title = withUnit(elided(sensor.name, (size - 60) / LETTER), sensor.unit);
    context.save();
    context.rotate(upright ? -Math.PI / 2 : 0);
    context.fillText(title, upright ? (30 - size) / 2 : (size + 50) / 2, upright ? 7 : size - 8, size - 54);
    context.restore();
  }
}

/**
 * Return the handlers that name the node nearest the pointer. `away` gives a node's distance, or NaN if it is not
 * drawn.
 */
function pointing(names: string[], axes: Axis[], away: (index: number, event: MouseEvent) => number) {
  const nearest = (event: MouseEvent) => {
    const index = minIndex(names, (_, one) => away(one, event));
    return index >= 0 && away(index, event) < 24 ? index : undefined;
  };
  const facts = (index: number) => {
    // Of many axes, those on which the node is furthest from the median are listed.
    const apart = ({ shares }: Axis) => Math.abs(shares[index] - (median(shares) ?? 0)) || 0;
    const listed = axes.length > MOST_FACTS ? sort(axes, (axis) => -apart(axis)).slice(0, MOST_FACTS) : axes;
    return (
      <>
        <Facts
          title={names[index]}
          rows={listed.map(({ sensor, readings }) => [sensor.name, number(readings[index], sensor.unit)])}
        />
        {listed.length < axes.length && <p class="note">and {axes.length - listed.length} more, nearer the median</p>}
      </>
    );
  };
  const tell = (event: MouseEvent) => {
    const index = nearest(event);
    showTip(event, index !== undefined && facts(index));
  };
  const onClick = (event: MouseEvent) => {
    const index = nearest(event);
    if (index !== undefined) set({ view: "node", node: names[index] });
  };
  return { onPointerMove: tell, onPointerLeave: hideTip, onClick };
}

/** Draw a scatterplot, in which nodes under an alert are ringed. */
export function Scatter({
  names,
  axes,
  size,
  colour,
}: {
  names: string[];
  axes: Axis[];
  size: number;
  colour: string;
}) {
  const [colours, alerting] = [palette.value, ranks.value];
  const at = (index: number) => spot(size, axes[0].shares[index], axes[1].shares[index]);
  const draw = (context: CanvasRenderingContext2D) => {
    paintScales(context, size, axes, colours);
    Object.assign(context, { fillStyle: colour, strokeStyle: colours.ink, globalAlpha: 0.75 });
    for (const [index, name] of names.entries()) {
      context.beginPath();
      context.arc(...at(index), alerting.has(name) ? 4 : 2.2, 0, 2 * Math.PI);
      context.fill();
      if (alerting.has(name)) context.stroke();
    }
  };
  const away = (index: number, event: MouseEvent) =>
    Math.hypot(at(index)[0] - event.offsetX, at(index)[1] - event.offsetY);
  const label = `${axes[1].sensor.name} against ${axes[0].sensor.name}`;
  return <Canvas width={size} height={size} label={label} draw={draw} {...pointing(names, axes, away)} />;
}

const [HEIGHT, TOP, BOTTOM, SIDE] = [480, 22, 365, 26];

export function Parallel({
  names,
  axes,
  width: room,
  chosen,
}: {
  names: string[];
  axes: Axis[];
  width: number;
  chosen: string[];
}) {
  const [colours, width] = [palette.value, Math.max(room, 44 * axes.length)];
  const gap = (width - 2 * SIDE) / Math.max(axes.length - 1, 1);
  const [x, y] = [(axis: number) => SIDE + axis * gap, (share: number) => BOTTOM - share * (BOTTOM - TOP)];
  const draw = (context: CanvasRenderingContext2D) => {
    Object.assign(context, {
      strokeStyle: colours.accent,
      globalAlpha: Math.min(0.6, 60 / names.length),
      lineWidth: 1,
    });
    for (const row of names.keys()) {
      context.beginPath();
      for (const [index, { shares }] of axes.entries()) {
        const joined = index > 0 && !Number.isNaN(axes[index - 1].shares[row]);
        context[joined ? "lineTo" : "moveTo"](x(index), y(shares[row]));
      }
      context.stroke();
    }
    Object.assign(context, { globalAlpha: 1, font: "11px system-ui, sans-serif", textBaseline: "middle" });
    const titles = legible(axes.map(({ sensor }) => sensor.name));
    for (const [index, { sensor, low, high }] of axes.entries()) {
      context.fillStyle = chosen.includes(sensor.name) ? colours.ink : colours.muted;
      context.fillRect(x(index), TOP, 1, BOTTOM - TOP);
      context.textAlign = "center";
      context.fillText(number(high, sensor.unit), x(index), TOP - 10, Math.min(gap - 4, 2 * SIDE));
      context.fillText(number(low), x(index), BOTTOM + 10, Math.min(gap - 4, 2 * SIDE));
      context.textAlign = "right";
      context.rotate(-Math.PI / 2);
      context.fillText(elided(titles[index], 20), -BOTTOM - 22, x(index), HEIGHT - BOTTOM - 24);
      context.rotate(Math.PI / 2);
    }
  };
  const away = (row: number, { offsetX, offsetY }: MouseEvent) => {
    const along = Math.min(Math.max((offsetX - SIDE) / gap, 0), axes.length - 1);
    const [from, to] = [Math.floor(along), Math.ceil(along)].map((axis) => axes[axis].shares[row]);
    return Math.abs(y(from + (to - from) * (along % 1)) - offsetY);
  };
  return (
    <Canvas width={width} height={HEIGHT} label="Parallel coordinates" draw={draw} {...pointing(names, axes, away)} />
  );
}
