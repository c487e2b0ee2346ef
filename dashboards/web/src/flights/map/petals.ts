/** This module divides the compass around an airport into petals, and finds the petal that a route falls in. */
import type { Airport } from "../../core/api.generated";

/** Return the initial bearing of the great circle between two places, in degrees clockwise from north. */
export function bearing(from: Pick<Airport, "lat" | "lon">, to: Pick<Airport, "lat" | "lon">): number {
  const [a, b, east] = [from.lat, to.lat, to.lon - from.lon].map((degrees) => (degrees * Math.PI) / 180);
  const angle = Math.atan2(
    Math.sin(east) * Math.cos(b),
    Math.cos(a) * Math.sin(b) - Math.sin(a) * Math.cos(b) * Math.cos(east),
  );
  return ((angle * 180) / Math.PI + 360) % 360;
}

/** Return equal petals, as the ascending bearings at which they start. The last petal ends where the first starts. */
export function evenStarts(count: number): number[] {
  return Array.from({ length: count }, (_, index) => (360 * index) / count);
}

export function span(starts: number[], index: number): [number, number] {
  return [starts[index], starts[index + 1] ?? starts[0] + 360];
}

export function petalOf(starts: number[], degrees: number): number {
  return (starts.findLastIndex((start) => start <= degrees) + starts.length) % starts.length;
}

export function split(starts: number[], index: number): number[] {
  const [from, to] = span(starts, index);
  return to - from < 6 ? starts : [...starts, ((from + to) / 2) % 360].sort((a, b) => a - b);
}

export function mergeWithNext(starts: number[], index: number): number[] {
  return starts.length <= 2 ? starts : starts.filter((_, other) => other !== (index + 1) % starts.length);
}
