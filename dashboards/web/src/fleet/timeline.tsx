/**
 * This module draws outliagnostics over time: scatterplots under a lens, the top names, a boxplot stream and profiles.
 */

import { cumsum, max, mean, min, minIndex } from "d3-array";
import { interpolateRdBu } from "d3-scale-chromatic";
import { area, curveMonotoneX, line } from "d3-shape";
import type { Thumbnail } from "../core/api.generated";
import { axisTime, moment } from "../core/format";
import { setCursor } from "../core/range";
import { param, set } from "../core/route";
import { anchor } from "../layouts/data";
import { pressable } from "../ui/controls";

const [LEFT, PLOT, PROFILE] = [132, 96, 30];
const [NAMES, STREAM, PROFILES] = [PLOT + 26, PLOT + 100, PLOT + 215];

export const scoreColour = (score: number) => interpolateRdBu(0.85 - 0.7 * Math.min(score / 0.6, 1));

/**
 * Return each step's centre and width. Steps near the focus get a whole plot, and the others share the remaining room.
 */
export function lens(count: number, focus: number, room: number): { x: number; size: number }[] {
  const large = Math.min(
    count,
    room / count >= PLOT ? count : Math.max(1, 2 * Math.floor((0.55 * room) / PLOT / 2) + 1),
  );
  const first = Math.min(Math.max(focus - (large >> 1), 0), count - large);
  const sizes = Array.from({ length: count }, (_, i) =>
    large === count ? room / count : i >= first && i < first + large ? PLOT : (room - large * PLOT) / (count - large),
  );
  return Array.from(cumsum(sizes), (end, i) => ({ x: end - sizes[i] / 2, size: sizes[i] }));
}

function marks(bins: number[][]): string {
  if ((bins[0]?.length ?? 0) <= 2) return bins.map(([x, y = 50]) => `M${x} ${100 - y}h0`).join("");
  const corner = (value: number, index: number, all: number[]) =>
    `${50 + (anchor(index, all.length).x * value) / 2} ${50 + (anchor(index, all.length).y * value) / 2}`;
  return bins
    .filter((_, index) => index % Math.ceil(bins.length / 40) === 0)
    .map((bin) => `M${bin.map(corner).join("L")}Z`)
    .join("");
}

