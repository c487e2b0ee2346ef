/** This module paints the wall of glyphs, with its zoom, its merged glyphs, its alert rings and its animated moves. */

import { group } from "d3-array";
import type { Palette } from "../core/theme";
import type { Placement, Spot } from "../layouts/placement";
import { drawGlyphs } from "./draw";
import { merge } from "./merge";
import { shortNames } from "./spokes";
import { average, type GlyphValues, pick } from "./values";

export interface Content extends GlyphValues {
  names: string[];
  placement: Placement;
  ranks: Map<string, number>;
  selected: Set<string>;
  merging: boolean;
  colours: Palette;
}

export interface Mark extends Spot {
  rows: number[];
}

const MOVE_MS = 600;
const MARGIN = 14;
const [SMALLEST, LARGEST] = [11, 90];
/** Fitted to the view, a glyph is as wide as its cell. Zooming moves glyphs apart faster than it grows them. */
const GROWTH = 0.6;

export class Scene {
  zoom = { k: 1, x: 0, y: 0 };
  marks: Mark[] = [];
  radius = 0;
  private content?: Content;
  private from = new Float32Array();
  private to = new Float32Array();
  private shown = new Float32Array();
  private began = 0;
  private unit = 1;
  private origin: Spot = { x: 0, y: 0 };

  constructor(private animated: boolean) {}

  /** Positions are kept in pixels of the fitted view, so a move between placements is a straight line. */
  show(content: Content, width: number, height: number): void {
    const { spots, parents = [], boxes = [], labels = [] } = content.placement;
    let [left, top, right, bottom] = [Infinity, Infinity, -Infinity, -Infinity];
    for (const { x, y } of [
      ...spots,
      ...parents,
      ...labels,
      ...boxes.map((box) => ({ x: box.x + 0.5, y: box.y + 0.5 })),
    ]) {
      [left, top, right, bottom] = [Math.min(left, x), Math.min(top, y), Math.max(right, x), Math.max(bottom, y)];
    }
    this.unit = Math.min(
      (width - 2 * MARGIN) / (right - left + 1),
      (height - 2 * MARGIN) / (bottom - top + 1),
      LARGEST,
    );
    this.origin = { x: (width - this.unit * (left + right)) / 2, y: (height - this.unit * (top + bottom)) / 2 };
    const to = new Float32Array(2 * spots.length);
    for (const [row, spot] of spots.entries())
      to.set([this.origin.x + this.unit * spot.x, this.origin.y + this.unit * spot.y], 2 * row);
    const alike = this.animated && to.length === this.to.length;
    if (!alike || to.some((value, index) => value !== this.to[index])) {
      [this.from, this.began] = alike ? [this.shown, performance.now()] : [to, -Infinity];
    }
    [this.to, this.content] = [to, content];
  }

  /** Paint the glyphs, and return whether any of them is still moving. */
  paint(context: CanvasRenderingContext2D, width: number, height: number): boolean {
    if (!this.content) return false;
    const { placement, cells, spokes, names, colours, merging, style, spokesOf } = this.content;
    const { k, x: dx, y: dy } = this.zoom;
    const time = Math.min((performance.now() - this.began) / MOVE_MS, 1);
    const eased = time * time * (3 - 2 * time);
    this.shown =
      time < 1 ? this.to.map((value, index) => this.from[index] + (value - this.from[index]) * eased) : this.to;
    const size = Math.min(Math.max(this.unit * k ** (k > 1 ? GROWTH : 1), merging ? SMALLEST : 0), LARGEST);
    this.radius = size / 2;

    const [xs, ys] = [0, 1].map((axis) => Float32Array.from(names, (_, row) => this.shown[2 * row + axis] * k));
    const groups = merging && time === 1 ? merge(xs, ys, 0.72 * size) : names.map((_, row) => [row]);
    const screen = (spot: Spot) => ({
      x: (this.origin.x + this.unit * spot.x) * k + dx,
      y: (this.origin.y + this.unit * spot.y) * k + dy,
    });
    const parents = time === 1 ? (placement.parents ?? []) : [];
    this.marks = [
      ...groups.map((rows) => ({ x: xs[rows[0]] + dx, y: ys[rows[0]] + dy, rows })),
      ...parents.map((parent) => ({ ...screen(parent), rows: parent.rows })),
    ].filter(({ x, y }) => x > -size && y > -size && x < width + size && y < height + size);

    context.clearRect(0, 0, width, height);
    context.globalAlpha = eased;
    this.paintStructure(context, screen, this.unit * k);
    context.globalAlpha = 1;
    this.paintDiscs(context);
    const glyphs = this.marks.map(({ x, y, rows }) => ({
      x,
      y,
      values: pick(average(cells, spokes.length, rows), spokesOf(rows)),
    }));
    for (const alike of group(glyphs, (glyph) => glyph.values.length).values())
      drawGlyphs(context, alike, this.radius, style, colours);
    this.paintRings(context, width);
    this.paintNames(context);
    return time < 1;
  }

