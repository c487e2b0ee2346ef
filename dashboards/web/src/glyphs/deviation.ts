/**
 * This module scores how far a reading deviates from its expectation, for the spokes of a glyph. The expectation
 * already allows for load and position, so a deviation is a sign of a fault.
 */
import { median, range } from "d3-array";
import type { Frame, StreamStatus } from "../core/types";

export type Direction = StreamStatus["sensor_table"][number]["bad"];

export interface Yardstick {
  /** One deviation is a difference of `unit` from the expectation, or `share` of the expectation if that is more. */
  unit: number;
  share: number;
  bad: Direction;
  /** This flag is true for a sensor that follows the jobs, so that its peers say nothing about it. */
  loaded: boolean;
}

const SAMPLE = 500;
/**
 * A difference below these floors means nothing, however closely a fleet keeps to its expectations. The air's
 * temperature wanders more than that of a part.
 */
const LEAST: Record<string, [degrees: number, share: number]> = { temperature: [3, 0], ambient: [5, 0] };
const LEAST_SHARE = 0.1;

export function yardstick(frame: Frame, column: number, bad: Direction): Yardstick {
  const [{ kind }, rows] = [frame.sensors[column], frame.names.length];
  const cells = range(0, rows, Math.ceil(rows / SAMPLE)).map((row) => row * frame.sensors.length + column);
  const spread = 1.4826 * (median(cells, (cell) => Math.abs(frame.values[cell] - frame.expected[cell])) ?? 0);
  const [least, share] = LEAST[kind] ?? [0, LEAST_SHARE];
  return { unit: Math.max(spread, least), share, bad, loaded: kind === "load" };
}

export function deviationSize({ unit, share }: Yardstick, expected: number): number {
  return Math.max(unit, share * Math.abs(expected)) || 1;
}

function harmful(score: number, bad: Direction): number {
  return bad === "high" ? Math.max(score, 0) : bad === "low" ? Math.min(score, 0) : score;
}

/**
 * Return the number of deviations beyond the first, or 0 on the harmless side. Where nothing is expected yet, the
 * z-score among peers is used. Under an alert, the greater of the two is returned in full, since a fault that a node
 * had from the start is part of its expectation.
 */
export function deviationScore(
  reading: number,
  expected: number,
  amongPeers: number,
  stick: Yardstick,
  alerting: boolean,
): number {
  const own = harmful((reading - expected) / deviationSize(stick, expected), stick.bad);
  const peers = harmful(amongPeers, stick.bad);
  const unknown = Number.isNaN(own);
  if (alerting) return unknown || Math.abs(peers) > Math.abs(own) ? peers : own;
  if (stick.bad === "none" || (stick.loaded && unknown)) return Number.isNaN(amongPeers) ? Number.NaN : 0;
  const score = unknown ? peers : own;
  return score - Math.min(Math.max(score, -1), 1);
}
