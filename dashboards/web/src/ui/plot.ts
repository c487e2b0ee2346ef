/** This module defines what a chart shows, and sets uPlot up to draw it. */
import { extent, max } from "d3-array";
import uPlot from "uplot";
import { DAY, zone } from "../core/format";
import { faded, palette, resolved } from "../core/theme";
import type { Severity } from "../core/types";
import { LETTER, spreadTicks } from "./ticks";

type Values = (number | null | undefined)[];

export interface Line {
  name: string;
  values: Values;
  /** The key has these words after the name. */
  note?: string;
  colour?: string;
  /** A dashed line is a reference, such as an expectation. */
  dashed?: boolean;
  /** These are the lengths of the line's strokes and gaps in turn, in pixels. */
  pattern?: number[];
  /** A line of the background is one of many alike, which the key counts and does not name. */
  background?: boolean;
  /** A strong line is the one that the other lines are compared with. */
  strong?: boolean;
}

export interface Band {
  name: string;
  low: Values;
  high: Values;
  colour?: string;
}

export interface Shade {
  start: number;
  end: number;
  severity: Severity;
}

export interface Drawing {
  xs: number[];
  lines: Line[];
  bands?: Band[];
  /** This function labels the x axis. Without it, x is a time. */
  label?: (x: number) => string;
  /** The x axis has these ends, or by default those of the data. */
  span?: { start: number; end: number };
  limits?: { name: string; value: number; severity: Severity }[];
  shade?: Shade[];
  /** Marks are single figures, which are drawn as diamonds. */
  marks?: { name: string; x: number; y: number }[];
  cursor?: number;
  fromZero?: boolean;
}

const FEW = 12;
const [PLAIN, COMPACT] = (["standard", "compact"] as const).map(
  (notation) => new Intl.NumberFormat("en", { notation, maximumSignificantDigits: 6 }),
);
const FONT = "11px system-ui, sans-serif";
const [DATE, YEAR] = ["\n{MMM} {D}", "\n{YYYY}"];
/**
 * Each row has a distance between ticks, the label's format, and the format of the label's second line at a new year,
 * month, day, hour, minute and second.
 */
