/** This view shows one sensor of every node at the time cursor as a heat map, laid out by rack and slot. */
import { extent, max, quantile } from "d3-array";
import { interpolateRgb, piecewise } from "d3-interpolate";
import { moment, natural, number } from "../core/format";
import { choice, href, param, set } from "../core/route";
import { frame, ranks } from "../core/step";
import { heat, palette } from "../core/theme";
import type { Frame, Sensor } from "../core/types";
import { Canvas, Sized } from "../ui/canvas";
import { Empty, Panel, Ramp, Select } from "../ui/controls";
import { trimmed } from "../ui/csv";
import { Export } from "../ui/export";
import { SIGNS } from "../ui/marks";
import { LETTER } from "../ui/ticks";
import { Facts, hideTip, showTip } from "../ui/tooltip";
import { floor } from "./places";
import { checksAmong, SensorSelect, sensorsOf } from "./sensors";

const SHOWN = { reading: "Reading", difference: "Reading less expected" };
const SEVERITIES = ["info", "warning", "critical"] as const;
const [NARROWEST, HEADING, LISTED] = [14, 20, 8];

interface Field {
  now: Frame;
  sensor: Sensor;
  reading: (row: number) => number;
  expected: (row: number) => number;
  /** This value is drawn for each row of the frame. */
  values: number[];
  colour: (value: number) => string;
}

/**
 * Return the ends of the colour scale. The outer hundredths are left out, so that one wild reading cannot stretch it.
 */
function domain(values: number[], centred: boolean): [number, number] {
  const inner = [0.01, 0.99].map((share) => quantile(values, share) ?? 0);
  const [low = 0, high = 0] = values.length > 100 && inner[0] < inner[1] ? inner : extent(values);
  const reach = Math.max(-low, high) || 1;
  return centred ? [-reach, reach] : [low, high];
}

function inkOn(colour: string): string {
  const [red, green, blue] = (colour.match(/\d+/g) ?? []).map(Number);
  return 0.3 * red + 0.59 * green + 0.11 * blue > 135 ? "#000" : "#fff";
}

function Grid({ field, width }: { field: Field; width: number }) {
  const [{ now, sensor, values, colour }, colours, alerting] = [field, palette.value, ranks.value];
  const { slots, racks } = floor(
    now,
    Math.min(Math.floor((width - 110) / 52), Math.max(8, Math.ceil(now.names.length / 4))),
  );
  const names = Math.min(10 + LETTER * (max(racks, ({ label }) => label.length) ?? 0), 110);
  // Where the slots do not fit across, the racks stand upright.
  const upright = (width - names) / slots.length < NARROWEST;
  const [left, top] = upright ? [30, names] : [names, HEADING];
  const [across, down] = upright ? [racks.length, slots.length] : [slots.length, racks.length];
  const wide = Math.min(Math.max(Math.floor((width - left) / across), NARROWEST), 90);
  const high = upright ? 22 : Math.min(Math.max(Math.floor((innerHeight - 420) / down), NARROWEST), 44);
  const draw = (context: CanvasRenderingContext2D) => {
    Object.assign(context, { font: "11px system-ui, sans-serif", textBaseline: "middle", fillStyle: colours.muted });
    context.textAlign = upright ? "right" : "center";
    const every = upright ? 1 : Math.ceil((4 + LETTER * (max(slots, (slot) => slot.length) ?? 0)) / wide);
    for (const [index, slot] of slots.entries()) {
      if (upright) context.fillText(slot, left - 5, top + high * (index + 0.5), left - 6);
      else if (index % every === 0) context.fillText(slot, left + wide * (index + 0.5), HEADING / 2);
    }
    context.save();
    context.rotate(upright ? -Math.PI / 2 : 0);
    context.textAlign = upright ? "left" : "right";
    for (const [index, { label }] of racks.entries()) {
      const [x, y] = upright ? [5 - top, left + wide * (index + 0.5)] : [left - 6, top + high * (index + 0.5)];
      context.fillText(label, x, y, names - 8);
    }
    context.restore();
    Object.assign(context, { font: "10px system-ui, sans-serif", textAlign: "center" });
    const longest = max(values, (value) => context.measureText(number(value)).width) ?? 0;
    for (const [rack, { rows }] of racks.entries()) {
      for (const [slot, row] of rows.entries()) {
        if (row === undefined) continue;
        const [x, y] = [left + wide * (upright ? rack : slot), top + high * (upright ? slot : rack)];
        const [missing, rank] = [Number.isNaN(values[row]), alerting.get(now.names[row])];
        const fill = missing ? colours.panel : colour(values[row]);
        context.fillStyle = fill;
        context.fillRect(x + 1, y + 1, wide - 2, high - 2);
        Object.assign(context, { strokeStyle: rank ? colours.ink : colours.line, lineWidth: rank ? 2 : 1 });
        if (missing || rank) context.strokeRect(x + 1, y + 1, wide - 2, high - 2);
        context.fillStyle = missing ? colours.muted : inkOn(fill);
        const sign = rank ? SIGNS[SEVERITIES[rank - 1]] : "";
        // A node that has no slot to be found by is labelled with its name.
        const named = `${sign} ${now.names[row]}`.trim();
        const first = !slots[slot] && context.measureText(named).width < wide - 4 ? named : sign;
        const lines = [first, (missing || longest < wide - 2) && number(values[row])]
          .filter(Boolean)
          .slice(high < 28 ? -1 : 0);
        for (const [line, text] of lines.entries())
          context.fillText(String(text), x + wide / 2, y + high / 2 + 12 * (line - (lines.length - 1) / 2));
      }
    }
  };
  const rowAt = ({ offsetX, offsetY }: MouseEvent) => {
    const [x, y] = [Math.floor((offsetX - left) / wide), Math.floor((offsetY - top) / high)];
    return upright ? racks[x]?.rows[y] : racks[y]?.rows[x];
  };
  const facts = (row: number) => (
    <Facts
      title={now.names[row]}
      rows={[
        [sensor.name, number(field.reading(row), sensor.unit)],
        ["expected", number(field.expected(row), sensor.unit)],
        ["alert", SEVERITIES[(alerting.get(now.names[row]) ?? 0) - 1] ?? "none"],
      ]}
    />
  );
  return (
    <Canvas
      width={left + wide * across}
      height={top + high * down}
      label={`${sensor.name} of each node, by rack and slot`}
      draw={draw}
      onPointerMove={(event) => {
        const row = rowAt(event);
        showTip(event, row !== undefined && facts(row));
      }}
      onPointerLeave={hideTip}
      onClick={(event) => {
        const row = rowAt(event);
        if (row !== undefined) set({ view: "node", node: now.names[row], sensor: sensor.name });
      }}
    />
  );
}

