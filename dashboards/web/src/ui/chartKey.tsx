/** This module says what a chart's lines and bands are: in its key, and with their values in its tooltip. */
import { moment, number } from "../core/format";
import { faded } from "../core/theme";
import { type Drawing, type Line, patternOf } from "./plot";
import { Facts } from "./tooltip";

/** A tooltip lists at most this many named lines, and this many lines of the background. */
const [MOST_NAMED, MOST_BACKGROUND] = [20, 5];
/** In a key of at least this many lines, each is a button that brings its line forward. */
const MANY_LINES = 5;

/** List the values at one x. Of too many lines, those nearest to the pointer's `y` are listed, so that each can be read. */
export function ChartFacts(props: Drawing & { unit?: string; index: number; y: number }) {
  const { xs, lines, bands = [], marks = [], label, unit, index, y } = props;
  const distance = ({ values }: Line) => Math.abs((values[index] ?? Number.MAX_VALUE) - y);
  const nearest = (own: Line[], most: number) =>
    own.length > most ? own.toSorted((a, b) => distance(a) - distance(b)).slice(0, most) : own;
  const [named, background] = [lines.filter((one) => !one.background), lines.filter((one) => one.background)];
  const listed = [...nearest(named, MOST_NAMED), ...nearest(background, MOST_BACKGROUND)];
  const rows = [
    ...listed.map((one) => [one.name, number(one.values[index], unit)]),
    ...(listed.length < lines.length ? [[`and ${number(lines.length - listed.length)} more, further away`]] : []),
    ...bands.map((band) => [band.name, `${number(band.low[index])} to ${number(band.high[index], unit)}`]),
    ...marks
      .filter(({ x }) => x >= xs[index] && x < (xs[index + 1] ?? Infinity))
      .map((mark) => [mark.name, number(mark.y, unit)]),
  ];
  const colours = lines.length > 1 ? listed.map((one) => one.colour) : [];
  return <Facts title={(label ?? moment)(xs[index])} rows={rows} colours={colours} />;
}

function Sample({ line }: { line: Line }) {
  return (
    <svg class="sample" width={26} height={6} aria-hidden="true">
      <path
        d="M0 3h26"
        style={{
          stroke: line.colour ?? "var(--accent)",
          strokeWidth: line.strong ? 3 : 2,
          strokeDasharray: patternOf(line)?.join(" "),
        }}
      />
    </svg>
  );
}

interface KeyProps extends Drawing {
  /** The line of this name stands before the others. */
  forward?: string;
  onForward: (name: string | undefined) => void;
}

export function ChartKey({ lines, bands = [], limits = [], marks = [], shade = [], forward, onForward }: KeyProps) {
  const [named, background] = [lines.filter((one) => !one.background), lines.filter((one) => one.background)];
  const entry = (line: Line) => (
    <>
      <Sample line={line} />
      {line.note ? `${line.name} (${line.note})` : line.name}
    </>
  );
  return (
    <ul class="key">
      {named.map((line) => (
        <li key={line.name}>
          {named.length < MANY_LINES && line.name !== forward ? (
            entry(line)
          ) : (
            <button
              type="button"
              aria-pressed={line.name === forward}
              title="Bring this line forward"
              onClick={() => onForward(line.name === forward ? undefined : line.name)}
            >
              {entry(line)}
            </button>
          )}
        </li>
      ))}
      {background.length > 0 && (
        <li>
          <Sample line={background[0]} />
          {named.length ? `the other ${number(background.length)}` : `each of the ${number(background.length)}`}
        </li>
      )}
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
      {[...new Set(shade.map(({ severity }) => severity))].map((severity) => (
        <li key={severity} class="only-exported">
          <span class="area" style={{ background: faded(`var(--${severity})`, 25) }} />
          {severity} incident
        </li>
      ))}
      {marks.length > 0 && <li>◇ what the alert expected</li>}
    </ul>
  );
}
