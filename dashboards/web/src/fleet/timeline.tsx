/**
 * This module draws outliagnostics over time: scatterplots under a lens, the top names, a boxplot stream and profiles.
 */

import { greatest, max, mean, min, minIndex, rollup } from "d3-array";
import { interpolateRdBu } from "d3-scale-chromatic";
import { area, curveMonotoneX, line } from "d3-shape";
import { useEffect, useMemo, useState } from "preact/hooks";
import type { Tile } from "../core/api.generated";
import { axisTime, count, DAY, moment } from "../core/format";
import { setCursor } from "../core/range";
import { param, set } from "../core/route";
import { ranks } from "../core/step";
import { anchor } from "../layouts/data";
import { pressable, useShown } from "../ui/controls";
import { LETTER } from "../ui/ticks";
import { Facts, hideTip, showTip, tip } from "../ui/tooltip";
import { fitNames } from "./fitNames";
import { type Cell, LARGE, lens } from "./lens";
import { FEWEST_BINS } from "./plotChoice";

// These are the tops of the drawing's rows, and their heights, in pixels.
const [BAR, PROFILE] = [24, 30];
const SCORES = BAR + LARGE + 2;
const [NAMES, STREAM, PROFILES] = [SCORES + 32, SCORES + 104, SCORES + 219];
const [ZERO, STREAM_REACH] = [STREAM + 52, 46];

const [TOP_NAMES, MOST_PROFILES, MOST_WEBS, NAME_LETTERS] = [5, 12, 40, 14];
export const LEAST_INFLUENCE = 0.02;
const UNSCORED_GREY = "#9aa0a6";

export const scoreColour = (score: number) => interpolateRdBu(0.85 - 0.7 * Math.min(score / 0.6, 1));
export const isScored = (tile: Tile) => tile.bins.length >= FEWEST_BINS;
export const highestOf = (tiles: Tile[]) => greatest(tiles.filter(isScored), (tile) => tile.outlying);
/** The rows' titles take this much of a drawing's width. */
export const titlesWidth = (width: number) => (width < 600 ? 92 : 132);

const scoreText = (tile: Tile) => (isScored(tile) ? tile.outlying.toFixed(2) : "–");
const signed = (value = 0) => `${value > 0 ? "+" : ""}${value.toFixed(3)}`;
const strongestFirst = (tile: Tile) => Object.entries(tile.influence).sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]));

