/** This module places glyphs by a hierarchy of two levels: racks or clusters, and their parts. */
import type { Placement, Spot } from "./placement";

export interface Branch {
  label: string;
  parts: number[][];
}

const HEADING = 0.8;

function nested(branches: Branch[], across: number, aspect: number): Placement & { span: number } {
  const placement = { spots: [] as Spot[], boxes: [] as NonNullable<Placement["boxes"]>, span: 0 };
  const total = branches.reduce((sum, branch) => sum + branch.parts.flat().length, 0);
  const columns = branches.length === 1 ? Math.ceil(Math.sqrt(total * aspect)) : across;
  let [x, y, tallest, widest] = [0, 0, 0, 0];
  for (const { label, parts } of branches) {
    if (x && x + columns > Math.sqrt(1.6 * total * aspect) + columns / 2) [x, y, tallest] = [0, y + tallest + 0.4, 0];
    const top = y + (label ? HEADING : 0);
    let height = 0;
    for (const part of parts) {
      for (const [index, row] of part.entries()) {
        placement.spots[row] = { x: x + (index % columns), y: top + height + Math.floor(index / columns) };
      }
      const lines = Math.ceil(part.length / columns);
      if (parts.length > 1)
        placement.boxes.push({ x: x - 0.5, y: top + height - 0.5, width: columns, height: lines, label: "" });
      height += lines + 0.15;
    }
    height += top - y + 0.15;
    if (label) placement.boxes.push({ x: x - 0.65, y: y - 0.65, width: columns + 0.3, height, label });
    [x, tallest, widest] = [x + columns + 0.7, Math.max(tallest, height), Math.max(widest, x + columns)];
  }
  placement.span = Math.max(widest / aspect, y + tallest);
  return placement;
}

/** Place glyphs in nested boxes, with the width of box that lets the glyphs be largest. */
export function boxes(branches: Branch[], aspect: number): Placement {
  const largest = Math.max(1, ...branches.map((branch) => branch.parts.flat().length));
  const widths = [4, 6, 8, 12, Math.ceil(Math.sqrt(largest))].map((width) => Math.min(width, largest));
  return widths
    .map((width) => nested(branches, width, aspect))
    .reduce((best, one) => (one.span < best.span ? one : best));
}

/**
 * Place glyphs as a tree, by Ward's Algorithm 2. Each level has a row, a parent is drawn as the average of its leaves,
 * and cousins are further apart than siblings. One row of leaves would be too wide, so the leaves of each part hang in
 * a column.
 */
export function tree(branches: Branch[], gap: number): Placement {
  const placement = { spots: [], parents: [], links: [] } as Required<Pick<Placement, "spots" | "parents" | "links">>;
  const level = Math.max(2, branches.flatMap((branch) => branch.parts).length / 12);
  const parent = (children: (Spot & { rows: number[] })[], y: number, label: string) => {
    const own = {
      x: (children[0].x + children[children.length - 1].x) / 2,
      y,
      label,
      rows: children.flatMap((child) => child.rows),
    };
    placement.parents.push(own);
    for (const child of children) placement.links.push([own, child]);
    return own;
  };
  let x = 0;
  const tops = branches.map(({ label, parts }) => {
    const heads = parts.map((rows) => {
      for (const [index, row] of rows.entries()) placement.spots[row] = { x, y: 2 * level + 1.6 + index };
      x += 1;
      return parent([{ ...placement.spots[rows[0]], rows }], 2 * level, "");
    });
    x += gap;
    return parent(heads, level, label);
  });
  if (tops.length) parent(tops, 0, "all");
  return placement;
}
