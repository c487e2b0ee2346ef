/** This module turns readings into z-scores, with an optional Box-Cox transform for skewed sensors. */
import { deviation, mean, median, mode } from "d3-array";

export type Location = "median" | "mean" | "mode" | number;

export function boxCox(value: number, power: number): number {
  return power === 0 ? Math.log(value) : (value ** power - 1) / power;
}

/** Return the Box-Cox power from -2 to 2 that has the greatest likelihood. Only positive values can be transformed. */
export function bestPower(values: number[]): number | undefined {
  if (values.length < 3 || values.some((value) => value <= 0)) return undefined;
  const logs = values.reduce((sum, value) => sum + Math.log(value), 0);
  const likelihood = (power: number) =>
    (power - 1) * logs - values.length * Math.log(deviation(values, (v) => boxCox(v, power)) ?? 0);
  return [1, -2, -1, -0.5, 0, 0.5, 2].reduce((best, power) => (likelihood(power) > likelihood(best) ? power : best));
}

/**
 * Estimate a sensor's resolution as the daemon does: the least gap between readings, capped so that one faulty node
 * among equal nodes cannot set it.
 */
export function resolution(values: number[]): number {
  const sorted = Float64Array.from(new Set(values)).sort();
  const place = sorted.every(Number.isInteger) ? 1 : 1e-3 * Math.abs(median(sorted) || 1);
  let gap = Infinity;
  for (let i = 1; i < sorted.length; i++) gap = Math.min(gap, sorted[i] - sorted[i - 1]);
  return Math.max(place, Math.min(gap, 0.02 * Math.abs(sorted[0] ?? 0)));
}

/** Return a function from a reading to its z-score. The transform, if any, is scaled to keep the sensor's unit. */
export function scorer(
  centre: number,
  spread: (transform: (value: number) => number) => number,
  power?: number,
): (value: number) => number {
  const transform =
    power === undefined || centre <= 0
      ? (value: number) => value - centre
      : (value: number) => centre * boxCox(Math.max(value, 0) / centre, power);
  const scale = spread(transform);
  return (value) => transform(value) / scale;
}

export function peerScorer(values: number[], location: Location, power?: number): (value: number) => number {
  if (!values.length) return () => Number.NaN;
  const centre = typeof location === "number" ? location : ({ median, mean, mode }[location](values) ?? 0);
  return scorer(
    centre,
    (transform) => {
      const spread =
        location === "mean"
          ? Math.sqrt(mean(values, (v) => transform(v) ** 2) ?? 0)
          : 1.4826 * (median(values, (v) => Math.abs(transform(v))) ?? 0);
      return Math.max(spread, resolution(values));
    },
    power,
  );
}
