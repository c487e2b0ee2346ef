/** This module lists a frame's sensors and readings, and has the controls that search, page and choose sensors. */

import { groups } from "d3-array";
import { count, natural } from "../core/format";
import { columnsByKind, hasSensor, sensorColumn } from "../core/frame";
import { useRemembered } from "../core/place";
import { param, set } from "../core/route";
import type { Frame } from "../core/types";
import { withUnit } from "../core/units";
import { family, MOST_SPOKES } from "../glyphs/spokes";
import { type Table, trimmed } from "../ui/csv";

const PAGE = 12;

/** Return the names of the sensors that views list, in the frame's order. */
export function measuredNames({ sensors }: Frame): string[] {
  return columnsByKind(sensors)
    .sort((a, b) => a - b)
    .map((column) => sensors[column].name);
}

/** Return those of the names that are sensors of checks. Views list such a sensor only when it is asked for. */
export function checksAmong(frame: Frame, names: (string | null)[]): string[] {
  return names.flatMap((name) => frame.sensors.find((one) => one.subsystem && one.name === name)?.name ?? []);
}

/** Return the sensors that any of these nodes has, sorted by kind, with those of one family together. */
export function sensorsOf(frame: Frame, nodes: string[] = []): string[] {
  const peers = [...new Set(nodes.map((node) => frame.labels.group?.[frame.names.indexOf(node)] ?? null))];
  const names = columnsByKind(frame.sensors)
    .filter((column) => !peers.length || peers.some((group) => hasSensor(frame, group, column)))
    .map((column) => frame.sensors[column].name);
  return groups(names, family).flatMap(([, own]) => own.sort(natural));
}

export function readingOf(frame: Frame, node: string, sensor: string): number {
  const [row, column] = [frame.names.indexOf(node), sensorColumn(frame, sensor)];
  return row < 0 || column < 0 ? Number.NaN : frame.values[row * frame.sensors.length + column];
}

export function readingsTable(frame: Frame, nodes: string[], sensors = sensorsOf(frame, nodes)): Table {
  const units = new Map(frame.sensors.map(({ name, unit }) => [name, unit]));
  return {
    columns: ["time", "node", ...sensors.map((name) => withUnit(name, units.get(name) ?? ""))],
    rows: nodes.map((node) => [frame.time, node, ...sensors.map((sensor) => trimmed(readingOf(frame, node, sensor)))]),
  };
}

/**
 * Return one page of the sensors that match the address's `find`, with the controls that search and show more. Those
 * that are only `findable` are shown for a search alone.
 */
export function useSensorPage(names: string[], findable: string[] = []) {
  const [most, setMost] = useRemembered("sensors shown", PAGE);
  const all = [...new Set([...names, ...findable])];
  const many = all.length > PAGE + PAGE / 3;
  const wanted = (many && param("find")) || "";
  const words = wanted.toLowerCase().split(/\s+/);
  const found = (wanted ? all : names).filter((name) => words.every((word) => name.toLowerCase().includes(word)));
  const shown = many ? found.slice(0, most) : names;
  const finder = many && (
    <div class="tools finder">
      <input
        type="search"
        aria-label="Find a sensor"
        placeholder="Find a sensor"
        value={wanted}
        onInput={(event) => set({ find: event.currentTarget.value })}
      />
      <span class="note">
        {shown.length} of {count(all.length, "sensors")}
      </span>
    </div>
  );
  const more = found.length > shown.length && (
    <button type="button" class="finder" onClick={() => setMost(most + 2 * PAGE)}>
      More sensors
    </button>
  );
  return { shown, finder, more };
}

/** Let the visitor choose the address's `sensor`. A long list is grouped by family. */
export function SensorSelect({ names, chosen, all }: { names: string[]; chosen?: string; all?: string }) {
  const options = (own: string[]) => own.map((name) => <option key={name}>{name}</option>);
  return (
    <label class="control">
      Sensor
      <select aria-label="Sensor" value={chosen ?? ""} onChange={(event) => set({ sensor: event.currentTarget.value })}>
        {all && <option value="">{all}</option>}
        {names.length <= MOST_SPOKES
          ? options(names)
          : groups(names, family).map(([label, own]) => (
              <optgroup key={label} label={label}>
                {options(own)}
              </optgroup>
            ))}
      </select>
    </label>
  );
}
