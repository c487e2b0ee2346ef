/** This module draws one node's glyph at evenly spaced times through the period. */
import { range as indices, max } from "d3-array";
import type { Trend } from "../core/api.generated";
import { FAILED_Z } from "../core/checks";
import { axisTime, duration, moment, number } from "../core/format";
import { range, setCursor } from "../core/range";
import { palette } from "../core/theme";
import type { Frame, Severity } from "../core/types";
import { deviationScore, deviationSize } from "../glyphs/deviation";
import { drawGlyphs, type Style } from "../glyphs/draw";
import { furthest, type Spoke } from "../glyphs/spokes";
import { alertingSensors, yardsticks } from "../glyphs/values";
import { Await } from "../ui/await";
import { Canvas } from "../ui/canvas";
import { Facts, hideTip, showTip } from "../ui/tooltip";
import { useTrend } from "./trend";

const STYLE: Style = { type: "z-star-d", belt: 0 };
const CELL = 58;
const MOST_FACTS = 8;
/** The middle 90% of a normal distribution is this many standard deviations wide. */
const BAND = 3.29;

/** An episode is the span of one of the node's incidents. Rollups keep no results of checks, so these stand for them. */
export interface Episode {
  start: number;
  end: number;
  severity: Severity;
  sensors: string[];
}

interface Props {
  frame: Frame;
  node: string;
  spokes: Spoke[];
  episodes: Episode[];
  width: number;
}

const glyphsFitting = (width: number) => Math.max(Math.floor(width / CELL), 2);

function Strip({ frame, node, spokes, episodes, width, trend }: Props & { trend: Trend }) {
  const [{ start, end }, fit, colours] = [range.value, glyphsFitting(width), palette.value];
  const [sticks, alerting, { times }] = [yardsticks(frame), alertingSensors().get(node), trend];
  const series = frame.sensors.map(({ name }) => trend.series.find(({ sensor }) => sensor === name));
  const verdict = (name: string, point: number) => {
    const [from, to] = [times[point], times[point] + 1000 * trend.step];
    const open = episodes.filter(({ start, end, sensors }) => start <= to && from <= end && sensors.includes(name));
    const reports = trend.series.some(({ mean }) => mean[point] !== null);
    return max(open, ({ severity }) => (severity === "info" ? 0 : FAILED_Z[severity])) ?? (reports ? 0 : Number.NaN);
  };
  const scores = (point: number) =>
    frame.sensors.map(({ name, subsystem }, column) => {
      if (subsystem) return verdict(name, point);
      const [own, peers] = [series[column], trend.peers[name]];
      const [reading, expected, low, middle, high] = [
        own?.mean,
        own?.expected,
        peers?.low,
        peers?.middle,
        peers?.high,
      ].map((values) => values?.[point] ?? Number.NaN);
      const amongPeers = (reading - middle) / Math.max((high - low) / BAND, deviationSize(sticks[column], middle));
      return deviationScore(reading, expected, amongPeers, sticks[column], alerting?.has(name) ?? false);
    });
  const here = times.findLastIndex((time) => time <= Date.parse(frame.time));
  const stride = Math.max(Math.ceil(times.length / fit), 1);
  const shown = indices(Math.max(here, 0) % stride, times.length, stride);
  const cell = width / Math.max(shown.length, fit / 2);
  const draw = (context: CanvasRenderingContext2D) => {
    const glyphs = shown.map((point, index) => {
      const own = scores(point);
      return { x: cell * (index + 0.5), y: 28, values: spokes.map((spoke) => furthest(spoke, own)) };
    });
    drawGlyphs(context, glyphs, 26, STYLE, colours);
    Object.assign(context, {
      font: "10px system-ui, sans-serif",
      textAlign: "center",
      strokeStyle: colours.accent,
      fillStyle: colours.muted,
    });
    for (const [index, point] of shown.entries()) {
      context.fillText(axisTime(times[point], end - start), glyphs[index].x, 68, cell - 6);
      if (point === here && Date.parse(frame.time) <= end) context.strokeRect(cell * index + 1, 1, cell - 2, 72);
    }
  };
  const pointAt = (event: MouseEvent) =>
    shown.at(Math.floor((event.clientX - (event.currentTarget as Element).getBoundingClientRect().left) / cell));
  const facts = (point: number) => {
    const own = scores(point);
    const columns = spokes
      .flatMap((spoke) => spoke.columns)
      .filter((column) => !Number.isNaN(own[column]) && series[column])
      .sort((a, b) => Math.abs(own[b]) - Math.abs(own[a]));
    const rows = columns.slice(0, MOST_FACTS).map((column) => {
      const [{ name, unit }, expected] = [frame.sensors[column], series[column]?.expected[point]];
      return [name, number(series[column]?.mean[point], unit), expected == null ? "" : `expected ${number(expected)}`];
    });
    if (rows.length < columns.length) rows.push([`and ${columns.length - rows.length} more, nearer to expected`]);
    return <Facts title={moment(times[point])} rows={rows.length ? rows : [["No readings"]]} />;
  };
  const onPointerMove = (event: MouseEvent) => {
    const point = pointAt(event);
    showTip(event, point !== undefined && facts(point));
  };
  const onClick = (event: MouseEvent) => {
    const point = pointAt(event);
    if (point !== undefined) setCursor(Math.max(times[point], start));
  };
  const label = "The glyph at each of several times";
  return (
    <>
      <Canvas height={75} onPointerLeave={hideTip} {...{ width, label, draw, onPointerMove, onClick }} />
      <p class="note">
        {stride > 1 && `${shown.length} of the period's ${times.length} ${trend.step ? "parts" : "steps"} are drawn. `}
        {trend.step > 0 && `A glyph is the mean of ${duration(trend.step)}.`}
      </p>
    </>
  );
}

export function GlyphStrip(props: Props) {
  const loaded = useTrend([props.node], [], range.value.start, range.value.end, 2 * glyphsFitting(props.width));
  return (
    <Await of={loaded} empty="No readings are stored for this period." isEmpty={({ series }) => !series.length}>
      {(trend) => <Strip {...props} trend={trend} />}
    </Await>
  );
}
