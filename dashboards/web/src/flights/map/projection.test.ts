/** These tests check the map's projections, and the placing of its labels. */
import { expect, test } from "vitest";
import { legible } from "./labels";
import { fitted, type Point, suitsInsets, usa } from "./projection";

const AT: Record<string, Point> = {
  OSL: [11.1, 60.2],
  LYR: [15.5, 78.2],
  AKL: [174.8, -37],
  APW: [-172, -13.8],
  PPT: [-149.6, -17.6],
  LHR: [-0.5, 51.5],
  NRT: [140.4, 35.8],
  JFK: [-73.8, 40.6],
  LGA: [-73.9, 40.8],
  HNL: [-157.9, 21.3],
  ADK: [-176.6, 51.9],
  SJU: [-66, 18.4],
};
const points = (codes: string) => codes.split(" ").map((code) => AT[code]);
const within = (point: Point | null, width: number, height: number, margin: number) =>
  point !== null && Math.min(point[0], point[1], width - point[0], height - point[1]) >= margin - 0.01;

test.each([
  ["OSL", "region"],
  ["JFK LGA", "region"],
  ["OSL LYR", "region"],
  ["AKL APW PPT", "region"],
  ["LHR AKL", "world"],
  ["LHR NRT JFK AKL HNL", "world"],
])("%s fit a %s", (codes, kind) => {
  for (const [width, height] of [
    [900, 600],
    [340, 390],
  ]) {
    const projection = fitted(points(codes), width, height, 40);
    expect(projection.kind).toBe(kind);
    expect(points(codes).filter((point) => !within(projection.project(point), width, height, 40))).toEqual([]);
  }
});

test("the date line parts no neighbours, on a map of a region or of the world", () => {
  for (const codes of ["AKL APW PPT", "NRT AKL APW PPT JFK"]) {
    const { project } = fitted(points(codes), 900, 600, 40);
    const [west, middle, east] = points("AKL APW PPT").map((point) => project(point)?.[0] ?? Number.NaN);
    expect(west < middle && middle < east).toBe(true);
  }
});

test("insets are for airports of the US that lie far apart, and show them all", () => {
  expect(["JFK LGA", "HNL ADK", "JFK HNL LHR", "JFK SJU"].map((codes) => suitsInsets(points(codes)))).toEqual([
    false,
    false,
    false,
    true,
  ]);
  expect(points("JFK HNL ADK SJU").every((point) => within(usa(340, 390).project(point), 340, 390, 2))).toBe(true);
});

test("labels keep inside the map, and off each other and each other's points", () => {
  const at: Record<string, Point> = { AAA: [50, 50], BBB: [50, 68], CCC: [3, 10], DDD: [-40, 50], EEE: [250, 100] };
  expect(legible(Object.keys(at), (code) => at[code], 300, 110)).toEqual([
    { code: "AAA", x: 50, y: 37 },
    { code: "BBB", x: 50, y: 89 },
    { code: "CCC", x: 28, y: 14 },
  ]);
});
