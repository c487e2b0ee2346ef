/** These tests check when an alert's latest event counts as different from its peak. */
import { expect, test } from "vitest";
import { differsFromPeak } from "./incident";
import type { Alert } from "./types";

const peak = { severity: "critical", entities: ["n-1"], summary: "n-1: cpu1_temp reads 108 °C." } as Alert;

test.each([
  [{ summary: "n-1: cpu1_temp reads 86.5 °C." }, false],
  [{ summary: "cpu1_temp reads 1,108 °C; n-1:" }, false],
  [{ summary: "n-1: cpu2_temp reads 108 °C." }, true],
  [{ summary: "n-2: cpu1_temp reads 108 °C." }, true],
  [{ summary: `${peak.summary} New: n-1: fan1_rpm has stopped.` }, true],
  [{ severity: "warning" as const }, true],
  [{ nodes: ["n-1", "n-2"] }, true],
  [{ summary: "Anything else.", peak: null }, false],
])("whether an alert with %o differs from its peak is %s", (change, differs) => {
  expect(differsFromPeak({ ...peak, peak, ...change })).toBe(differs);
});
