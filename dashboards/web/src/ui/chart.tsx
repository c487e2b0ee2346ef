/**
 * This module has the line chart that every view uses, with its export and its drag to zoom.
 */
import { bisectCenter } from "d3-array";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import uPlot from "uplot";
import { iso, number, zone } from "../core/format";
import { setRange } from "../core/range";
import { faded, theme } from "../core/theme";
import { withUnit } from "../core/units";
import { Sized } from "./canvas";
import { ChartFacts, ChartKey } from "./chartKey";
import type { Table } from "./csv";
import { Export, overPeriod, type Scope } from "./export";
import { columns, type Drawing, type Line, options, patternOf } from "./plot";
import { hideTip, hintAtSecondTap, showTip } from "./tooltip";

interface Props extends Drawing {
  title: string;
  unit?: string;
  /** This is the value at the time cursor. */
  reading?: number;
  note?: string;
  /** The subject goes into the names of exported files. */
  subject?: string;
  /** An export states these facts, and also the period if x is a time. */
  scope?: Scope;
  /** This is the name of the CSV's first column, if x is not a time. */
  xName?: string;
  /** This flag adds a key below the chart. Without it, a chart with bands has a key only in its exported picture. */
  keyed?: boolean;
  /** This handler is called for a click. A first tap only shows the values. */
  onPick?: (x: number) => void;
  height?: number;
}

/** A move of fewer pixels than this is a click or a tap, and not a drag. */
const DRAG = 12;
/** At least this many milliseconds pass between two paintings. */
const REST = 250;

function table({ xs, lines, bands = [], label, unit = "", xName = "at" }: Props): Table {
  const all = [
    ...lines,
    ...bands.flatMap(({ name, low, high }) => [
      { name: `${name}, low`, values: low },
      { name: `${name}, high`, values: high },
    ]),
  ];
  return {
    columns: [label ? xName : "time", ...all.map(({ name }) => withUnit(name, unit))],
    rows: xs.map((x, index) => [(label ?? iso)(x), ...all.map(({ values }) => values[index])]),
  };
}

/** Return the lines with the one of this name on top, and with the others faded. */
function broughtForward(lines: Line[], name: string | undefined): Line[] {
  const own = lines.find((line) => line.name === name);
  if (!own) return lines;
  const others = lines.filter((line) => line !== own);
  return [
    { ...own, strong: true },
    ...others.map((line) => ({ ...line, strong: false, colour: faded(line.colour ?? "var(--accent)", 20) })),
  ];
}

function Plot({ width, ...props }: Props & { width: number }) {
  const { title, xs, lines, bands, label, span, onPick, height = 130 } = props;
  const [box, plot, pressed] = [useRef<HTMLDivElement>(null), useRef<uPlot>(null), useRef<number>(null)];
  const [now, dragged] = [useRef(props), useRef(false)];
  now.current = props;
  const shape = JSON.stringify([
    lines.map((one) => [one.colour, patternOf(one), one.strong]),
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

  const at = (event: MouseEvent) => {
    const { left, width } = (plot.current as uPlot).over.getBoundingClientRect();
    return Math.min(Math.max(event.clientX - left, 0), width);
  };
  const select = (from: number, to: number) =>
    plot.current?.setSelect({ left: Math.min(from, to), width: Math.abs(to - from), top: 0, height: height - 38 });
  const release = () => {
    pressed.current = null;
    select(0, 0);
  };
  const nearest = (event: MouseEvent) => bisectCenter(xs, (plot.current as uPlot).posToVal(at(event), "x"));
  const tell = (event: PointerEvent) => {
    const drawn = plot.current as uPlot;
    const y = drawn.posToVal(event.clientY - drawn.over.getBoundingClientRect().top, "y");
    if (xs.length) showTip(event, <ChartFacts {...props} index={nearest(event)} y={y} />);
  };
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
    dragged.current = from !== null && Math.abs(to - from) >= DRAG && !label;
    if (from !== null && dragged.current) {
      hideTip();
      setRange(drawn.posToVal(Math.min(from, to), "x"), drawn.posToVal(Math.max(from, to), "x"));
    } else if (onPick && event.pointerType === "touch") hintAtSecondTap();
  };
  const onClick = (event: MouseEvent) => {
    // The first point may stand for a stretch of time that begins before the period.
    if (xs.length && !dragged.current) onPick?.(Math.max(xs[nearest(event)], span?.start ?? -Infinity));
  };
  return (
    // biome-ignore lint/a11y/useKeyWithClickEvents: The time bar moves the cursor by keyboard.
    <div
      ref={box}
      class="plot"
      style={{ height: `${height}px` }}
      role="img"
      aria-label={title}
      onPointerDown={onPointerDown}
      onPointerMove={onPointerMove}
      onPointerUp={onPointerUp}
      onClick={onClick}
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
  const { title, unit, reading, note, subject, scope, keyed, label, span, xs, lines } = props;
  const [forward, setForward] = useState<string>();
  const period = span ?? (xs.length ? { start: xs[0], end: xs[xs.length - 1] } : undefined);
  return (
    <figure class="chart">
      <figcaption>
        <span>
          {title.split(/(?<=_)/).map((part) => [part, <wbr key={part} />])}
          {reading !== undefined && `: ${number(reading)}`}{" "}
          <span class="note">{[unit, note].filter(Boolean).join(" · ")}</span>
        </span>
        <Export
          name={subject ? `${title} of ${subject}` : title}
          scope={{ ...scope, ...(!label && period && overPeriod(period)) }}
          table={() => table(props)}
        />
      </figcaption>
      <Sized>{(width) => <Plot {...props} lines={broughtForward(lines, forward)} width={width} />}</Sized>
      {(keyed || props.bands) && (
        <div class={keyed ? undefined : "only-exported"}>
          <ChartKey {...props} forward={forward} onForward={setForward} />
        </div>
      )}
    </figure>
  );
}
