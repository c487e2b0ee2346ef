/**
 * This module has the line chart that every view uses, with its tooltip, its legend, its export and its drag to zoom.
 */
import { bisectCenter } from "d3-array";
import { useLayoutEffect, useRef } from "preact/hooks";
import uPlot from "uplot";
import { iso, moment, number, zone } from "../core/format";
import { setRange } from "../core/range";
import { faded, theme } from "../core/theme";
import { Sized } from "./canvas";
import type { Table } from "./csv";
import { Export } from "./export";
import { columns, type Drawing, options } from "./plot";
import { Facts, hideTip, showTip } from "./tooltip";

interface Props extends Drawing {
  title: string;
  unit?: string;
  /** This is the value at the time cursor. */
  reading?: number;
  note?: string;
  /** The subject goes into the names of exported files. */
  subject?: string;
  /** This flag adds a legend below the chart. */
  keyed?: boolean;
  /** This handler is called for a click of the mouse. A tap only shows the values. */
  onPick?: (x: number) => void;
  height?: number;
}

/** A move of fewer pixels than this is a click or a tap, and not a drag. */
const DRAG = 12;
/** At least this many milliseconds pass between two paintings. */
const REST = 250;
const MOST_FACTS = 18;

function facts({ xs, lines, bands = [], marks = [], label, unit }: Props, index: number) {
  const rows = [
    ...lines.map((one) => [one.name, number(one.values[index], unit)]),
    ...bands.map((band) => [band.name, `${number(band.low[index])} to ${number(band.high[index], unit)}`]),
    ...marks
      .filter(({ x }) => x >= xs[index] && x < (xs[index + 1] ?? Infinity))
      .map((mark) => [mark.name, number(mark.y, unit)]),
  ];
  return (
    <Facts
      title={(label ?? moment)(xs[index])}
      rows={rows.slice(0, MOST_FACTS)}
      colours={lines.length > 1 ? lines.map((one) => one.colour) : []}
    />
  );
}

function table({ xs, lines, bands = [], label, unit }: Props): Table {
  const all = [
    ...lines,
    ...bands.flatMap(({ name, low, high }) => [
      { name: `${name}, low`, values: low },
      { name: `${name}, high`, values: high },
    ]),
  ];
  return {
    columns: [label ? "at" : "time", ...all.map(({ name }) => (unit ? `${name} (${unit})` : name))],
    rows: xs.map((x, index) => [(label ?? iso)(x), ...all.map(({ values }) => values[index])]),
  };
}

function Legend({ lines, bands = [], limits = [], marks = [] }: Drawing) {
  return (
    <ul class="key">
      {lines.map(({ name, colour, dashed }) => (
        <li key={name}>
          <span class={dashed ? "stroke dashed" : "stroke"} style={{ color: colour }} />
          {name}
        </li>
      ))}
      {bands.map(({ name, colour = "var(--muted)" }) => (
        <li key={name}>
          <span class="area" style={{ background: faded(colour, 25) }} />
          {name}
        </li>
      ))}
      {limits.map(({ name, value, severity }) => (
        <li key={name}>
          <span class="stroke limit" style={{ color: `var(--${severity})` }} />
          {name} {number(value)}
        </li>
      ))}
      {marks.length > 0 && <li>◇ what the alert expected</li>}
    </ul>
  );
}

function Plot({ width, ...props }: Props & { width: number }) {
  const { title, xs, lines, bands, label, onPick, height = 130 } = props;
  const [box, plot, pressed] = [useRef<HTMLDivElement>(null), useRef<uPlot>(null), useRef<number>(null)];
  const now = useRef(props);
  now.current = props;
  const shape = JSON.stringify([
    lines.map((one) => [one.colour, one.dashed, one.strong]),
    bands?.map((one) => one.colour),
  ]);
  useLayoutEffect(() => {
    const made = new uPlot(
      options(() => now.current, width, height),
      columns(props),
      box.current as HTMLElement,
    );
    plot.current = made;
    return () => made.destroy();
  }, [shape, width, height, theme.value, zone.value, label?.(xs.at(-1) ?? 0).length]);
  // A fast stream moves the period with every frame, and a page has many charts.
  const painted = useRef(0);
  useLayoutEffect(() => {
    const paint = () => {
      painted.current = performance.now();
      plot.current?.setData(columns(props));
    };
    const timer = setTimeout(paint, painted.current + REST - performance.now());
    return () => clearTimeout(timer);
  });

  const at = (event: PointerEvent) => {
    const { left, width } = (plot.current as uPlot).over.getBoundingClientRect();
    return Math.min(Math.max(event.clientX - left, 0), width);
  };
  const select = (from: number, to: number) =>
    plot.current?.setSelect({ left: Math.min(from, to), width: Math.abs(to - from), top: 0, height: height - 38 });
  const release = () => {
    pressed.current = null;
    select(0, 0);
  };
  const nearest = (event: PointerEvent) => bisectCenter(xs, (plot.current as uPlot).posToVal(at(event), "x"));
  const tell = (event: PointerEvent) => xs.length && showTip(event, facts(props, nearest(event)));
  const onPointerDown = (event: PointerEvent) => {
    if (event.button) return;
    pressed.current = at(event);
    box.current?.setPointerCapture(event.pointerId);
  };
  const onPointerMove = (event: PointerEvent) => {
    if (pressed.current !== null && !label) select(pressed.current, at(event));
    tell(event);
  };
  const onPointerUp = (event: PointerEvent) => {
    const [from, to, drawn] = [pressed.current, at(event), plot.current as uPlot];
    release();
    if (from === null) return;
    if (Math.abs(to - from) >= DRAG && !label) {
      hideTip();
      setRange(drawn.posToVal(Math.min(from, to), "x"), drawn.posToVal(Math.max(from, to), "x"));
    } else if (xs.length && event.pointerType !== "touch") onPick?.(xs[nearest(event)]);
  };
  return (
    <div
      ref={box}
      class="plot"
      style={{ height: `${height}px` }}
      role="img"
      aria-label={title}
      onPointerDown={onPointerDown}
      onPointerMove={onPointerMove}
      onPointerUp={onPointerUp}
      onPointerCancel={release}
      onPointerLeave={hideTip}
    />
  );
}

/**
 * Draw lines over bands, with the first line on top. A missing value is a gap. A drag along a time axis sets the
 * period.
 */
export function Chart(props: Props) {
  const { title, unit, reading, note, subject, keyed, label, span, xs } = props;
  const ends = span ? [span.start, span.end] : xs.length ? [xs[0], xs[xs.length - 1]] : [];
  return (
    <figure class="chart">
      <figcaption>
        <span>
          {title.split(/(?<=_)/).map((part) => [part, <wbr key={part} />])}
          {reading !== undefined && `: ${number(reading)}`}{" "}
          <span class="note">{[unit, note].filter(Boolean).join(" · ")}</span>
        </span>
        <Export name={subject ? `${title} of ${subject}` : title} table={() => table(props)} />
      </figcaption>
      <Sized>{(width) => <Plot {...props} width={width} />}</Sized>
      <p class="note printed">
        {[subject, !label && ends.length > 0 && ends.map(moment).join(" to ")].filter(Boolean).join(", ")}
      </p>
      {keyed && <Legend {...props} />}
    </figure>
  );
}
