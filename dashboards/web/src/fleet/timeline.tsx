/**
 * This module draws outliagnostics over time: scatterplots under a lens, the top names, a boxplot stream and profiles.
 */

import { greatest, max, min, minIndex, rollup } from "d3-array";
import { area, curveMonotoneX, line } from "d3-shape";
import { useEffect, useMemo, useState } from "preact/hooks";
import type { Tile } from "../core/api.generated";
import { axisTime, count, DAY, moment } from "../core/format";
import { param, set } from "../core/route";
import { ranks } from "../core/step";
import { pressable, useShown } from "../ui/controls";
import { LETTER } from "../ui/ticks";
import { Facts, hideTip, showTip, tip } from "../ui/tooltip";
import { fitNames } from "./fitNames";
import { type Cell, LARGE, lens } from "./lens";
import {
  BAR,
  Column,
  highestOf,
  isScored,
  NAMES,
  PROFILES,
  SCORES,
  STREAM_REACH,
  scoreText,
  sidesOf,
  signed,
  spoken,
  tileAt,
  ZERO,
} from "./tile";

/** A profile's row is this many pixels high. */
const PROFILE = 30;
const [MOST_PROFILES, NAME_LETTERS] = [12, 14];
export const LEAST_INFLUENCE = 0.02;

/** The rows' titles take this much of a drawing's width. */
export const titlesWidth = (width: number) => (width < 600 ? 92 : 132);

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
  const shownTile = tileAt(tiles, time);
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
            isShown={index === shownTile}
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
