/** This module turns alert events into the intervals during which each entity was under an alert. */
import type { Alert, Severity } from "../core/types";

export interface AlertInterval {
  entity: string;
  severity: Severity;
  start: number;
  end: number;
}

/**
 * Return when each entity was under a warning or worse, from events in time order. Each event lasts until the next
 * event of its alert.
 */
export function alertIntervals(
  events: Pick<Alert, "id" | "time" | "state" | "severity" | "entities">[],
): AlertInterval[] {
  const next = new Map<string, number>();
  return events.toReversed().flatMap(({ id, time, state, severity, entities }) => {
    const [start, end] = [Date.parse(time), next.get(id) ?? Number.POSITIVE_INFINITY];
    next.set(id, start);
    return state === "firing" && severity !== "info"
      ? entities.map((entity) => ({ entity, severity, start, end }))
      : [];
  });
}
