/** This module shows the dated lines that stand beside an incident's peak: its last change, and the present reading. */
import type { ComponentChildren } from "preact";
import { moment, number } from "../core/format";
import { differsFromPeak, peakOf } from "../core/incident";
import { latest } from "../core/live";
import type { Alert, Frame } from "../core/types";
import { readingOf } from "../fleet/sensors";

export function Dated({ label, time, children }: { label: string; time: string; children: ComponentChildren }) {
  return (
    <span class="dated">
      <span class="note">
        {label}, <time>{moment(time)}</time>:
      </span>{" "}
      {children}
    </span>
  );
}

export function LastChange({ alert }: { alert: Alert }) {
  if (!differsFromPeak(alert)) return null;
  return (
    <Dated label="Last change" time={alert.time}>
      {alert.summary}
    </Dated>
  );
}

/**
 * This shows what the sensor that leads an alert's peak reads in a frame. A check's alert gives its reading in words,
 * and a disruption is not about one step.
 */
export function LeadReading({ alert, frame }: { alert: Alert; frame?: Frame }) {
  const { entities, sensors } = peakOf(alert);
  const [node, sensor] = [entities[0], frame?.sensors.find((one) => one.name === sensors[0])];
  if (alert.kind === "disruption" || !frame?.names.includes(node) || !sensor || sensor.check) return null;
  const reading = readingOf(frame, node, sensor.name);
  return (
    <Dated label={frame.time === latest.value?.time ? "Latest step" : "This step"} time={frame.time}>
      {sensor.name} of {node} {Number.isNaN(reading) ? "has no reading" : `reads ${number(reading, sensor.unit)}`}.
    </Dated>
  );
}
