/** These tests check which nodes count as neighbours, and how nodes are laid out by rack and slot. */
import { expect, test } from "vitest";
import { floor, namesIn, neighbours } from "./places";

/** Make nodes from names such as `n-RACK-SLOT-CHASSIS`, from which any of the parts may be left off. */
function roster(...names: string[]) {
  const part = (index: number) => names.map((name) => name.split("-")[index] || null);
  return { names, labels: { rack: part(1), slot: part(2), chassis: part(3) } };
}

function drawn(names: string[], run = 2) {
  const { slots, racks } = floor(roster(...names), run);
  return [slots, ...racks.map(({ label, rows }) => [label, ...rows.map((row) => names[row ?? -1])])];
}

test("neighbours are of the chassis, then the rack, then by name", () => {
  const rack = [12, 11, 10, 9, 8, 7, 6, 5, 4].map((slot) => `n-1-${slot}`);
  const all = roster(...rack, "n-2-1-a", "n-2-2-a", "n-2-3-b");
  expect(neighbours(all, "n-1-10")).toEqual(["n-1-7", "n-1-8", "n-1-9", "n-1-11", "n-1-12"]);
  expect(neighbours(all, "n-2-2-a")).toEqual(["n-2-1-a"]);
  expect(neighbours(all, "n-2-3-b")).toEqual(["n-2-1-a", "n-2-2-a"]);
  expect(neighbours(roster("g10", "g1", "g2", "g3", "g4"), "g1")).toEqual(["g2", "g3", "g4"]);
  expect(neighbours(all, "unknown")).toEqual([]);
});

test("slots line up across racks, and nodes with no rack follow", () => {
  expect(drawn(["n-10-2", "n-9-10", "n-9-2", "c", "b", "a"])).toEqual([
    ["2", "10"],
    ["Rack 9", "n-9-2", "n-9-10"],
    ["Rack 10", "n-10-2", undefined],
    ["a …", "a", "b"],
    ["c …", "c"],
  ]);
});

test("nodes that share a slot or have none all get a place", () => {
  expect(drawn(["a-1-1", "b-1-1", "c-2"])).toEqual([
    ["", ""],
    ["Rack 1", "a-1-1", "b-1-1"],
    ["Rack 2", "c-2"],
  ]);
});

test("a known name keeps its comma", () => {
  expect(namesIn("Chad,Korea, Rep.,,x, y,Chad", ["Korea, Rep."])).toEqual(["Chad", "Korea, Rep.", "x", "y"]);
});
