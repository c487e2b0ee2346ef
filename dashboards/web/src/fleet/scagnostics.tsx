/** This view compares the scatterplots of all pairs of sensors by their scagnostics, which are measures of shape. */
import { useMemo } from "preact/hooks";
import { choice, href, param } from "../core/route";
import { ranks } from "../core/step";
import type { Frame } from "../core/types";
import { Sized } from "../ui/canvas";
import { Empty, Key, Panel, Select } from "../ui/controls";
import { atStep, Export } from "../ui/export";
import { GroupSelect, groupOf, rowsOf } from "./groups";
import { CLUSTERS, MEASURES, PairPlot, PairView, VIEWS } from "./pairViews";
import { askedPlot, WHY_SCORES_DIFFER } from "./plotChoice";
import { readingsTable } from "./sensors";
import { study } from "./study";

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
        <Sized class="overflowing">{(width) => <PairView found={found} view={view} width={width} />}</Sized>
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
        <Sized>{(width) => <PairPlot found={found} pair={chosen} size={Math.min(width, 360)} />}</Sized>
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
