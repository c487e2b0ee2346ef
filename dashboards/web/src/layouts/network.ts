/** This module places glyphs as a network, along the minimum spanning tree of their readings. */

import { forceCollide, forceLink, forceManyBody, forceSimulation, forceX, forceY } from "d3-force";
import type { Plot } from "../core/api.generated";
import type { Placement, Spot } from "./placement";

export type Tree = Pick<Plot, "bins" | "leaders" | "edges" | "lengths" | "bound">;

const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/**
 * Return a tree whose rows are those of `names`. A live step is drawn along the last step's tree until its own comes,
 * and may have other nodes. A bin that has lost its leader takes another member, or else is dropped with its edges.
 */
export function renumbered(tree: Tree & { names: string[] }, names: string[]): Tree {
  const binOf = new Map(tree.names.map((name, row) => [name, tree.bins[row]]));
  const bins = names.map((name) => binOf.get(name) ?? -1);
  const leaders = tree.leaders.map((row, bin) => {
    const own = names.indexOf(tree.names[row]);
    return own >= 0 ? own : bins.indexOf(bin);
  });
  const kept = [...leaders.keys()].filter((bin) => leaders[bin] >= 0);
  const joined = [...tree.edges.keys()].filter((edge) => tree.edges[edge].every((bin) => leaders[bin] >= 0));
  return {
    bins: bins.map((bin) => kept.indexOf(bin)),
    leaders: kept.map((bin) => leaders[bin]),
    edges: joined.map((edge) => [kept.indexOf(tree.edges[edge][0]), kept.indexOf(tree.edges[edge][1])]),
    lengths: joined.map((edge) => tree.lengths[edge]),
    bound: tree.bound,
  };
}

/** Lay out the spanning tree's bins by force, each with its members around it. The layout begins from `start`. */
export function network(tree: Tree, start: Spot[], aspect: number, heat = 1): Placement {
  const members = tree.leaders.map((row) => [row]);
  for (const [row, bin] of tree.bins.entries()) if (bin >= 0 && tree.leaders[bin] !== row) members[bin].push(row);
  const nodes = members.map((rows) => ({
    ...start[rows[0]],
    radius: rows.length > 1 ? 0.62 * Math.sqrt(rows.length) + 0.5 : 0.55,
  }));
  const links = tree.edges.map(([source, target], index) => ({
    source,
    target,
    length: nodes[source].radius + nodes[target].radius + Math.min(tree.lengths[index] / (tree.bound || 1), 4) ** 1.5,
  }));
  forceSimulation(nodes)
    .force(
      "link",
      forceLink<(typeof nodes)[0], (typeof links)[0]>(links)
        .distance((link) => link.length)
        .strength(1),
    )
    .force("apart", forceManyBody().strength(-0.6))
    .force(
      "solid",
      forceCollide<(typeof nodes)[0]>((node) => node.radius),
    )
    .force("x", forceX().strength(0.02 / aspect))
    .force("y", forceY().strength(0.02 * aspect))
    .alpha(heat)
    .stop()
    .tick(heat < 1 ? 60 : 200);

  const spots: Spot[] = [];
  for (const [bin, rows] of members.entries()) {
    for (const [index, row] of rows.entries()) {
      const reach = index && 0.62 * Math.sqrt(index + 1.6);
      spots[row] = {
        x: nodes[bin].x + reach * Math.cos(index * GOLDEN_ANGLE),
        y: nodes[bin].y + reach * Math.sin(index * GOLDEN_ANGLE),
      };
    }
  }
  const bottom = spots.reduce((most, spot) => Math.max(most, spot.y), 0) + 2;
  for (const [index, row] of [...tree.bins.keys()].filter((one) => tree.bins[one] < 0).entries()) {
    spots[row] = { x: (index % 40) - 20, y: bottom + Math.floor(index / 40) };
  }
  return { spots, links: tree.edges.map(([a, b]) => [spots[tree.leaders[a]], spots[tree.leaders[b]]]) };
}
