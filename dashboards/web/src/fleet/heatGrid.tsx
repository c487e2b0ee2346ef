/** This module draws the heat map's cells by rack and slot, with each rack's median and the alerts that cover them. */
import { max, median } from "d3-array";
import { number } from "../core/format";
import { set } from "../core/route";
import { alertsByNode } from "../core/step";
import { palette } from "../core/theme";
import type { Frame, Sensor } from "../core/types";
import { Canvas } from "../ui/canvas";
import { SIGNS } from "../ui/marks";
import { LETTER } from "../ui/ticks";
import { Facts, hideTip, showTip } from "../ui/tooltip";
import { floor } from "./places";

const [NARROWEST, HEADING, MEDIAN_WIDTH] = [14, 20, 52];

export interface Field {
  now: Frame;
  sensor: Sensor;
  reading: (row: number) => number;
  expected: (row: number) => number;
  /** This value is drawn for each row of the frame. */
  values: number[];
  colour: (value: number) => string;
}

function inkOn(colour: string): string {
  const [red, green, blue] = (colour.match(/\d+/g) ?? []).map(Number);
  return 0.3 * red + 0.59 * green + 0.11 * blue > 135 ? "#000" : "#fff";
}

export function HeatGrid({ field, width }: { field: Field; width: number }) {
  const [{ now, sensor, values, colour }, colours, alerting] = [field, palette.value, alertsByNode(field.now)];
  const { slots, racks } = floor(
    now,
    Math.min(Math.floor((width - 110 - MEDIAN_WIDTH) / 52), Math.max(8, Math.ceil(now.names.length / 4))),
  );
  const names = Math.min(10 + LETTER * (max(racks, ({ label }) => label.length) ?? 0), 110);
  // Where the slots do not fit across, the racks stand upright.
  const upright = (width - names - MEDIAN_WIDTH) / slots.length < NARROWEST;
  const [left, top] = upright ? [30, names] : [names, HEADING];
  const [across, down] = upright ? [racks.length, slots.length] : [slots.length, racks.length];
  const wide = Math.min(Math.max(Math.floor((width - left - (upright ? 0 : MEDIAN_WIDTH)) / across), NARROWEST), 90);
  const high = upright ? 22 : Math.min(Math.max(Math.floor((innerHeight - 420) / down), NARROWEST), 44);
  const [right, bottom] = [left + wide * across, top + high * down];
  const middle = (rack: number) => median(racks[rack].rows, (row) => values[row ?? -1]);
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
    context.textAlign = "right";
    for (const rack of racks.keys()) {
      const [x, y] = upright
        ? [-bottom - 5, left + wide * (rack + 0.5)]
        : [right + MEDIAN_WIDTH - 2, top + high * (rack + 0.5)];
      context.fillText(number(middle(rack)), x, y, MEDIAN_WIDTH - 8);
    }
    context.fillText("median", upright ? -bottom - 5 : right + MEDIAN_WIDTH - 2, upright ? left / 2 : HEADING / 2);
    context.restore();
    Object.assign(context, { font: "10px system-ui, sans-serif", textAlign: "center" });
    const longest = max(values, (value) => context.measureText(number(value)).width) ?? 0;
    for (const [rack, { rows }] of racks.entries()) {
      for (const [slot, row] of rows.entries()) {
        if (row === undefined) continue;
        const [x, y] = [left + wide * (upright ? rack : slot), top + high * (upright ? slot : rack)];
        const [missing, alert] = [Number.isNaN(values[row]), alerting.get(now.names[row])];
        const fill = missing ? colours.panel : colour(values[row]);
        context.fillStyle = fill;
        context.fillRect(x + 1, y + 1, wide - 2, high - 2);
        Object.assign(context, { strokeStyle: alert ? colours.ink : colours.line, lineWidth: alert ? 2 : 1 });
        context.setLineDash(alert && !alert.entities.includes(now.names[row]) ? [4, 3] : []);
        if (missing || alert) context.strokeRect(x + 1, y + 1, wide - 2, high - 2);
        context.fillStyle = missing ? colours.muted : inkOn(fill);
        const sign = alert ? SIGNS[alert.severity] : "";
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
  const facts = (row: number) => {
    const alert = alerting.get(now.names[row]);
    const isShared = alert && !alert.entities.includes(now.names[row]);
    return (
      <Facts
        title={now.names[row]}
        rows={[
          [sensor.name, number(field.reading(row), sensor.unit)],
          ["expected", number(field.expected(row), sensor.unit)],
          ["difference", number(field.reading(row) - field.expected(row), sensor.unit)],
          ["alert", isShared ? `${alert.severity}, on its rack or group` : (alert?.severity ?? "none")],
        ]}
      />
    );
  };
  return (
    <Canvas
      width={right + (upright ? 0 : MEDIAN_WIDTH)}
      height={bottom + (upright ? MEDIAN_WIDTH : 0)}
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
