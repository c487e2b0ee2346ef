/** This view compares the scatterplots of all pairs of sensors by their scagnostics, which are measures of shape. */
import { extent, range } from "d3-array";
import { useMemo } from "preact/hooks";
import { choice, href, param, set } from "../core/route";
import { ranks } from "../core/step";
import { CATEGORIES, palette } from "../core/theme";
import type { Frame } from "../core/types";
import { legible } from "../glyphs/spokes";
import { Canvas, Sized } from "../ui/canvas";
import { Empty, Key, Panel, Select } from "../ui/controls";
import { atStep, Export } from "../ui/export";
import { Facts, hideTip, showTip, tip } from "../ui/tooltip";
import { GroupSelect, groupOf, rowsOf } from "./groups";
import { askedPlot, WHY_SCORES_DIFFER } from "./plotChoice";
import { Parallel, Scatter } from "./scatter";
import { readingsTable } from "./sensors";
import { type Pair, type Study, study } from "./study";

const MEASURES = ["outlying", "skewed", "clumpy", "sparse", "striated", "convex", "skinny", "stringy", "monotonic"];
const VIEWS = {
  matrix: "Scatterplot matrix",
  top: "Top plots",
  features: "Features matrix",
  outlying: "Outlying plots",
  parallel: "Parallel coordinates",
};
const CLUSTERS = [2, 0, 4, 1].map((index) => CATEGORIES[index]);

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
      onClick={() => set({ plot: JSON.stringify([pair.x, pair.y]) })}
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

function Large({ found, pair, size }: { found: Study; pair: Pair; size: number }) {
  const axes = [found.axes[pair.x], found.axes[pair.y]];
  return <Scatter names={found.names} axes={axes} size={size} colour={CLUSTERS[pair.cluster]} />;
}

function Body({ found, view, width }: { found: Study; view: keyof typeof VIEWS; width: number }) {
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
          onClick={(event) => set({ plot: JSON.stringify([pick(event).x, pick(event).y]) })}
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
            <Large found={found} pair={pair} size={280} />
            <button
              type="button"
              aria-pressed={pair === found.chosen}
              onClick={() => set({ plot: JSON.stringify([pair.x, pair.y]) })}
            >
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

const NOTES = {
  matrix: "Sensors are sorted by the features' first component. Each axis runs from the least reading to the greatest.",
  top: "The three plots that score highest on each measure. The matrix has all.",
  features: "Each dot is one scatterplot, placed by two of its measures.",
  outlying: "Plots unlike the others, by a spanning tree over all nine measures.",
  parallel: "A line for each node, from the least reading up to the greatest. Axes are sorted as in the matrix.",
};

export function Scagnostics({ frame }: { frame: Frame }) {
  const [group, view, plot] = [
    groupOf(frame),
    choice("shape", Object.keys(VIEWS) as (keyof typeof VIEWS)[]),
    askedPlot(frame),
  ];
  const base = useMemo(() => study(frame, group), [frame, group, ranks.value, param("node")]);
  if (!base.pairs.length)
    return (
      <Panel title="Scagnostics" tools={<GroupSelect frame={frame} />}>
        <Empty>
          No pair is measured at this step. Scagnostics need two sensors whose readings differ among the nodes.
        </Empty>
      </Panel>
    );
  const asked = base.pairs.find((pair) => plot?.length === 2 && plot.includes(pair.x) && plot.includes(pair.y));
  const chosen = asked ?? base.pairs[0];
  const found = { ...base, chosen };
  const measures = () => ({
    columns: ["x", "y", ...MEASURES],
    rows: base.pairs.map(({ x, y, measures }) => [x, y, ...measures]),
  });
  const points = () =>
    readingsTable(
      frame,
      rowsOf(frame, group).map((row) => frame.names[row]),
      [chosen.x, chosen.y],
    );
  const scope = { ...atStep(frame), group };
  const chosenMeasures = Object.fromEntries(
    MEASURES.map((measure, index) => [measure, chosen.measures[index].toFixed(2)]),
  );
  const tools = [
    <GroupSelect key="group" frame={frame} />,
    <Select key="view" name="shape" label="View" options={VIEWS} />,
    <Export key="export" name="scagnostics" scope={scope} table={measures} />,
  ];
  return (
    <div class="columns aside">
      <Panel title="Scagnostics" note={NOTES[view]} tools={tools}>
        <Sized class="overflowing">{(width) => <Body found={found} view={view} width={width} />}</Sized>
        {view !== "parallel" && (
          <Key items={CLUSTERS.map((colour, index) => [colour, `k-means cluster ${index + 1}`])} />
        )}
        {base.omissions.map((sentence) => (
          <p class="note" key={sentence}>
            {sentence}
          </p>
        ))}
      </Panel>
      <Panel
        title={`${chosen.x} × ${chosen.y}`}
        note="A ringed node is under an alert."
        tools={<Export name={`${chosen.x} and ${chosen.y}`} scope={{ ...scope, ...chosenMeasures }} table={points} />}
      >
        {plot && !asked && <p class="note">{plot.join(" × ")} is not measured for this group at this step.</p>}
        <Sized>{(width) => <Large found={found} pair={chosen} size={Math.min(width, 360)} />}</Sized>
        {MEASURES.map((measure, index) => (
          <label class="control" key={measure}>
            {measure} {chosen.measures[index].toFixed(2)} <meter value={chosen.measures[index]} />
          </label>
        ))}
        <a href={href({ view: "outliagnostics", group, plot: JSON.stringify([chosen.x, chosen.y]) })}>
          Follow this pair in Outliagnostics
        </a>
        <p class="note">{WHY_SCORES_DIFFER}</p>
      </Panel>
    </div>
  );
}