function Extremes({ title, rows, field: { now, sensor, values } }: { title: string; rows: number[]; field: Field }) {
  return (
    <Panel title={title}>
      <ul class="extremes">
        {rows.slice(0, LISTED).map((row) => (
          <li key={row}>
            <a href={href({ view: "node", node: now.names[row], sensor: sensor.name })}>{now.names[row]}</a>
            {number(values[row], sensor.unit)}
          </li>
        ))}
      </ul>
    </Panel>
  );
}

export function HeatMap() {
  const now = frame.value;
  if (!now?.sensors.length) return <Empty>There are no readings to draw yet.</Empty>;
  const names = [...new Set([...sensorsOf(now), ...checksAmong(now, [param("sensor")])])];
  const chosen = choice("sensor", [now.sensors.find(({ kind }) => kind === "ambient")?.name ?? names[0], ...names]);
  const column = now.sensors.findIndex(({ name }) => name === chosen);
  const [reading, expected] = [now.values, now.expected].map(
    (cells) => (row: number) => cells[row * now.sensors.length + column],
  );
  const centred = choice("heat", Object.keys(SHOWN)) === "difference";
  const values = now.names.map((_, row) => reading(row) - (centred ? expected(row) : 0));
  const [low, high] = domain(values.filter(Number.isFinite), centred);
  const { below, line, above } = palette.value;
  const ramp = centred ? piecewise(interpolateRgb, [below, line, above]) : heat.value;
  const colour = (value: number) => ramp(high > low ? Math.min(Math.max((value - low) / (high - low), 0), 1) : 0);
  const sensor = now.sensors[column];
  const field = { now, sensor, reading, expected, values, colour };
  const falling = [...values.keys()].filter((row) => !Number.isNaN(values[row])).sort((a, b) => values[b] - values[a]);
  const table = () => ({
    columns: ["time", "node", "rack", "slot", sensor.unit ? `${chosen} (${sensor.unit})` : chosen, "expected"],
    rows: [...now.names.keys()]
      .sort((a, b) => natural(now.names[a], now.names[b]))
      .map((row) => [
        now.time,
        now.names[row],
        now.labels.rack?.[row],
        now.labels.slot?.[row],
        trimmed(reading(row)),
        trimmed(expected(row)),
      ]),
  });
  const tools = (
    <>
      <SensorSelect names={names} chosen={chosen} />
      <Select name="heat" label="Show" options={SHOWN} />
      <Export name={`heat map of ${chosen}`} table={table} />
    </>
  );
  const lacking = centred ? "Nothing is expected of this sensor" : "No node has a reading of this sensor";
  return (
    <div class="stack">
      <Panel
        title="Heat map"
        note={`${chosen}${centred ? ", less what is expected," : ""} at ${moment(now.time)}`}
        tools={tools}
      >
        {falling.length ? (
          <div class="tools">
            <Ramp
              colour={ramp}
              low={`${values[falling[falling.length - 1]] < low ? "≤ " : ""}${number(low, sensor.unit)}`}
              high={`${values[falling[0]] > high ? "≥ " : ""}${number(high, sensor.unit)}`}
            />
            <span class="note">Outlined: under an alert. A dash: no reading.</span>
          </div>
        ) : (
          <p class="note">{lacking} at this time.</p>
        )}
        <Sized class="overflowing">{(width) => <Grid field={field} width={width} />}</Sized>
      </Panel>
      {falling.length > 0 && (
        <div class="grid halves">
          <Extremes title="Highest" rows={falling} field={field} />
          <Extremes title="Lowest" rows={falling.toReversed()} field={field} />
        </div>
      )}
    </div>
  );
}
