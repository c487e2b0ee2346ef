/** This module draws one column of the timeline of outliagnostics: a step's plot, score, top names and boxplot. */
import { greatest, max, mean, min, minIndex } from "d3-array";
import { interpolateRdBu } from "d3-scale-chromatic";
import type { Tile } from "../core/api.generated";
import { count, moment } from "../core/format";
import { setCursor } from "../core/range";
import { set } from "../core/route";
import { anchor } from "../layouts/data";
import { pressable } from "../ui/controls";
import { Facts, tip } from "../ui/tooltip";
import { type Cell, LARGE } from "./lens";
import { FEWEST_BINS } from "./plotChoice";

// These are the tops of the drawing's rows, and their heights, in pixels.
export const BAR = 24;
export const SCORES = BAR + LARGE + 2;
export const [NAMES, PROFILES] = [SCORES + 32, SCORES + 219];
/** The boxplots stand on the line at `ZERO`, and reach at most this far from it. */
export const [ZERO, STREAM_REACH] = [SCORES + 156, 46];

const [TOP_NAMES, MOST_WEBS] = [5, 40];
const UNSCORED_GREY = "#9aa0a6";

export const scoreColour = (score: number) => interpolateRdBu(0.85 - 0.7 * Math.min(score / 0.6, 1));
export const isScored = (tile: Tile) => tile.bins.length >= FEWEST_BINS;
export const highestOf = (tiles: Tile[]) => greatest(tiles.filter(isScored), (tile) => tile.outlying);

export const scoreText = (tile: Tile) => (isScored(tile) ? tile.outlying.toFixed(2) : "–");
export const signed = (value = 0) => `${value > 0 ? "+" : ""}${value.toFixed(3)}`;
const strongestFirst = (tile: Tile) => Object.entries(tile.influence).sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]));

/** Return a button's name, which must hold its label for those who operate it by voice. */
export function spoken(name: string, labels: Map<string, string>): string {
  return name.includes(labels.get(name) ?? "") ? name : `${name} (${labels.get(name)})`;
}

/** Return the index of the tile whose interval holds a time, or else of the nearest. */
export function tileAt(tiles: Tile[], time: string): number {
  const at = Date.parse(time);
  return minIndex(tiles, ({ first, last }) => Math.max(Date.parse(first) - at, at - Date.parse(last), 0));
}

function marks(bins: number[][]): string {
  if ((bins[0]?.length ?? 0) <= 2) return bins.map(([x, y = 50]) => `M${x} ${100 - y}h0`).join("");
  const corner = (value: number, index: number, all: number[]) =>
    `${50 + (anchor(index, all.length).x * value) / 2} ${50 + (anchor(index, all.length).y * value) / 2}`;
  return bins
    .filter((_, index) => index % Math.ceil(bins.length / MOST_WEBS) === 0)
    .map((bin) => `M${bin.map(corner).join("L")}Z`)
    .join("");
}

/** Say what the small radars leave out, if the tiles are radars. */
export function radarNote(tiles: Tile[], sensors: number): string {
  const drawn = max(tiles, (tile) => tile.bins[0]?.length) ?? 0;
  if (drawn <= 2) return "";
  return `A small radar draws up to ${MOST_WEBS} bins on ${drawn} of the ${sensors} sensors; its score is of all.`;
}

/** Return a tile's positive influences, which are its inliers', and its negative ones. */
export function sidesOf({ influence }: Tile): number[][] {
  return [1, -1].map((sign) => Object.values(influence).filter((value) => sign * value > 0));
}

function TileFacts({ tile }: { tile: Tile }) {
  const [[inliers, outliers], names] = [sidesOf(tile), strongestFirst(tile)];
  return (
    <>
      <Facts
        title={moment(tile.time)}
        rows={[
          ["outlying", isScored(tile) ? tile.outlying.toFixed(3) : "too few points"],
          [count(outliers.length, "outliers"), `mean ${signed(mean(outliers))}`],
          [count(inliers.length, "inliers"), `mean ${signed(mean(inliers))}`],
          ...names.slice(0, TOP_NAMES).map(([name, value]) => [name, signed(value)]),
        ]}
      />
      {tile.steps > 1 && (
        <p class="note">
          The highest of {tile.steps} steps from {moment(tile.first)}
        </p>
      )}
    </>
  );
}

interface ColumnProps {
  tile: Tile;
  cell: Cell;
  /** The boxplots reach their full height at this influence. */
  peak: number;
  labels: Map<string, string>;
  isShown: boolean;
  isHighest: boolean;
}

/** Draw one tile's plot, score, top names and boxplot. */
export function Column({ tile, cell: { x, size }, peak, labels, isShown, isHighest }: ColumnProps) {
  const [side, isLarge, isNarrow] = [Math.min(size - (size > 30 ? 4 : 2), LARGE), size > 90, size < 30];
  const half = Math.min(size / 4, 9);
  return (
    <g transform={`translate(${x},0)`}>
      <g
        {...pressable(`${moment(tile.time)}, outlying ${scoreText(tile)}`, () => setCursor(Date.parse(tile.time)))}
        {...tip(() => <TileFacts tile={tile} />)}
        tabindex={isLarge ? 0 : -1}
      >
        <rect x={-size / 2} y={BAR} width={size} height={PROFILES - BAR} fill="transparent" />
        <rect
          x={-side / 2}
          y={BAR + 4}
          width={side}
          height={LARGE - 4}
          rx={2}
          fill={isScored(tile) ? scoreColour(tile.outlying) : UNSCORED_GREY}
          class={isShown ? "chosen" : ""}
        />
        {side > 24 && tile.bins.length > 0 && (
          <path
            class={tile.bins[0].length > 2 ? "webs" : "dots"}
            d={marks(tile.bins)}
            transform={`translate(${-0.44 * side},${BAR + 2 + LARGE / 2 - 0.44 * side}) scale(${0.0088 * side})`}
          />
        )}
        <text
          class={`score ${isHighest ? "strong" : ""}`}
          transform={`translate(0,${SCORES + 15}) rotate(${isNarrow ? -90 : 0})`}
          dy="0.32em"
          text-anchor="middle"
        >
          {scoreText(tile)}
        </text>
        {(isScored(tile) ? sidesOf(tile) : []).map((values, down) => {
          const [average, extreme] = [mean(values), down ? min(values) : max(values)].map(
            (value) => (STREAM_REACH * (value ?? 0)) / peak,
          );
          return (
            <path
              key={down ? "down" : "up"}
              class={`box ${down ? "outlier" : "inlier"}`}
              d={`M${-half} ${ZERO}v${-average}h${2 * half}v${average}zM0 ${ZERO}v${-extreme}m${-half} 0h${2 * half}`}
            />
          );
        })}
      </g>
      {strongestFirst(tile)
        .slice(0, isLarge ? TOP_NAMES : 0)
        .map(([name, value], rank) => (
          <text
            key={name}
            y={NAMES + 8 + 13 * rank}
            text-anchor="middle"
            class={value < 0 ? "outlier" : "inlier"}
            {...pressable(spoken(name, labels), () => set({ node: name, time: tile.time }))}
            {...tip(() => <Facts title={name} rows={[["influence", signed(value)]]} />)}
          >
            {labels.get(name)}
          </text>
        ))}
    </g>
  );
}