const TIMES = [
  [365 * DAY, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * DAY, "{MMM}", YEAR, null, null, null, null, null, 1],
  [DAY, "{MMM} {D}", YEAR, null, null, null, null, null, 1],
  [60_000, "{HH}:{mm}", DATE, DATE, DATE, null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", DATE, DATE, DATE, null, null, null, 1],
];

export function patternOf({ dashed, pattern }: Line): number[] | undefined {
  return dashed ? [4, 3] : pattern;
}

export function columns({ xs, lines, bands = [] }: Drawing): uPlot.AlignedData {
  const all = [...bands.flatMap((band) => [band.high, band.low]), ...lines.toReversed().map((line) => line.values)];
  // uPlot treats only null as a gap.
  return [xs, ...all.map((values) => xs.map((_, index) => values[index] ?? null))];
}

function across({ xs, span, label }: Drawing): [number, number] {
  const [start, end] = span ? [span.start, span.end] : [xs[0] ?? 0, xs.at(-1) ?? 0];
  const room = start < end ? 0 : label ? 1 : 60_000;
  return [start - room, end + room];
}

/** Return the ends of the y axis. A limit far from the readings is left off the scale, which it would flatten. */
function upward({ marks = [], limits = [], fromZero }: Drawing, least: number | null, most: number | null) {
  const [low = 0, high = 1] = extent([least, most, ...marks.map((mark) => mark.y), fromZero ? 0 : null], (y) => y);
  const near = limits.map(({ value }) => value).filter((y) => Math.max(low - y, y - high) < (high - low) / 2);
  const [from, to] = extent([low, high, ...near]) as number[];
  const room = from < to ? 0.04 * (to - from) : Math.abs(from) / 20 || 1;
  const floor = from >= 0 ? Math.max(from - room, 0) : from - room;
  return [floor, to + room] as [number, number];
}

/** Label the y axis. Large figures are shortened, and close figures get the digits that tell them apart. */
function levelLabels(levels: number[]): string[] {
  return levels.map(((max(levels, Math.abs) ?? 0) >= 1e6 ? COMPACT : PLAIN).format);
}

function paintBehind(plot: uPlot, { shade = [] }: Drawing): void {
  const { ctx, bbox } = plot;
  for (const { start, end, severity } of shade) {
    const [from, to] = [start, end].map((time) => plot.valToPos(time, "x", true));
    ctx.fillStyle = resolved(faded(`var(--${severity})`, 11));
    ctx.fillRect(from, bbox.top, Math.max(to - from, 2 * uPlot.pxRatio), bbox.height);
  }
}

function paintOver(plot: uPlot, { limits = [], marks = [], cursor }: Drawing): void {
  const [{ ctx, bbox }, pixel, colours] = [plot, uPlot.pxRatio, palette.value];
  for (const { value, severity } of limits) {
    const y = plot.valToPos(value, "y", true);
    ctx.fillStyle = colours[severity];
    if (y >= bbox.top) ctx.fillRect(bbox.left, Math.round(y), bbox.width, pixel);
  }
  ctx.fillStyle = colours.muted;
  if (cursor !== undefined) ctx.fillRect(plot.valToPos(cursor, "x", true) - pixel, bbox.top, pixel, bbox.height);
  Object.assign(ctx, { fillStyle: colours.panel, strokeStyle: colours.ink, lineWidth: 1.5 * pixel });
  ctx.setLineDash([]);
  for (const mark of marks) {
    const [x, y, r] = [plot.valToPos(mark.x, "x", true), plot.valToPos(mark.y, "y", true), 4.5 * pixel];
    const diamond = new Path2D(`M${x - r} ${y}l${r} ${-r}l${r} ${r}l${-r} ${r}z`);
    ctx.fill(diamond);
    ctx.stroke(diamond);
  }
}

/** Return the points to draw as dots: those with no neighbour, or all of them if there are only a few. */
function dotted(plot: uPlot, series: number): number[] {
  const values = plot.data[series];
  const alone = (index: number) => values.length <= FEW || (values[index - 1] ?? values[index + 1]) == null;
  return [...plot.data[0].keys()].filter((index) => values[index] != null && alone(index));
}

/**
 * Return uPlot's options. `now` gives the present drawing, since a plot is reused while its lines and bands are the
 * same.
 */
export function options(now: () => Drawing, width: number, height: number): uPlot.Options {
  const [{ lines, bands = [], label }, colours] = [now(), palette.value];
  const axis = { stroke: colours.muted, font: FONT, ticks: { show: false }, gap: 4 };
  const clipped = (paint: typeof paintOver) => (plot: uPlot) => {
    const { ctx, bbox } = plot;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, 0, bbox.width + 6 * uPlot.pxRatio, bbox.top + bbox.height);
    ctx.clip();
    paint(plot, now());
    ctx.restore();
  };
  const named: uPlot.Axis = {
    size: 22,
    gap: 8,
    splits: (plot) => {
      const [[from, to], { xs, label = String }, room] = [across(now()), now(), plot.bbox.width / uPlot.pxRatio];
      return spreadTicks(xs, (x) => (room * (x - from)) / (to - from), label, room);
    },
    values: (_, xs) => xs.map(now().label ?? String),
  };
  const edge = () => ({ width: 0, points: { show: false } });
  return {
    width,
    height,
    ms: 1,
    tzDate: (time) => (zone.value === "utc" ? uPlot.tzDate(new Date(time), "Etc/UTC") : new Date(time)),
    padding: [6, label ? 4 + (LETTER * label(now().xs.at(-1) ?? 0).length) / 2 : 18, 0, 0],
    legend: { show: false },
    // uPlot's own drag handles only the mouse, so chart.tsx reads the pointer itself.
    cursor: {
      y: false,
      points: { show: false },
      drag: { click: () => {} },
      bind: { mousedown: () => null, dblclick: () => null },
    },
    scales: {
      x: { time: !label, range: () => across(now()) },
      y: { range: (_, least, most) => upward(now(), least, most) },
    },
    axes: [
      { ...axis, grid: { show: false }, ...(label ? named : { size: 32, space: 56, lineGap: 1.2, values: TIMES }) },
      {
        ...axis,
        grid: { stroke: colours.line, width: 1 },
        space: 26,
        values: (_, levels) => levelLabels(levels),
        size: (_, texts) => Math.max(44, 6 + LETTER * (max(texts ?? [], (text) => text.length) ?? 0)),
      },
    ],
    series: [
      {},
      ...bands.flatMap(() => [edge(), edge()]),
      ...lines.toReversed().map((line) => {
        const colour = resolved(line.colour ?? "var(--accent)");
        return {
          stroke: colour,
          width: line.strong ? 2.5 : line.pattern ? 2 : 1.5,
          dash: patternOf(line)?.map((length) => length * uPlot.pxRatio),
          points: { show: false, size: 5, fill: colour, filter: dotted },
        };
      }),
    ],
    bands: bands.map(({ colour = "var(--muted)" }, index) => ({
      series: [2 * index + 1, 2 * index + 2],
      fill: resolved(faded(colour, 18)),
    })),
    hooks: { drawClear: [clipped(paintBehind)], draw: [clipped(paintOver)] },
  };
}
