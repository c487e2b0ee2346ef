/** These tests check the layouts that place glyphs, and the mathematics that those layouts use. */
import { range } from "d3-array";
import { describe, expect, test } from "vitest";
import { merge } from "../glyphs/merge";
import { kMeans, treeOutliers } from "../maths/clusters";
import { distance, principalAxes } from "../maths/linear";
import { bestPower, peerScorer } from "../maths/standardise";
import { jitter, mds, project, radial, relax } from "./data";
import { boxes, tree } from "./hierarchy";
import { network, renumbered } from "./network";
import { offsets, raster, recursive, spiral } from "./order";
import { noise, type Spot } from "./placement";

const apart = (a: Spot, b: Spot) => Math.hypot(a.x - b.x, a.y - b.y);
const closest = (spots: Spot[]) => Math.min(...spots.flatMap((a, i) => spots.slice(0, i).map((b) => apart(a, b))));
const cloud = (count: number, size: number) =>
  range(count).map((row) => range(size).map((column) => noise(row * size + column)));
const racks = range(5).map((rack) => ({
  label: `${rack}`,
  parts: [range(10 * rack, 10 * rack + 6), range(10 * rack + 6, 10 * rack + 10)],
}));

describe("by order", () => {
  test("gaps are in proportion to distance", () => {
    expect(offsets([[0], [1], [5], [5]], 2)).toEqual([0, 1.5, 4.5, 5.5]);
  });
  test.each([raster, spiral, recursive].flatMap((lay) => [0, 3].map((gap) => ({ lay, gap }))))(
    "$lay.name with gaps of $gap never overlaps",
    ({ lay, gap }) => {
      expect(closest(lay(offsets(cloud(150, 2), gap), 2))).toBeGreaterThan(0.95);
    },
  );
});

describe("by data", () => {
  test("the first axis follows the widest spread, and keeps its sign from the last frame", () => {
    const rows = cloud(200, 2).map(([a, b]) => [3 * a, 4 * a, b / 10]);
    expect(principalAxes(rows, 2)[0].map((value) => value.toFixed(1))).toEqual([
      "0.6",
      "0.8",
      expect.stringContaining("0.0"),
    ]);
    expect(principalAxes(rows, 1, [[-1, -1, 0]])[0][0]).toBeCloseTo(-0.6);
  });
  test("a step with no spread does not flatten those after it", () => {
    const flat = principalAxes([[1, 1]], 2);
    expect(Math.hypot(...principalAxes(cloud(20, 2), 2, flat)[0])).toBeCloseTo(1);
  });
  test("MDS has less stress than the projection that it starts from", () => {
    const rows = cloud(50, 5);
    const stress = (spots: Spot[]) =>
      rows
        .flatMap((a, i) => rows.map((b, j) => (distance(a, b) - apart(spots[i], spots[j])) ** 2))
        .reduce((a, b) => a + b);
    const start = project(rows, principalAxes(rows, 2));
    expect(stress(mds(rows, start))).toBeLessThan(0.8 * stress(start));
  });
  test("one sensor pulls a glyph to its anchor, and equal ones cancel", () => {
    const [pulled, balanced] = radial([
      [1, 0, 0],
      [1, 1, 1],
    ]);
    expect([apart(pulled, { x: 0, y: -1 }), apart(balanced, { x: 0, y: 0 })].map((d) => d < 1e-9)).toEqual([
      true,
      true,
    ]);
  });
  test("relaxation parts a pile, leaves a loner alone, and is the same each time", () => {
    const pile = [...range(30).map(() => ({ x: 5, y: 5 })), { x: 50, y: 50 }];
    expect(closest(relax(pile, 300))).toBeGreaterThan(0.9);
    expect(relax(pile, 300).at(-1)).toEqual({ x: 50, y: 50 });
    expect(relax(jitter(pile, 1), 9)).toEqual(relax(jitter(pile, 1), 9));
  });
});

describe("by structure", () => {
  test("each glyph lies in its rack's box", () => {
    const placed = boxes(racks, 2);
    expect(closest(placed.spots)).toBeGreaterThan(0.99);
    for (const [row, { x, y }] of placed.spots.entries()) {
      const around = placed.boxes?.filter(
        (box) => box.label && x > box.x && x < box.x + box.width && y > box.y && y < box.y + box.height,
      );
      expect(around?.map((box) => box.label)).toEqual([`${Math.floor(row / 10)}`]);
    }
  });
  test("a tree's parents hold their leaves, and cousins stand further apart than siblings", () => {
    const { spots, parents = [] } = tree(racks, 2);
    expect(parents.filter((one) => one.label).map((one) => one.rows.length)).toEqual([10, 10, 10, 10, 10, 50]);
    expect([spots[6].x - spots[0].x, spots[10].x - spots[6].x]).toEqual([1, 3]);
    expect(closest([...spots, ...parents])).toBeGreaterThan(0.99);
  });
  test("a long edge of the network stays the longest", () => {
    const given = { bins: [0, 1, 2, 3, 1, -1], leaders: [0, 1, 2, 3], lengths: [1, 1, 9], bound: 2 };
    const { spots } = network(
      {
        ...given,
        edges: [
          [0, 1],
          [1, 2],
          [2, 3],
        ],
      },
      range(6).map((x) => ({ x, y: noise(x) })),
      1,
    );
    expect(apart(spots[2], spots[3])).toBeGreaterThan(2 * apart(spots[0], spots[1]));
    expect(closest(spots)).toBeGreaterThan(0.8);
  });
});

test("overlapping glyphs merge, and split again as the view zooms in", () => {
  const [xs, ys] = [Float32Array.of(0, 0.3, 9), Float32Array.of(0, 0.1, 0)];
  expect(merge(xs, ys, 1)).toEqual([[0, 1], [2]]);
  expect(merge(xs, ys, 0.2)).toEqual([[0], [1], [2]]);
});

test("clusters, and outliers by the tree", () => {
  const rows = [...cloud(20, 9), ...cloud(20, 9).map((row) => row.map((value) => value + 5))];
  expect(new Set(kMeans(rows, 2).map((label, row) => label === Math.floor(row / 20)))).toEqual(new Set([true]));
  expect(treeOutliers([...range(20).map((x) => [x + noise(x) / 9]), [99]])).toEqual([20]);
});

test("z-scores about each baseline, floored at the resolution, and after Box-Cox", () => {
  expect(peerScorer([20, 20, 20, 23], "median")(23)).toBe(3);
  expect(peerScorer([10, 30], "mean")(30)).toBe(1);
  expect([peerScorer([1, 1, 5, 9], "mode")(1), peerScorer([1, 1, 5, 9], 9)(9)]).toEqual([0, 0]);
  const skewed = range(-20, 21).map((step) => Math.exp(5 + step / 8));
  const z = peerScorer(skewed, "median", bestPower(skewed));
  expect(z(skewed[40])).toBeCloseTo(-z(skewed[0]));
  expect(bestPower([-1, 2, 3])).toBeUndefined();
});

test("the last step's tree is matched by name to a step with other nodes", () => {
  const edges: [number, number][] = [
    [0, 1],
    [1, 2],
  ];
  const before = {
    names: ["a", "b", "c", "d"],
    bins: [0, 1, 1, 2],
    leaders: [0, 1, 3],
    edges,
    lengths: [1, 2],
    bound: 3,
  };
  const after = { bins: [-1, 0, 1], leaders: [1, 2], edges: [[0, 1]], lengths: [2], bound: 3 };
  expect(renumbered(before, ["new", "c", "d"])).toEqual(after);
});
