/** This module decides which scatterplot of a peer group is shown, and has the controls that choose another. */

import { greatest } from "d3-array";
import { hasSensor, sensorColumn } from "../core/frame";
import { param, set } from "../core/route";
import type { Frame } from "../core/types";
import { Select } from "../ui/controls";
import { rowsOf } from "./groups";
import { sensorsOf } from "./sensors";

/** In a plot of fewer bins the longest edge is the upper quartile, so the score is 0 whatever the points. */
export const FEWEST_BINS = 6;

export const WHY_SCORES_DIFFER =
  "The two views' outlying scores differ, as their papers' methods do. Outliagnostics bins this step's points around " +
  "leaders, and counts every edge over the fence. Scagnostics bins them in hexagons, and counts the edges of the " +
  "points that it peels off, round after round. Its pairs are measured in turn, so a figure may be from an earlier step, or from a minute's means.";

/** Return the sensors that the address names for the plot, if the frame has them. */
export function askedPlot(frame: Frame): string[] | undefined {
  try {
    const names: string[] = JSON.parse(param("plot") ?? "");
    return names.length && names.every((name) => sensorColumn(frame, name) >= 0) ? names : undefined;
  } catch {
    return undefined;
  }
}

function scoredPlots(frame: Frame, group: string): string[][] {
  return frame.plots.filter((plot) => (plot.group ?? "all") === group).map((plot) => plot.sensors);
}

function sensorsIn(frame: Frame, group: string): string[] {
  return sensorsOf(frame).filter((name) => hasSensor(frame, group, sensorColumn(frame, name)));
}

/**
 * Return the plot that the address names, if the group has its sensors. Otherwise return one of the group's own: by
 * preference one whose every axis varies, that has the chosen node, and that shares a sensor with the one asked for.
 */
export function plotOf(frame: Frame, group: string): string[] | undefined {
  const asked = askedPlot(frame);
  if (asked?.every((name) => hasSensor(frame, group, sensorColumn(frame, name)))) return asked;
  const [rows, node] = [rowsOf(frame, group), frame.names.indexOf(param("node") ?? "")];
  const reading = (row: number, column: number) => frame.values[row * frame.sensors.length + column];
  const merit = (names: string[]) => {
    const columns = names.map((name) => sensorColumn(frame, name));
    const points = rows.filter((row) => columns.every((column) => !Number.isNaN(reading(row, column))));
    const varies = columns.every((column) => points.some((row) => reading(row, column) !== reading(points[0], column)));
    const wishes = [points.length > 0, varies, points.includes(node), names.some((name) => asked?.includes(name))];
    return wishes.reduce((sum, isMet) => 2 * sum + Number(isMet), 0);
  };
  const scored = scoredPlots(frame, group);
  if (scored.length) return greatest(scored, merit);
  const pair = sensorsIn(frame, group)
    .sort((a, b) => merit([b]) - merit([a]))
    .slice(0, 2);
  return pair.length ? pair : undefined;
}

function plotName(sensors: string[]): string {
  return sensors.length > 2 ? `${sensors.length} sensors (radar)` : sensors.join(" × ");
}

/** Offer the plots that the stream scores, and any other pair of the group's sensors. */
export function PlotSelect({ frame, group, plot }: { frame: Frame; group: string; plot: string[] }) {
  const plots = new Map([...scoredPlots(frame, group), plot].map((names) => [JSON.stringify(names), plotName(names)]));
  const sensors = [...new Set([...sensorsIn(frame, group), ...plot])];
  return (
    <>
      <Select name="plot" label="Plot" options={[...plots]} fallback={JSON.stringify(plot)} />
      {plot.length === 2 &&
        ["Across", "Up"].map((label, axis) => (
          <label class="control" key={label}>
            {label}
            <select
              aria-label={label}
              value={plot[axis]}
              onChange={(event) => set({ plot: JSON.stringify(plot.with(axis, event.currentTarget.value)) })}
            >
              {sensors.map((name) => (
                <option key={name}>{name}</option>
              ))}
            </select>
          </label>
        ))}
    </>
  );
}
