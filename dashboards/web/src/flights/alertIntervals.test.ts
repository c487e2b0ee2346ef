/** This test checks how alert events become intervals. */
import { expect, test } from "vitest";
import { alertIntervals } from "./alertIntervals";

test("an entity is under an alert from the event that names it to that alert's next", () => {
  const event = (id: string, at: number, severity: "info" | "warning" | "critical", entities: string[], over = false) =>
    ({ id, time: new Date(at).toISOString(), state: over ? "resolved" : "firing", severity, entities }) as const;
  const found = alertIntervals([
    event("a", 1, "warning", ["ORD"]),
    event("b", 2, "info", ["JFK"]),
    event("a", 3, "critical", ["MKE"]),
    event("b", 4, "warning", ["JFK"]),
    event("a", 5, "critical", ["MKE"], true),
  ]);
  expect(found.toReversed()).toEqual([
    { entity: "ORD", severity: "warning", start: 1, end: 3 },
    { entity: "MKE", severity: "critical", start: 3, end: 5 },
    { entity: "JFK", severity: "warning", start: 4, end: Number.POSITIVE_INFINITY },
  ]);
});
