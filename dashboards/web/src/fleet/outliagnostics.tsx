/** This view shows how each node affects the outlying score of a scatterplot, over time and in a close-up. */
import { minIndex } from "d3-array";
import { useEffect, useState } from "preact/hooks";
import { useFetch } from "../core/fetching";
import { iso, moment } from "../core/format";
import { stream, streamUrl } from "../core/live";
import { dataOf } from "../core/loader";
import { range } from "../core/range";
import { param } from "../core/route";
import type { Frame } from "../core/types";
import { Sized } from "../ui/canvas";
import { Empty, Key, Panel, Ramp, Select, Slider } from "../ui/controls";
import { Export } from "../ui/export";
import { CloseUp } from "./closeup";
import { GroupSelect, groupOf } from "./groups";
import { varies } from "./sensors";
import { scoreColour, Timeline } from "./timeline";

/** Return the sensors that the address names for the plot, if the frame has them. */
export function chosenPlot(frame: Frame): string[] | undefined {
  try {
    const names: string[] = JSON.parse(param("plot") ?? "");
    return names.length && names.every((name) => frame.sensors.some((sensor) => sensor.name === name))
      ? names
      : undefined;
  } catch {
    return undefined;
  }
}

export function Outliagnostics({ frame }: { frame: Frame }) {
  const group = groupOf(frame);
  const scored = frame.plots.filter((plot) => (plot.group ?? "all") === group).map((plot) => plot.sensors);
  const sensor = chosenPlot(frame) ?? scored.find((names) => names.every((name) => varies(frame, name))) ?? scored[0];
  // A long period is seen through a window, which moves in jumps of 20 steps so that it holds still under the cursor.
  const [{ start, end: last }, block, now] = [
    range.value,
    20_000 * (stream.value?.interval || 1),
    Date.parse(frame.time),
  ];
  const end = Math.min(Math.max(Math.ceil(now / block + 0.5) * block, start + 2.5 * block), last);
  const fetched =
    dataOf(useFetch("The plots", sensor ? streamUrl("outliagnostics", { sensor, group, end: iso(end) }) : null)) ?? [];
  const steps = fetched.filter((step) => Date.parse(step.time) >= start);
  const [hovered, setHovered] = useState<string>();
  useEffect(() => setHovered(undefined), [param("time")]);
  const nearest = (time: string) => minIndex(steps, (step) => Math.abs(Date.parse(step.time) - Date.parse(time)));
  const strongest = Object.entries(steps[nearest(frame.time)]?.influence ?? {}).sort((a, b) => a[1] - b[1])[0]?.[0];
  const without = param("node") ?? strongest;
  const plot = dataOf(
    useFetch("The close-up", sensor ? streamUrl("plot", { sensor, group, time: frame.time, without }) : null),
  );
  if (!sensor) return <Empty>This step has no readings to plot.</Empty>;

  const options = new Map(
    [...scored, sensor].map((names) => [
      JSON.stringify(names),
      names.length > 2 ? `All ${names.length} sensors (radar)` : names.join(" × "),
    ]),
  );
  const tools = (
    <>
      <GroupSelect frame={frame} />
      <Select name="plot" label="Plot" options={[...options]} fallback={JSON.stringify(sensor)} />
      <Slider name="least" label={`Profiles from ${(param("least") ?? 0.02).toFixed(2)}`} fallback={0.02} step={0.01} />
      <Export
        name="outliagnostics"
        table={() => ({
          columns: ["time", "outlying", "node", "influence"],
          rows: steps.flatMap(({ time, outlying, influence }) => {
            const named = Object.entries(influence);
            return (named.length ? named : [[]]).map(([node, value]) => [time, outlying, node, value]);
          }),
        })}
      />
    </>
  );
  const sensors = sensor.flatMap((name) => frame.sensors.filter((one) => one.name === name));
  return (
    <div class="stack">
      <Panel
        title="Outliagnostics"
        note="Move along the top bar to shift the lens; click a plot or a name."
        tools={tools}
      >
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
        {fetched.length > 0 && !steps.length && <Empty>No raw step is stored in this period.</Empty>}
        <Sized>
          {(width) =>
            steps.length > 0 && (
              <Timeline
                steps={steps}
                width={width}
                focus={nearest(hovered ?? frame.time)}
                onFocus={(index) => setHovered(steps[index].time)}
              />
            )
          }
        </Sized>
      </Panel>
      <Panel
        title="Close-up"
        note={`${moment(frame.time)}. ${sensor.length > 2 ? "Purple bins hang on edges" : "Red edges are"} over the fence.`}
        tools={
          plot && (
            <Export
              name="close-up"
              table={() => ({
                columns: ["node", ...sensor, "influence"],
                rows: plot.names.map((name, row) => [name, ...plot.points[row], plot.influence[row]]),
              })}
            />
          )
        }
      >
        {plot?.points[0]?.length === sensors.length && (
          <CloseUp plot={plot} sensors={sensors} chosen={plot.names.indexOf(without ?? "")} />
        )}
      </Panel>
    </div>
  );
}
