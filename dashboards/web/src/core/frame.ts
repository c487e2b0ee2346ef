/** This module decodes a frame, which holds one step's readings, and says which of its sensors views list. */
import type { BinaryFrameHead } from "./api.generated";
import type { Frame, Sensor } from "./types";

const KIND_ORDER = ["temperature", "ambient", "fan", "load", "other"];

/** Return the column of the sensor with this name, or -1. */
export function sensorColumn({ sensors }: Frame, name: string | null): number {
  return sensors.findIndex((sensor) => sensor.name === name);
}

/** Return the columns that views list. Sensors that pass or fail a check are left out, unless there are no others. */
export function columnsByKind(sensors: Sensor[]): number[] {
  const measured = [...sensors.keys()].filter((column) => !sensors[column].subsystem);
  return (measured.length ? measured : [...sensors.keys()]).sort(
    (a, b) => KIND_ORDER.indexOf(sensors[a].kind) - KIND_ORDER.indexOf(sensors[b].kind),
  );
}

/**
 * Return whether a group's hardware has a sensor. If no group has read the sensor in this step, all count as having it.
 */
export function hasSensor(frame: Frame, group: string | null, column: number): boolean {
  const name = frame.sensors[column].name;
  const own = frame.quantiles[group ?? ""];
  return !own || name in own || !Object.values(frame.quantiles).some((bands) => name in bands);
}

export function decodeFrame(buffer: ArrayBuffer): Frame {
  const size = new DataView(buffer).getUint32(0, true);
  const head: BinaryFrameHead = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, size)));
  const cells = head.names.length * head.sensors.length;
  const array = (name: BinaryFrameHead["arrays"][number]) =>
    new Float32Array(buffer, 4 + size + 4 * cells * head.arrays.indexOf(name), cells);
  return { ...head, values: array("values"), z: array("z"), expected: array("expected") };
}