  at(x: number, y: number): Mark | undefined {
    const near = this.marks.filter((mark) => Math.hypot(mark.x - x, mark.y - y) <= Math.max(this.radius, 6));
    return near.sort((a, b) => Math.hypot(a.x - x, a.y - y) - Math.hypot(b.x - x, b.y - y))[0];
  }

  private paintStructure(context: CanvasRenderingContext2D, screen: (spot: Spot) => Spot, unit: number): void {
    const { placement, colours } = this.content as Content;
    context.lineWidth = 1;
    context.strokeStyle = colours.line;
    context.fillStyle = colours.muted;
    context.font = `${Math.min(Math.max(0.6 * unit, 9), 13)}px system-ui, sans-serif`;
    context.textBaseline = "middle";
    context.beginPath();
    for (const [a, b] of (placement.links ?? []).map((link) => link.map(screen))) {
      context.moveTo(a.x, a.y);
      context.lineTo(b.x, b.y);
    }
    context.textAlign = "left";
    for (const box of placement.boxes ?? []) {
      const { x, y } = screen(box);
      context.roundRect(x, y, box.width * unit, box.height * unit, Math.min(6, unit / 4));
      if (box.label && box.width * unit > 34)
        context.fillText(box.label, x + 0.3 * unit, y + 0.52 * unit, box.width * unit - 6);
    }
    context.stroke();
    context.textAlign = "center";
    context.font = "12px system-ui, sans-serif";
    const named = (placement.parents ?? []).map((parent) => ({
      ...parent,
      y: parent.y - 0.6 - 8 / unit,
      text: parent.label,
      upright: false,
    }));
    for (const label of [...(placement.labels ?? []), ...named]) {
      const { x, y } = screen(label);
      context.save();
      context.translate(x, y);
      context.rotate(label.upright ? -Math.PI / 2 : 0);
      context.fillText(label.text, 0, 0);
      context.restore();
    }
  }

  /** Paint a grey disc for each glyph that is an average of several nodes. */
  private paintDiscs(context: CanvasRenderingContext2D): void {
    context.fillStyle = (this.content as Content).colours.line;
    for (const { x, y } of this.marks.filter((mark) => mark.rows.length > 1)) {
      context.beginPath();
      context.arc(x, y, this.radius * 0.8, 0, 2 * Math.PI);
      context.fill();
    }
  }

  /** Paint names below large or zoomed glyphs, in full if all fit. A name that would overlap another is left out. */
  private paintNames(context: CanvasRenderingContext2D): void {
    const { names, colours } = this.content as Content;
    if (this.radius < (this.zoom.k > 1 ? 12 : 24)) return;
    context.save();
    Object.assign(context, {
      font: "10px system-ui, sans-serif",
      fillStyle: colours.ink,
      strokeStyle: colours.panel,
      lineWidth: 3,
    });
    const single = this.marks.filter(({ rows }) => rows.length === 1);
    const fit = single.every(({ rows }) => context.measureText(names[rows[0]]).width < this.unit * this.zoom.k - 4);
    const texts = fit ? names : shortNames(names);
    const written: (Spot & { half: number })[] = [];
    for (const { x, y, rows } of single) {
      const half = context.measureText(texts[rows[0]]).width / 2 + 1;
      if (written.some((other) => Math.abs(other.y - y) < 11 && Math.abs(other.x - x) < half + other.half)) continue;
      written.push({ x, y, half });
      const below = y + Math.min(this.radius + 7, (this.unit * this.zoom.k) / 2 - 6);
      context.strokeText(texts[rows[0]], x, below);
      context.fillText(texts[rows[0]], x, below);
    }
    context.restore();
  }

  /**
   * Paint a broken ring for a warning and a heavy ring for a critical alert, so that they differ in more than colour.
   */
  private paintRings(context: CanvasRenderingContext2D, width: number): void {
    const { names, ranks, selected, colours } = this.content as Content;
    for (const { x, y, rows } of ranks.size || selected.size ? this.marks : []) {
      const rank = rows.reduce((worst, row) => Math.max(worst, ranks.get(names[row]) ?? 0), 0);
      const chosen = rows.find((row) => selected.has(names[row]));
      if (rank) {
        context.strokeStyle = [colours.info, colours.warning, colours.critical][rank - 1];
        context.lineWidth = rank;
        context.setLineDash(rank === 2 ? [5, 2.5] : []);
        context.beginPath();
        context.arc(x, y, this.radius + 0.5, 0, 2 * Math.PI);
        context.stroke();
        context.setLineDash([]);
      }
      if (chosen !== undefined) {
        context.strokeStyle = context.fillStyle = colours.accent;
        context.lineWidth = 2;
        context.strokeRect(x - this.radius - 3, y - this.radius - 3, 2 * this.radius + 6, 2 * this.radius + 6);
        if (selected.size > 1) continue;
        const half = context.measureText(names[chosen]).width / 2 + 5;
        const [across, up] = [Math.min(Math.max(x, half), width - half), y - this.radius - 13];
        context.fillRect(across - half, up - 9, 2 * half, 18);
        context.fillStyle = colours.panel;
        context.fillText(names[chosen], across, up);
      }
    }
  }
}
