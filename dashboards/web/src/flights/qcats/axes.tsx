/** This module draws the records' attributes as parallel coordinates, with the controls for each one's role in a QCAT. */
import { max } from "d3-array";
import { useLayoutEffect, useState } from "preact/hooks";
import type { CategoryDistribution, NumberDistribution } from "../../core/api.generated";
import { count, date, number, words } from "../../core/format";
import { Sized } from "../../ui/canvas";
import { LETTER } from "../../ui/ticks";
import { Facts, tip } from "../../ui/tooltip";
import type { Row } from "../data";
import { type Bins, isValidWidth, type Role, roleOf, type Spec, withRole } from "./spec";

export type Distribution = CategoryDistribution | NumberDistribution;
type Editor = { spec: Spec; onChange: (spec: Spec) => void };

const ROLES: Record<Role, string> = { ignored: "ignored", given: "condition", vary: "variant" };
const [HEIGHT, MARGIN, LEAST_STEP] = [210, 16, 92];
/** A histogram of this many bars may count values beyond its ends in its outer bars. */
const MOST_BARS = 24;

/** Return the bins that an attribute gets when it is first given a role. */
function defaultBins(axis: Distribution): Bins {
  if (axis.kind === "category") return "category";
  const width = axis.high - axis.low;
  return width >= 2 ? Math.max(1, Number((width / 12).toPrecision(1))) : Math.max(width / 10, 1e-6);
}

/** Return an axis's bars from the bottom up. The values of a category that have no bar of their own share the last. */
function barsOf(axis: Distribution): { name: string; records: number }[] {
  if (axis.kind === "category") {
    const own = axis.values.map((name, index) => ({ name, records: axis.counts[index] }));
    return axis.others ? [...own, { name: count(axis.distinct - own.length, "others"), records: axis.others }] : own;
  }
  const width = (axis.high - axis.low) / axis.counts.length;
  const edge = (index: number) => {
    const value = axis.low + width * index;
    return axis.name === "day" ? date(Math.ceil(value)) : number(value);
  };
  const name = (index: number) => {
    const isOuter = index === 0 || index === axis.counts.length - 1;
    if (width === 1 && !(isOuter && axis.counts.length === MOST_BARS)) return edge(index);
    if (index === 0) return `under ${edge(1)}`;
    return index === axis.counts.length - 1 ? `from ${edge(index)}` : `${edge(index)} to ${edge(index + 1)}`;
  };
  return axis.counts.map((records, index) => ({ name: name(index), records }));
}

/** Return the height of a value on its axis, or undefined if the value is missing. */
function heightOf(axis: Distribution, value: unknown): number | undefined {
  if (value == null || value === "") return undefined;
  const at = (share: number) => MARGIN + (HEIGHT - 2 * MARGIN) * (1 - Math.min(Math.max(share, 0), 1));
  if (axis.kind === "number") return at((Number(value) - axis.low) / (axis.high - axis.low));
  const [index, own] = [axis.values.indexOf(String(value)), axis.values.length];
  return at(((index === -1 ? own : index) + 0.5) / (axis.others ? own + 1 : own));
}

function Histogram({ axis, width, noun }: { axis: Distribution; width: number; noun: string }) {
  const bars = barsOf(axis);
  const [tall, peak] = [(HEIGHT - 2 * MARGIN) / bars.length, max(axis.counts) || 1];
  const top = (index: number) => HEIGHT - MARGIN - tall * (index + 1);
  const length = (records: number) => width * Math.min((0.55 * records) / peak, 0.8);
  const shapes = bars.map(({ records }, index) => `M0 ${top(index) + 1}h${length(records)}v${tall - 1}H0`);
  const fitted = (text = "") => (text.length > width / LETTER ? `${text.slice(0, width / LETTER - 2)}…` : text);
  return (
    <>
      <path class="histogram" d={`M0 ${MARGIN}V${HEIGHT - MARGIN}${shapes.join("")}`} />
      <text y={10}>{fitted(bars.at(-1)?.name)}</text>
      <text y={HEIGHT - 2}>{fitted(bars[0]?.name)}</text>
      {bars.map(({ name, records }, index) => (
        <rect
          key={index}
          y={top(index)}
          width={width - 8}
          height={tall}
          fill="transparent"
          {...tip(() => <Facts title={`${words(axis.name)}: ${name}`} rows={[[noun, number(records)]]} />)}
        />
      ))}
    </>
  );
}

function RoleControls({ axis, spec, onChange }: Editor & { axis: Distribution }) {
  const { name } = axis;
  const role = roleOf(spec, name);
  const bins = role === "ignored" ? defaultBins(axis) : spec[role][name];
  // The box has its own text, or a redraw would undo what is being typed.
  const [typed, setTyped] = useState(String(bins));
  useLayoutEffect(() => setTyped(String(bins)), [String(bins), role]);
  return (
    <div class={role}>
      <b>{words(name)}</b>
      <select
        aria-label={`Role of ${name}`}
        value={role}
        onChange={(event) => onChange(withRole(spec, name, event.currentTarget.value as Role, bins))}
      >
        {Object.entries(ROLES).map(([key, text]) => (
          <option key={key} value={key}>
            {text}
          </option>
        ))}
      </select>
      {typeof bins === "number" && role !== "ignored" && (
        <label class="note">
          bin width{" "}
          <input
            type="number"
            min={0}
            step="any"
            aria-label={`Bin width of ${name}`}
            aria-invalid={!isValidWidth(bins)}
            value={typed}
            onInput={(event) => setTyped(event.currentTarget.value)}
            onChange={(event) => onChange(withRole(spec, name, role, Number(event.currentTarget.value)))}
          />
        </label>
      )}
      {Array.isArray(bins) && <span class="note">edges {bins.join(", ")}</span>}
    </div>
  );
}

/** Draw a histogram for each attribute, and a line through them for each record of the sample. */
export function Axes({
  axes,
  sample,
  noun,
  ...editor
}: Editor & { axes: Distribution[]; sample: Row[]; noun: string }) {
  const drawn = (room: number) => {
    const step = Math.max(room / axes.length, LEAST_STEP);
    const strand = (row: Row) =>
      axes
        .map((axis) => heightOf(axis, row[axis.name]))
        .map((y, index, ys) => (y === undefined ? "" : `${ys[index - 1] ? "L" : "M"}${step * index + 8} ${y}`))
        .join("");
    return (
      <div style={{ width: `${step * axes.length}px` }}>
        <svg width={step * axes.length} height={HEIGHT} role="img" aria-label="Parallel coordinates">
          <path class="strands" d={sample.map(strand).join("")} />
          {axes.map((axis, index) => (
            <g key={axis.name} transform={`translate(${step * index + 8},0)`} class={roleOf(editor.spec, axis.name)}>
              <Histogram axis={axis} width={step} noun={noun} />
            </g>
          ))}
        </svg>
        <div class="roles" style={{ gridTemplateColumns: `repeat(${axes.length}, ${step}px)` }}>
          {axes.map((axis) => (
            <RoleControls key={axis.name} axis={axis} {...editor} />
          ))}
        </div>
      </div>
    );
  };
  return <Sized class="overflowing">{drawn}</Sized>;
}
