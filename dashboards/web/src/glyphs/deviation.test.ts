/** These tests check how far a reading counts as deviating from its expectation. */
import { range } from "d3-array";
import { expect, test } from "vitest";
import { deviationScore, type Yardstick } from "./deviation";
import { foldSpokes, furthest, MOST_SPOKES, shortNames } from "./spokes";

const HEAT: Yardstick = { unit: 3, share: 0, bad: "high", loaded: false };
const CLOCK: Yardstick = { unit: 0, share: 0.1, bad: "low", loaded: true };
const NONE = Number.NaN;

test("a busy node that is about as warm as expected is well, and so is a cool one", () => {
  expect([80, 82, 60, 92].map((reading) => deviationScore(reading, 80, 6, HEAT, false))).toEqual([0, 0, 0, 3]);
  expect([1000, 700].map((reading) => deviationScore(reading, 1000, -9, CLOCK, false))).toEqual([0, -2]);
});

test("a fault that was there from the start shows under its alert", () => {
  expect([80, 104].map((reading) => deviationScore(reading, 80, 6, HEAT, true))).toEqual([6, 8]);
});

test("with no expectation peers stand in, but not for load", () => {
  expect([deviationScore(80, NONE, 5, HEAT, false), deviationScore(345, NONE, -9, CLOCK, false)]).toEqual([4, 0]);
  expect(deviationScore(900, 100, 9, { ...CLOCK, bad: "none" }, false)).toBe(0);
  expect([HEAT, CLOCK].map((stick) => deviationScore(NONE, 80, NONE, stick, false))).toEqual([NONE, NONE]);
});

test("many sensors share few spokes, and the one that is furthest out speaks for each", () => {
  const names = range(8).flatMap((gpu) => [..."abcd"].map((field) => `DCGM_${field}_${gpu}`));
  const spokes = foldSpokes(range(names.length), (column) => names[column]);
  expect(spokes.map(({ name }) => name)).toEqual([..."abcd"].map((field) => `DCGM_${field}_*`));
  const scores = names.map((name) => ({ DCGM_b_5: -7, DCGM_b_0: NONE })[name] ?? 1);
  expect(spokes.map((spoke) => furthest(spoke, scores))).toEqual([1, -7, 1, 1]);

  const unlike = foldSpokes(range(200), (column) => "x".repeat(column + 1));
  expect(unlike.length).toBeLessThanOrEqual(MOST_SPOKES);
  expect(unlike.flatMap(({ columns }) => columns)).toEqual(range(200));
});

test("names lose the words that all of them share", () => {
  expect(shortNames(["DCGM_FI_GPU_TEMP_*_nv*", "DCGM_FI_POWER_*_nv*"])).toEqual(["GPU_TEMP", "POWER"]);
  expect(shortNames(["compute-1-10.hpc", "compute-10-1.hpc"])).toEqual(["1-10", "10-1"]);
  expect(shortNames(["a_b", "a_b_c"])).toEqual(["b", "b_c"]);
  expect(shortNames(["only_one"])).toEqual(["only_one"]);
});