export function Timeline({
  steps,
  focus,
  onFocus,
  width,
}: {
  steps: Thumbnail[];
  focus: number;
  onFocus: (index: number) => void;
  width: number;
}) {
  const left = width < 600 ? 92 : LEFT;
  const cells = lens(steps.length, focus, width - left).map((cell) => ({ ...cell, x: cell.x + left }));
  const span = Date.parse(steps.at(-1)?.time ?? "") - Date.parse(steps[0].time);
  const sides = steps.map((step) =>
    [1, -1].map((sign) => Object.values(step.influence).filter((value) => sign * value > 0)),
  );
  const peak = Math.max(0.01, ...sides.flatMap(([up, down]) => [max(up) ?? 0, -(min(down) ?? 0)]));
  const stream = (middle: number, scale: number, value: (index: number) => number) =>
    area<unknown>(
      (_, i) => cells[i].x,
      middle,
      (_, i) => middle - scale * value(i),
    ).curve(curveMonotoneX)(steps) ?? "";

  const names = [...new Set(steps.flatMap((step) => Object.keys(step.influence)))];
  const strongest = (name: string) => max(steps, (step) => Math.abs(step.influence[name] ?? 0)) ?? 0;
  const here = (name: string) =>
    name === param("node") ? 2 : Math.abs(steps[focus].influence[name] ?? 0) + 1e-4 * strongest(name);
  const profiles = names
    .filter((name) => name === param("node") || strongest(name) >= (param("least") ?? 0.02))
    .sort((a, b) => here(b) - here(a))
    .slice(0, 12);
  const score =
    line<Thumbnail>(
      (_, i) => cells[i].x,
      (step) => -12 * step.outlying,
    ).curve(curveMonotoneX)(steps) ?? "";
  const zero = STREAM + 52;
  const onPointerMove = (event: PointerEvent) => {
    // The lens follows the pointer over the unlensed scale, so that it does not slide away under it.
    const { left: x, top: y } = (event.currentTarget as Element).getBoundingClientRect();
    if (event.clientY - y < 16)
      onFocus(
        minIndex(steps, (_, i) => Math.abs(left + ((i + 0.5) * (width - left)) / steps.length - event.clientX + x)),
      );
  };
  return (
    <svg
      width={width}
      height={PROFILES + PROFILE * profiles.length + 6}
      onPointerMove={onPointerMove}
      aria-label="Outliagnostics over time"
    >
      <rect class="band" x={left} width={width - left} height={16} rx={4} />
      {[
        ["Lens", 12],
        ["Plots", PLOT / 2 + 22],
        ["Top five", NAMES + 32],
        [`Inliers +${peak.toFixed(2)}`, zero - 38],
        [`Outliers −${peak.toFixed(2)}`, zero + 44],
      ].map(([text, y]) => (
        <text key={text} x={left - 8} y={y} text-anchor="end">
          {text}
        </text>
      ))}
      <path class="inlier faint" d={stream(zero, 46 / peak, (i) => max(sides[i][0]) ?? 0)} />
      <path class="outlier faint" d={stream(zero, 46 / peak, (i) => min(sides[i][1]) ?? 0)} />
      {steps.map((step, index) => {
        const { x, size } = cells[index];
        const [side, large] = [Math.min(size - (size > 9 ? 4 : 0.5), PLOT), size > 60];
        const top = Object.entries(step.influence)
          .sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]))
          .slice(0, large ? 5 : 0);
        return (
          <g key={step.time} transform={`translate(${x},0)`}>
            <g
              {...pressable(`${moment(step.time)}, outlying ${step.outlying.toFixed(2)}`, () =>
                setCursor(Date.parse(step.time)),
              )}
              tabindex={large ? 0 : -1}
            >
              <rect
                x={-side / 2}
                y={20}
                width={side}
                height={PLOT - 4}
                rx={2}
                fill={scoreColour(step.outlying)}
                class={index === focus ? "chosen" : ""}
              />
              {side > 24 && (
                <path
                  class={step.bins[0]?.length > 2 ? "webs" : "dots"}
                  d={marks(step.bins)}
                  transform={`translate(${-0.44 * side},${18 + PLOT / 2 - 0.44 * side}) scale(${0.0088 * side})`}
                />
              )}
            </g>
            {large && (
              <text y={12} text-anchor="middle">
                {axisTime(step.time, span)}
              </text>
            )}
            {top.map(([name, value], rank) => (
              <text
                key={name}
                y={NAMES + 8 + 13 * rank}
                text-anchor="middle"
                class={value < 0 ? "outlier" : "inlier"}
                {...pressable(name, () => set({ node: name, time: step.time }))}
              >
                {name.length > 14 ? `${name.slice(0, 13)}…` : name}
              </text>
            ))}
            {sides[index].map((values, down) => {
              const [average, extreme] = [mean(values), down ? min(values) : max(values)].map(
                (value) => (46 * (value ?? 0)) / peak,
              );
              const half = Math.min(size / 4, 9);
              return (
                <path
                  key={down ? "down" : "up"}
                  class={`box ${down ? "outlier" : "inlier"}`}
                  d={`M${-half} ${zero}v${-average}h${2 * half}v${average}zM0 ${zero}v${-extreme}m${-half} 0h${2 * half}`}
                />
              );
            })}
          </g>
        );
      })}
      {profiles.map((name, rank) => (
        <g key={name} class="profile" style={{ transform: `translateY(${PROFILES + PROFILE * (rank + 0.5)}px)` }}>
          <text
            x={left - 8}
            dy="0.32em"
            text-anchor="end"
            class={name === param("node") ? "strong" : ""}
            {...pressable(`Profile of ${name}`, () => set({ node: name }))}
          >
            {name.length > left / 7 ? `${name.slice(0, left / 7 - 1)}…` : name}
          </text>
          <line class="grid" x1={left} x2={width} />
          <path class="inlier" d={stream(0, 15 / peak, (i) => Math.max(steps[i].influence[name] ?? 0, 0))} />
          <path class="outlier" d={stream(0, 15 / peak, (i) => Math.min(steps[i].influence[name] ?? 0, 0))} />
          <path class="dashed" d={score} />
        </g>
      ))}
    </svg>
  );
}
