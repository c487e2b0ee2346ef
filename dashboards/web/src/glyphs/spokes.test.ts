/** These tests cover what a spoke shows where its sensors are many, or its checks are not known. */
import { expect, test } from "vitest";
import type { Sensor } from "../core/types";
import { furthest } from "./spokes";
import { withVerdicts } from "./verdicts";

test("a spoke of several fans' shares shows the stopped one, and not the fastest", () => {
  const [fans, shares] = [{ name: "fan*", columns: [0, 1, 2] }, [0.8, 0, Number.NaN]];
  expect(furthest(fans, shares, 0, [0.6, 0.6, 0.6])).toBe(0);
});

test("a check between its polls is a gap while the failures are not known", () => {
  const sensors = [{ name: "temp" }, { name: "size", subsystem: "memory" }] as Sensor[];
  const [values, z] = [Float32Array.of(50, Number.NaN), Float32Array.of(1, Number.NaN)];
  const drawn = [new Map(), undefined].map((known) => withVerdicts({ names: ["n1"], sensors, values, z }, z, known)[1]);
  expect(drawn).toEqual([0, Number.NaN]);
});
