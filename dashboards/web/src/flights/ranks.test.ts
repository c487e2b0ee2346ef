// @vitest-environment happy-dom
/** These tests cover the order of airports, and which of them are marked or kept. */
import { expect, test } from "vitest";
import type { Group } from "./data";
import { type Marks, marksOfCarrier, mostDisruptedFirst, mostTelling, nameOf } from "./ranks";

const group = (name: string, count: number, figures: Partial<Group> = {}): Group => ({
  key: [name],
  count,
  causes: [],
  ...{ late: 0, bad: 0, ...figures },
});
const names = (groups: Group[]) => groups.map((one) => nameOf(one)).join("");

test("counts decide, overdue flights count, and the airport with most long delays is among the first three", () => {
  const groups = [
    group("A", 1, { failed: 1 }),
    group("B", 30, { late: 25, bad: 25 }),
    group("C", 200, { late: 60, bad: 5 }),
    group("D", 200, { late: 50, bad: 5 }),
    group("E", 20, { late: 10, overdue: 20 }),
  ];
  expect(names(mostDisruptedFirst(groups))).toBe("CDBEA");
});

test("a carrier's marks are where it is hit, and only if there was an alert", () => {
  const groups = [group("A", 200, { bad: 60 }), group("B", 10, { failed: 9 }), group("C", 1, { failed: 1 })];
  const marks: Marks = new Map([
    ["B", "critical"],
    ["C", "critical"],
  ]);
  expect(Object.fromEntries(marksOfCarrier("X", groups, marks))).toEqual({ B: "critical" });
  marks.set("X", "warning");
  expect(Object.fromEntries(marksOfCarrier("X", groups, marks))).toEqual({ A: "warning", B: "critical" });
});

test("a cut keeps the busiest, the most disrupted and the oddest", () => {
  const groups = [group("A", 90), group("B", 80), group("C", 9, { failed: 9 }), group("D", 6, { z: 3 })];
  expect(names(mostTelling(groups, 3))).toBe("ACD");
  expect(names(mostTelling(groups, 9))).toBe("ABCD");
});
