/** This view shows one sensor of every node at the time cursor as a heat map, laid out by rack and slot. */

import { extent, greatest, median, quantile, rollup, rollups, sum } from "d3-array";
import { interpolateRgb, piecewise } from "d3-interpolate";
import { count, moment, natural, number } from "../core/format";
import { hasSensor, sensorColumn } from "../core/frame";
import { choice, href, param } from "../core/route";
import { alertsByNode, frame } from "../core/step";
import { heat, palette } from "../core/theme";
import type { Frame } from "../core/types";
import { withUnit } from "../core/units";
import { readings } from "../glyphs/values";
import { Sized } from "../ui/canvas";
import { Empty, Panel, Ramp, Select, useShown } from "../ui/controls";
import { type Table, trimmed } from "../ui/csv";
import { atStep, Export } from "../ui/export";
import { type Field, HeatGrid } from "./heatGrid";
import { checksAmong, SensorSelect, sensorsOf } from "./sensors";

const SHOWN = { reading: "Reading", difference: "Reading less expected" };
const LISTED = 8;
const NEARLY_ALL = 0.9;

/**
 * Return the ends of the colour scale. The outer hundredths are left out, so that one wild reading cannot stretch it.
 */
function domain(values: number[], centred: boolean): [number, number] {
  const inner = [0.01, 0.99].map((share) => quantile(values, share) ?? 0);
  const [low = 0, high = 0] = values.length > 100 && inner[0] < inner[1] ? inner : extent(values);
  const reach = Math.max(-low, high) || 1;
  return centred ? [-reach, reach] : [low, high];
}

/**
 * Return the sensor to show by default: the air's temperature if nearly all nodes have one, and otherwise the sensor that
 * most have. What a node's group has is counted, so that the choice does not change with a step's gaps.
 */
function commonSensor(now: Frame, names: string[]): string {
  const sizes = rollups(
    now.labels.group,
    (own) => own.length,
    (group) => group,
  );
  const merit = (name: string) => {
    const column = sensorColumn(now, name);
    const having = sum(sizes, ([group, size]) => (hasSensor(now, group, column) ? size : 0));
    const isRead = 2 * readings(now, column).length > having;
    const isCommonAir = now.sensors[column].kind === "ambient" && having >= NEARLY_ALL * now.names.length;
    return having + now.names.length * (isRead ? 1 + Number(isCommonAir) : 0);
  };
  return greatest(names, merit) ?? names[0];
}

/** Return every node's figures. The rack's median is of what is drawn. */
function heatTable({ now, sensor, reading, expected, values }: Field): Table {
  const [{ rack, slot }, alerting] = [now.labels, alertsByNode(now)];
  const medians = rollup(
    now.names.keys(),
    (rows) => median(rows, (row) => values[row]),
    (row) => rack?.[row],
  );
  return {
    columns: [
      "time",
      "node",
      "rack",
      "slot",
      withUnit(sensor.name, sensor.unit),
      "expected",
      withUnit("difference", sensor.unit),
      withUnit("rack's median", sensor.unit),
      "alert",
    ],
    rows: [...now.names.keys()]
      .sort((a, b) => natural(now.names[a], now.names[b]))
      .map((row) => [
        now.time,
        now.names[row],
        rack?.[row],
        slot?.[row],
        trimmed(reading(row)),
        trimmed(expected(row)),
        trimmed(trimmed(reading(row)) - trimmed(expected(row))),
        rack?.[row] ? trimmed(medians.get(rack[row]) ?? Number.NaN) : null,
        alerting.get(now.names[row])?.severity,
      ]),
  };
}

function Extremes({ title, rows, field: { now, sensor, values } }: { title: string; rows: number[]; field: Field }) {
  const [shown, more] = useShown(title, rows, LISTED);
  return (
    <Panel title={title} note={more ? `${LISTED} of ${count(rows.length, "nodes")}` : ""} tools={more}>
      <ul class="extremes">
        {shown.map((row) => (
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
  const chosen = choice("sensor", [commonSensor(now, names), ...names]);
  const column = sensorColumn(now, chosen);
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
  const scope = { ...atStep(now), sensor: chosen, unit: sensor.unit, shown: centred ? "difference" : "reading" };
  const tools = (
    <>
      <SensorSelect names={names} chosen={chosen} />
      <Select name="heat" label="Show" options={SHOWN} />
      <Export name={`heat map of ${chosen}`} scope={scope} table={() => heatTable(field)} />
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
            <span class="note">
              Outlined: under an alert, with a broken line if that is its rack's or group's.{" "}
              {falling.length < values.length &&
                `A dash: ${centred ? "no reading or expectation" : "no reading"}, on ${values.length - falling.length} of ${count(values.length, "nodes")}.`}
            </span>
          </div>
        ) : (
          <p class="note">{lacking} at this time.</p>
        )}
        <Sized class="overflowing">{(width) => <HeatGrid field={field} width={width} />}</Sized>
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