/** Return a button's name, which must hold its label for those who operate it by voice. */
function spoken(name: string, labels: Map<string, string>): string {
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
function sidesOf({ influence }: Tile): number[][] {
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
function Column({ tile, cell: { x, size }, peak, labels, isShown, isHighest }: ColumnProps) {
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

/** Label the lens's tiles with their times, and as many of the others as have room. */
function timeLabels(tiles: Tile[], cells: Cell[], from: number, to: number) {
  const span = Date.parse(tiles.at(-1)?.time ?? "") - Date.parse(tiles[0].time);
  const text = (time: string) => (span > DAY ? moment(time).slice(5, 16) : axisTime(time, span));
  const labels: { x: number; text: string }[] = [];
  for (const index of [...cells.keys()].sort((a, b) => Math.round(cells[b].size - cells[a].size))) {
    const [{ x, size }, own] = [cells[index], text(tiles[index].time)];
    const room = LETTER * own.length + (size < LARGE ? 30 : 4);
    if (x - room / 2 >= from - 15 && x + room / 2 <= to + 15 && labels.every((other) => Math.abs(other.x - x) >= room))
      labels.push({ x, text: own });
  }
  return labels;
}

/** Return the nodes that get a profile: the chosen, then those under an alert, and then the most influential. */
function profiled(peaks: Map<string, number>, chosen: string | undefined): string[] {
  const least = param("least") ?? LEAST_INFLUENCE;
  const others = [...peaks].filter(([name, peak]) => name !== chosen && peak >= least);
  const isAlerting = (name: string) => Number(ranks.value.has(name));
  others.sort((a, b) => isAlerting(b[0]) - isAlerting(a[0]) || b[1] - a[1]);
  const strongest = greatest(others, ([, peak]) => peak)?.[0];
  return [...new Set([chosen, strongest, ...others.map(([name]) => name)])].filter((name) => name !== undefined);
}

interface Props {
  tiles: Tile[];
  /** The step at this time is shown in the close-up. */
  time: string;
  /** This node has a profile whatever its influence. */
  chosen?: string;
  width: number;
}

export function Timeline({ tiles, time, chosen, width }: Props) {
  const [hovered, setHovered] = useState<string>();
  useEffect(() => setHovered(undefined), [param("time")]);
  const [left, focus, highest] = [titlesWidth(width), tileAt(tiles, hovered ?? time), highestOf(tiles)];
  const cells = lens(tiles.length, focus, width - left).map((cell) => ({ ...cell, x: cell.x + left }));
  const peaks = useMemo(
    () =>
      rollup(
        tiles.flatMap((tile) => Object.entries(tile.influence)),
        (own) => max(own, ([, value]) => Math.abs(value)) ?? 0,
        ([name]) => name,
      ),
    [tiles],
  );
  const peak = Math.max(0.01, max(peaks.values()) ?? 0);
  const [labels, titles] = useMemo(
    () =>
      [NAME_LETTERS, Math.floor(left / 7)].map((most) =>
        fitNames([...new Set([...peaks.keys(), chosen ?? []].flat())], most),
      ),
    [peaks, chosen, left],
  );
  const stream = (middle: number, reach: number, value: (tile: Tile) => number | undefined) =>
    area<Tile>(
      (_, index) => cells[index].x,
      middle,
      (tile) => middle - (reach / peak) * (value(tile) ?? 0),
    )
      .defined(isScored)
      .curve(curveMonotoneX)(tiles) ?? "";
  const score = line<Tile>(
    (_, index) => cells[index].x,
    (tile) => -12 * tile.outlying,
  )
    .defined(isScored)
    .curve(curveMonotoneX)(tiles);

  const all = profiled(peaks, chosen);
  const [shown, more] = useShown("profiles", all, MOST_PROFILES);
  const here = (name: string) => (name === chosen ? 2 : Math.abs(tiles[focus].influence[name] ?? 0));
  const across = (event: MouseEvent) =>
    event.clientX - ((event.currentTarget as Element).closest("svg")?.getBoundingClientRect().left ?? 0);
  // The lens follows the pointer over the unlensed scale, so that it does not slide away under it.
  const moveLens = (event: MouseEvent) => {
    const index = Math.floor(((across(event) - left) / (width - left)) * tiles.length);
    setHovered(tiles[Math.min(Math.max(index, 0), tiles.length - 1)].time);
  };
  const tell = (event: MouseEvent, name: string) => {
    const tile = tiles[minIndex(cells, ({ x, size }) => Math.abs(across(event) - x) - size / 2)];
    const rows = [
      ["influence", isScored(tile) ? signed(tile.influence[name]) : "–"],
      ["outlying", scoreText(tile)],
    ];
    showTip(event, <Facts title={`${name} at ${moment(tile.time)}`} rows={rows} />);
  };
  return (
    <>
      <svg
        class="lensed"
        width={width}
        height={PROFILES + PROFILE * shown.length + 6}
        aria-label="Outliagnostics over time"
      >
        <g class="lens" onPointerMove={moveLens}>
          <rect class="band" x={left} width={width - left} height={BAR} rx={4} />
          {timeLabels(tiles, cells, left, width).map(({ x, text }) => (
            <text key={x} x={x} y={BAR / 2} dy="0.32em" text-anchor="middle">
              {text}
            </text>
          ))}
        </g>
        {[
          ["Lens", BAR / 2],
          ["Plots", BAR + LARGE / 2],
          ["Outlying", SCORES + 15],
          ["Top five", NAMES + 30],
          [`Inliers +${peak.toFixed(2)}`, ZERO - 42],
          [`Outliers −${peak.toFixed(2)}`, ZERO + 42],
        ].map(([text, y]) => (
          <text key={text} x={left - 8} y={y} dy="0.32em" text-anchor="end">
            {text}
          </text>
        ))}
        <path class="inlier faint" d={stream(ZERO, STREAM_REACH, (tile) => max(sidesOf(tile)[0]))} />
        <path class="outlier faint" d={stream(ZERO, STREAM_REACH, (tile) => min(sidesOf(tile)[1]))} />
        {tiles.map((tile, index) => (
          <Column
            key={tile.time}
            {...{ tile, peak, labels }}
            cell={cells[index]}
            isShown={index === tileAt(tiles, time)}
            isHighest={tile === highest}
          />
        ))}
        {shown
          .toSorted((a, b) => here(b) - here(a))
          .map((name, rank) => (
            <g key={name} class="profile" style={{ transform: `translateY(${PROFILES + PROFILE * (rank + 0.5)}px)` }}>
              <text
                x={left - 8}
                dy="0.32em"
                text-anchor="end"
                class={name === chosen ? "strong" : ""}
                {...pressable(`Profile of ${spoken(name, titles)}`, () => set({ node: name }))}
                {...tip(() => titles.get(name) !== name && name)}
              >
                {titles.get(name)}
              </text>
              <g onPointerMove={(event) => tell(event, name)} onPointerLeave={hideTip}>
                <rect x={left} y={-PROFILE / 2} width={width - left} height={PROFILE} fill="transparent" />
                <line class="grid" x1={left} x2={width} />
                <path class="inlier" d={stream(0, PROFILE / 2, (tile) => Math.max(tile.influence[name] ?? 0, 0))} />
                <path class="outlier" d={stream(0, PROFILE / 2, (tile) => Math.min(tile.influence[name] ?? 0, 0))} />
                <path class="dashed" d={score ?? ""} />
              </g>
            </g>
          ))}
      </svg>
      <div class="tools">
        <p class="note">
          {all.length > shown.length ? `${shown.length} of ` : ""}
          {count(all.length, "profiles")}.{" "}
          {peaks.size > all.length &&
            `With the slider at 0, all ${peaks.size} that have some influence at these steps get one.`}
        </p>
        {more}
      </div>
    </>
  );
}
