/** This module has the five ways in which Scagnostics draws a group's pairs of sensors. */
import { extent, range } from "d3-array";
import { set } from "../core/route";
import { CATEGORIES, palette } from "../core/theme";
import { legible } from "../glyphs/spokes";
import { Canvas } from "../ui/canvas";
import { Empty } from "../ui/controls";
import { Facts, hideTip, showTip, tip } from "../ui/tooltip";
import { Parallel, Scatter } from "./scatter";
import type { Pair, Study } from "./study";

export const MEASURES = [
  "outlying",
  "skewed",
  "clumpy",
  "sparse",
  "striated",
  "convex",
  "skinny",
  "stringy",
  "monotonic",
];
export const VIEWS = {
  matrix: "Scatterplot matrix",
  top: "Top plots",
  features: "Features matrix",
  outlying: "Outlying plots",
  parallel: "Parallel coordinates",
};
export const CLUSTERS = [2, 0, 4, 1].map((index) => CATEGORIES[index]);

const choose = ({ x, y }: Pair) => set({ plot: JSON.stringify([x, y]) });

function Dots({
  xs,
  ys,
  size,
  colour,
  label,
  lit = -1,
}: {
  xs: number[];
  ys: number[];
  size: number;
  colour: (index: number) => string;
  label: string;
  lit?: number;
}) {
  const [dot, accent] = [xs.length > 150 ? Math.max(1.5, size / 70) : 3.5, palette.value.ink];
  const draw = (context: CanvasRenderingContext2D) => {
    const at = (index: number) => [3 + xs[index] * (size - 6), size - 3 - ys[index] * (size - 6)];
    context.globalAlpha = 0.8;
    for (const index of xs.keys()) {
      context.fillStyle = colour(index);
      context.fillRect(at(index)[0] - dot / 2, at(index)[1] - dot / 2, dot, dot);
    }
    context.strokeStyle = accent;
    if (lit >= 0) context.strokeRect(at(lit)[0] - 4, at(lit)[1] - 4, 8, 8);
  };
  return <Canvas width={size} height={size} label={label} draw={draw} />;
}

function measuresOf({ x, y, measures }: Pair) {
  return <Facts title={`${x} × ${y}`} rows={MEASURES.map((measure, index) => [measure, measures[index].toFixed(2)])} />;
}

function Thumb({
  found,
  pair,
  size,
  across = pair.x,
  caption,
}: {
  found: Study;
  pair: Pair;
  size: number;
  across?: string;
  caption?: string;
}) {
  const [up, name] = [across === pair.x ? pair.y : pair.x, `${pair.x} × ${pair.y}`];
  return (
    <button
      type="button"
      class="thumb"
      style={{ width: `${size + 2}px` }}
      aria-pressed={pair === found.chosen}
      aria-label={caption ?? name}
      onClick={() => choose(pair)}
      {...tip(() => measuresOf(pair))}
    >
      <Dots
        xs={found.axes[across].shares}
        ys={found.axes[up].shares}
        size={size}
        colour={() => CLUSTERS[pair.cluster]}
        label={name}
      />
      {caption && <span class="note">{caption}</span>}
    </button>
  );
}

/** Draw the lower half of a matrix of sensors, with their names on its diagonal. */
function Triangle({
  names,
  width,
  cell,
}: {
  names: string[];
  width: number;
  cell: (column: number, row: number, size: number) => preact.ComponentChildren;
}) {
  const size = Math.max(
    Math.min(Math.floor((width - 30) / names.length) - 5, 150, Math.floor((innerHeight - 230) / names.length)),
    36,
  );
  const labels = legible(names);
  return (
    <div class="triangle" style={{ gridTemplateColumns: `repeat(${names.length}, ${size + 2}px)` }}>
      {names.flatMap((_, row) =>
        range(row + 1).map((column) => (
          <div
            key={`${row} ${column}`}
            class={column === row ? "name" : ""}
            style={{ gridRow: row + 1, gridColumn: column + 1 }}
          >
            {column === row ? labels[row] : cell(column, row, size)}
          </div>
        )),
      )}
    </div>
  );
}

export function PairPlot({ found, pair, size }: { found: Study; pair: Pair; size: number }) {
  const axes = [found.axes[pair.x], found.axes[pair.y]];
  return <Scatter names={found.names} axes={axes} size={size} colour={CLUSTERS[pair.cluster]} />;
}

export function PairView({ found, view, width }: { found: Study; view: keyof typeof VIEWS; width: number }) {
  const { pairs, sensors } = found;
  if (view === "parallel") {
    const chosen = found.chosen ? [found.chosen.x, found.chosen.y] : [];
    return (
      <Parallel names={found.names} axes={sensors.map((name) => found.axes[name])} width={width} chosen={chosen} />
    );
  }
  if (view === "matrix") {
    const cell = (column: number, row: number, size: number) => {
      const pair = pairs.find(
        (one) => [one.x, one.y].includes(sensors[column]) && [one.x, one.y].includes(sensors[row]),
      );
      return pair && <Thumb found={found} pair={pair} size={size} across={sensors[column]} />;
    };
    return <Triangle names={sensors} width={width} cell={cell} />;
  }
  if (view === "features") {
    const feature = (index: number) => {
      const [low = 0, high = 0] = extent(pairs, (pair) => pair.measures[index]);
      return pairs.map((pair) => (pair.measures[index] - low) / (high - low || 1));
    };
    const cell = (column: number, row: number, size: number) => {
      const [xs, ys] = [feature(column), feature(row)];
      const pick = (event: MouseEvent) => pairs[range(pairs.length).sort((a, b) => away(a, event) - away(b, event))[0]];
      const away = (index: number, event: MouseEvent) =>
        Math.hypot(xs[index] - event.offsetX / size, 1 - ys[index] - event.offsetY / size);
      return (
        <button
          type="button"
          class="thumb"
          onClick={(event) => choose(pick(event))}
          onPointerMove={(event) => showTip(event, measuresOf(pick(event)))}
          onPointerLeave={hideTip}
        >
          <Dots
            xs={xs}
            ys={ys}
            size={size}
            colour={(index) => CLUSTERS[pairs[index].cluster]}
            label={`${MEASURES[row]} against ${MEASURES[column]}`}
            lit={found.chosen && pairs.indexOf(found.chosen)}
          />
        </button>
      );
    };
    return <Triangle names={MEASURES} width={width} cell={cell} />;
  }
  if (view === "outlying") {
    const odd = pairs.filter((pair) => pair.odd);
    if (!odd.length) return <Empty>In the tree of the nine measures, no plot stands apart at this step.</Empty>;
    return (
      <div class="tools">
        {odd.map((pair) => (
          <figure key={pair.x + pair.y} class="chart large">
            <PairPlot found={found} pair={pair} size={280} />
            <button type="button" aria-pressed={pair === found.chosen} onClick={() => choose(pair)}>
              {pair.x} × {pair.y}
            </button>
          </figure>
        ))}
      </div>
    );
  }
  return (
    <div class="grid" style={{ "--least": "300px" }}>
      {MEASURES.map((measure, index) => (
        <figure key={measure} class="chart">
          <figcaption>{measure}</figcaption>
          <div class="tools best">
            {pairs
              .toSorted((a, b) => b.measures[index] - a.measures[index])
              .slice(0, 3)
              .map((pair) => (
                <Thumb
                  key={pair.x + pair.y}
                  found={found}
                  pair={pair}
                  size={92}
                  caption={`${pair.measures[index].toFixed(2)} ${pair.x} × ${pair.y}`}
                />
              ))}
          </div>
        </figure>
      ))}
    </div>
  );
}
