/** These tests check the bearings of routes, and how petals merge and split. */
import { expect, test } from "vitest";
import { bearing, evenStarts, mergeWithNext, petalOf, span, split } from "./petals";

test("bearings follow the great circle, not the map", () => {
  const place = (lat: number, lon: number) => ({ name: "", lat, lon });
  expect(bearing(place(0, 0), place(0, 10))).toBeCloseTo(90);
  expect(bearing(place(33.94, -118.41), place(40.64, -73.78))).toBeCloseTo(65.9, 0);
});

test("petals merge and split, also across north", () => {
  const merged = mergeWithNext(evenStarts(12), 11);
  expect([merged.length, span(merged, 10), petalOf(merged, 5), petalOf(merged, 30)]).toEqual([11, [330, 390], 10, 0]);
  expect(split(merged, 10)).toEqual(evenStarts(12));
});
