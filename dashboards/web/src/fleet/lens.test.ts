/** These tests cover the widths of the timeline's tiles, and the labels of long names. */
import { sum } from "d3-array";
import { expect, test } from "vitest";
import { fitNames } from "./fitNames";
import { LARGE, lens, mostTiles } from "./lens";

test.each([200, 268, 700, 1244, 3600])("as many tiles as fit in %i pixels fill them, and each has room", (room) => {
  const count = mostTiles(room);
  for (const focus of [0, count >> 1, count - 1]) {
    const sizes = lens(count, focus, room).map(({ size }) => size);
    expect(sum(sizes)).toBeCloseTo(room);
    expect(sizes[focus]).toBe(LARGE);
    expect(Math.min(...sizes)).toBeGreaterThanOrEqual(13);
  }
});

test("long names keep what tells them apart", () => {
  const labels = (...names: string[]) => [...fitNames(names, 14).values()];
  expect(labels("n1", "n2")).toEqual(["n1", "n2"]);
  expect(labels("spartan-gpgpu-001.hpc.example", "spartan-gpgpu-002.hpc.example")).toEqual(["001", "002"]);
  const mixed = labels("computenode001rack7east", "computenode002rack7east", "login");
  expect([new Set(mixed).size, mixed.every((label) => label.length <= 14)]).toEqual([3, true]);
});
