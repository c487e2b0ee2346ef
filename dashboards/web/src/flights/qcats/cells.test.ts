/** These tests check which rows and columns the QCAT heat map has, and that their terms select their records. */
import { range } from "d3-array";
import { expect, test } from "vitest";
import { axisOf } from "./cells";

const group = (key: string | number | null, count = 1, surprisal = 1) => ({ key: [key], count, surprisal });
const delay = { name: "delay", width: 15 };

test("the tails of a number are joined in the outer bins, and failures have their own", () => {
  const groups = [group(-900), group(0, 50), group(15, 40), group(30, 30), group(6000), group("failed"), group(null)];
  const axis = axisOf(delay, groups, 0, { most: 3, failedName: "cancelled" });
  expect(axis.bins).toEqual([
    { label: "< 15", term: "delay:..15" },
    { label: "15", term: "delay:15..30" },
    { label: "≥ 30", term: "delay:30.." },
    { label: "cancelled", term: "delay:failed" },
  ]);
  expect(groups.map(({ key }) => axis.place(key[0]))).toEqual([0, 0, 1, 2, 2, 3, -1]);
  expect(axisOf(delay, groups, 0, { most: Infinity }).bins).toHaveLength(axis.whole);
});

test("a few bins that lie far apart are all shown, and near ones keep the gaps between them", () => {
  const labels = (...keys: number[]) =>
    axisOf(
      delay,
      keys.map((key) => group(key)),
      0,
    ).bins.map(({ label }) => label);
  expect(labels(0, 15_000_000)).toEqual(["0", "15,000,000"]);
  expect(labels(0, 45)).toEqual(["0", "15", "30", "45"]);
  expect(labels()).toEqual([]);
});

test("of too many values, the wanted and the most surprising are kept", () => {
  const groups = range(10).map((n) => group(`A${n}`, 1, n));
  const axis = axisOf({ name: "dest" }, groups, 0, { most: 3, wanted: new Set(["dest:A0", "origin:A1"]) });
  expect([axis.bins.map(({ label }) => label), axis.whole, axis.place("A1")]).toEqual([["A0", "A8", "A9"], 10, -1]);
});
