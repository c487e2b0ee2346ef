/** This module works out where nodes stand: which nodes are neighbours, and the grid of racks and slots. */
import { groups, max, range } from "d3-array";
import { natural } from "../core/format";
import type { Frame } from "../core/types";

type Roster = Pick<Frame, "names" | "labels">;

const REACH = 3;

function inOrder({ names, labels }: Roster, rows: number[]): number[] {
  const place = (row: number) => labels.slot?.[row] ?? "";
  return rows.toSorted((a, b) => natural(place(a), place(b)) || natural(names[a], names[b]));
}

/**
 * Return the other nodes of a chassis, or else the nearest on each side: by slot in the rack, or by name in the group.
 */
export function neighbours(roster: Roster, node: string): string[] {
  const [{ names, labels }, own] = [roster, roster.names.indexOf(node)];
  if (own < 0) return [];
  const sharing = (...keys: string[]) =>
    inOrder(
      roster,
      range(names.length).filter((row) => keys.every((key) => labels[key]?.[row] === labels[key]?.[own])),
    );
  const chassis = labels.chassis?.[own] ? sharing("rack", "chassis") : [];
  const rack = labels.rack?.[own] ? sharing("rack") : [];
  const near = [chassis, rack].find((rows) => rows.length > 1) ?? sharing("group");
  const at = near.indexOf(own);
  return near
    .slice(Math.max(at - REACH, 0), at + REACH + 1)
    .filter((row) => row !== own)
    .map((row) => names[row]);
}

export interface Floor {
  /** Each place along a rack has a heading, which is empty where the places have an order but no slot numbers. */
  slots: string[];
  /** For each place in a rack, `rows` has the frame's row of the node that stands there. */
  racks: { label: string; rows: (number | undefined)[] }[];
}

const MOST_SLOTS = 128;

/** Lay out the racks. Nodes with no rack follow by name, in runs as long as the racks, or `run` long without racks. */
export function floor(roster: Roster, run: number): Floor {
  const { names, labels } = roster;
  const [rackOf, slotOf] = ["rack", "slot"].map((key) => (row: number) => labels[key]?.[row] ?? "");
  const racked = range(names.length).filter(rackOf);
  const found = groups(racked, rackOf).sort((a, b) => natural(a[0], b[0]));
  const known = [...new Set(racked.map(slotOf))].sort(natural);
  const aligned =
    racked.length > 0 &&
    known.length <= MOST_SLOTS &&
    racked.every(slotOf) &&
    found.every(([, rows]) => new Set(rows.map(slotOf)).size === rows.length);
  const loose = range(names.length)
    .filter((row) => !rackOf(row))
    .sort((a, b) => natural(names[a], names[b]));
  const longest = aligned ? known.length : Math.min(max(found, ([, rows]) => rows.length) ?? 0, MOST_SLOTS);
  const length = Math.max(longest, Math.min(run, loose.length), 1);
  const runs = (rows: number[]) => range(0, rows.length, length).map((start) => rows.slice(start, start + length));
  const racks = found.flatMap(([rack, rows]) => {
    const bySlot = new Map(rows.map((row) => [slotOf(row), row]));
    const laid = aligned ? [known.map((slot) => bySlot.get(slot))] : runs(inOrder(roster, rows));
    return laid.map((part) => ({ label: `Rack ${rack}`, rows: part }));
  });
  return {
    slots: range(length).map((place) => (aligned && known[place]) || ""),
    racks: [...racks, ...runs(loose).map((rows) => ({ label: `${names[rows[0]]} …`, rows }))],
  };
}

/** A name is taken to have at most this many parts between commas. */
const MOST_PARTS = 16;

/** Split a comma-separated list of names. A known name may contain commas itself. */
export function namesIn(list: string, known: string[]): string[] {
  const [parts, names] = [list.split(","), new Set<string>()];
  while (parts.length) {
    const length =
      range(Math.min(parts.length, MOST_PARTS), 1, -1).find((size) => known.includes(parts.slice(0, size).join())) ?? 1;
    names.add(parts.splice(0, length).join().trim());
  }
  return [...names].filter(Boolean);
}
