/** This view shows how each node affects the outlying score of a scatterplot, over the period and in a close-up. */
import { useEffect, useMemo, useState } from "preact/hooks";
import { get } from "../core/api";
import type { PlotPeriod } from "../core/api.generated";
import { useLoad } from "../core/fetching";
import { count, iso, lapse, moment } from "../core/format";
import { stream, streamUrl } from "../core/live";
import { dataOf, type Loaded } from "../core/loader";
import { between, period, range, setCursor } from "../core/range";
import { param, set } from "../core/route";
import type { Frame } from "../core/types";
import { Await } from "../ui/await";
import { Sized } from "../ui/canvas";
import { Empty, Key, Panel, Ramp, Slider } from "../ui/controls";
import { Export, overPeriod } from "../ui/export";
import { CloseUp } from "./closeup";
import { GroupSelect, groupOf } from "./groups";
import { mostTiles } from "./lens";
import { PlotSelect, plotOf } from "./plotChoice";
import { highestOf, isScored, radarNote, scoreColour, tileAt } from "./tile";
import { LEAST_INFLUENCE, Timeline, titlesWidth } from "./timeline";

/** A panel's padding and border take this many pixels of its width. */
const PANEL_EDGES = 30;

/** Fetch the period's tiles. The daemon scores a long period over several requests, so ask until it has finished. */
function useTiles(sensor: string[], group: string, tiles: number): Loaded<PlotPeriod> {
  const [{ start, end }, [round, setRound]] = [period.value, useState(0)];
  const query = { sensor, group, start: Number.isFinite(start) ? iso(start) : null, end: iso(end) };
  // The number of tiles is no part of the subject, so the plots stay while the window is resized.
  const loaded = useLoad(
    "The period's plots",
    streamUrl("outliagnostics/period", query),
    (signal) => get(streamUrl("outliagnostics/period", { ...query, tiles }), signal),
    `${round} ${tiles}`,
  );
  const found = dataOf(loaded);
  useEffect(() => {
    if (found && found.scored < found.steps) setRound(round + 1);
  }, [found]);
  return loaded;
}

/** Say which steps the tiles are, and by what rule. */
function coverage({ steps, scored, interval, tiles }: PlotPeriod): string {
  if (!interval) return steps > 1 ? `All ${count(steps, "steps")} are drawn` : "The one step is drawn";
  const drawn = `${tiles.length} of ${count(steps, "steps")} are drawn: the most outlying of each ${lapse(1000 * interval)}`;
  return scored < steps ? `${drawn}, among the ${scored.toLocaleString("en")} that are scored so far` : drawn;
}

/** Say what the tiles cover, and lead to the highest score and to the steps that they stand for. */
function Coverage({ found, time, sensors }: { found: PlotPeriod; time: string; sensors: number }) {
  const { tiles, interval, scored, steps } = found;
  const [highest, shown] = [highestOf(tiles), tiles[tileAt(tiles, time)]];
  const beginsLate = Date.parse(tiles[0].first) - range.value.start > 2000 * (interval ?? stream.value?.interval ?? 0);
  const zoom = () => set({ ...between(Date.parse(shown.first), Date.parse(shown.last)), time });
  return (
    <div class="tools">
      <p class="note coverage" aria-busy={scored < steps}>
        {coverage(found)}. {beginsLate && `No step before ${moment(tiles[0].first)} is stored. `}
        {!tiles.every(isScored) && "A grey tile has too few points for a score. "}
        {radarNote(tiles, sensors)}
      </p>
      {highest && (
        <button type="button" onClick={() => setCursor(Date.parse(highest.time))}>
          Highest{scored < steps && " so far"}: {highest.outlying.toFixed(2)} at {moment(highest.time)}
        </button>
      )}
      {shown.steps > 1 && (
        <button type="button" onClick={zoom}>
          Zoom to the outlined tile's {shown.steps} steps
        </button>
      )}
    </div>
  );
}

function OverTime({ frame, group, plot, width }: { frame: Frame; group: string; plot: string[]; width: number }) {
  const loaded = useTiles(plot, group, mostTiles(width - titlesWidth(width)));
  const [found, node] = [dataOf(loaded), param("node") ?? ""];
  const tools = (
    <>
      <GroupSelect frame={frame} />
      <PlotSelect frame={frame} group={group} plot={plot} />
      <Slider
        name="least"
        label={`Profiles from ${(param("least") ?? LEAST_INFLUENCE).toFixed(2)}`}
        fallback={LEAST_INFLUENCE}
        step={0.01}
      />
      {found?.tiles.length ? (
        <Export
          name="outliagnostics"
          scope={{ plot: plot.join(" × "), group, ...overPeriod(), coverage: coverage(found) }}
          table={() => ({
            columns: ["time", "outlying", "node", "influence", "highest_of_steps"],
            rows: found.tiles.flatMap((tile) => {
              const [named, outlying] = [Object.entries(tile.influence), isScored(tile) ? tile.outlying : null];
              return (named.length ? named : [[]]).map(([name, value]) => [
                tile.time,
                outlying,
                name,
                value,
                tile.steps,
              ]);
            }),
          })}
        />
      ) : null}
    </>
  );
  const chosen = frame.labels.group[frame.names.indexOf(node)] === group ? node : undefined;
  return (
    <Panel
      title="Outliagnostics"
      note="Move along the top bar to shift the lens; click a plot or a name."
      tools={tools}
    >
      <Await
        of={loaded}
        isEmpty={({ tiles }) => !tiles.length}
        empty="No step of this period is stored. Rollups keep no plots."
      >
        {(found) => (
          <>
            <Coverage found={found} time={frame.time} sensors={plot.length} />
            <div class="tools">
              <Ramp colour={(share) => scoreColour(0.6 * share)} low="outlying 0" high="0.6 or more" />
              <Key
                items={[
                  ["var(--outlier)", "outlier: the score falls without it"],
                  ["var(--inlier)", "inlier: it masks one"],
                  ["var(--muted)", "dashed: the plot's score"],
                ]}
              />
            </div>
            <Timeline tiles={found.tiles} time={frame.time} chosen={chosen} width={width} />
          </>
        )}
      </Await>
    </Panel>
  );
}

export function Outliagnostics({ frame }: { frame: Frame }) {
  const group = groupOf(frame);
  const best = plotOf(frame, group);
  // The best plot may differ from step to step, and must not change under the visitor.
  const plot = useMemo(() => best, [frame.stream, group, param("plot"), !best]);
  if (!plot) {
    return (
      <>
        <GroupSelect frame={frame} />
        <Empty>This step has no readings to plot.</Empty>
      </>
    );
  }
  return (
    <div class="stack">
      <Sized>{(width) => <OverTime frame={frame} group={group} plot={plot} width={width - PANEL_EDGES} />}</Sized>
      <CloseUp frame={frame} group={group} sensor={plot} />
    </div>
  );
}
