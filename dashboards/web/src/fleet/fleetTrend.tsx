/** This panel charts the whole fleet over the period: each sensor's median and spread, and its entropy. */

import { iso } from "../core/format";
import { useApi } from "../core/legacy";
import { streamUrl } from "../core/live";
import { range, setCursor } from "../core/range";
import { param } from "../core/route";
import { isPast } from "../core/step";
import { CATEGORIES } from "../core/theme";
import type { Frame, StepSummary } from "../core/types";
import { Chart } from "../ui/chart";
import { Panel, Select } from "../ui/controls";
import { GroupSelect, groupOf } from "./groups";
import { sensorsOf, useSensorPage } from "./sensors";
import { useTrend } from "./trend";

/**
 * Entropy is stored only for single steps, and the daemon must unpack a summary for each, so their number is limited.
 */
const [FEW_STEPS, MANY_STEPS] = [300, 2000];

export function FleetTrend({ frame }: { frame: Frame }) {
  const [{ start, end }, group, entropy] = [range.value, groupOf(frame), param("trend") === "entropy"];
  const member = [frame.names[frame.labels.group.indexOf(group)]].filter(Boolean);
  const { shown, finder, more } = useSensorPage(sensorsOf(frame).filter((name) => frame.quantiles[group]?.[name]));
  const limit = entropy ? MANY_STEPS : FEW_STEPS;
  const stored = useApi(streamUrl("steps", { start: iso(start), end: iso(end), brief: true, limit }));
  const { data: trend, error = stored.error } = useTrend(entropy || !shown.length ? [] : member, shown, start, end);
  const [steps, qcats] = [stored.data ?? [], Object.keys(frame.qcats ?? {})];
  const shared = {
    span: { start, end },
    cursor: isPast.value ? Date.parse(frame.time) : undefined,
    onPick: setCursor,
  };
  const stepped = {
    ...shared,
    xs: steps.map((step) => Date.parse(step.time)),
    unit: "bits",
    note: steps.length === limit ? `the last ${limit} steps` : "",
  };
  const several = (
    title: string,
    names: string[],
    value: (step: StepSummary, name: string) => number | null | undefined,
  ) => {
    const lines = names.map((name, index) => ({
      name,
      colour: CATEGORIES[[2, 0, 4, 1][index % 4]],
      dashed: index >= 4,
      values: steps.map((step) => value(step, name)),
    }));
    return <Chart key={title} title={title} lines={lines} keyed {...stepped} />;
  };
  const each = (name: string) => {
    if (entropy)
      return (
        <Chart
          key={name}
          title={name}
          lines={[{ name: "entropy", values: steps.map((step) => step.entropy[name]) }]}
          {...stepped}
        />
      );
    const peers = trend?.peers[name];
    return (
      <Chart
        key={name}
        title={name}
        unit={frame.sensors.find((sensor) => sensor.name === name)?.unit}
        xs={trend?.times ?? []}
        lines={[{ name: "median", values: peers?.middle ?? [] }]}
        bands={[{ name: "middle 90%", low: peers?.low ?? [], high: peers?.high ?? [] }]}
        {...shared}
      />
    );
  };
  const tools = (
    <>
      <GroupSelect frame={frame} />
      <Select name="trend" label="Show" options={{ readings: "Readings", entropy: "Entropy" }} />
    </>
  );
  const meaning = entropy ? "Higher entropy means a more varied fleet." : "The median, in the middle 90%.";
  return (
    <Panel title="Trends" note={`${meaning} Drag to zoom; click to go to a time.`} tools={tools}>
      {error && <p class="error">{error}</p>}
      {finder}
      <div class="grid wide">
        {shown.map(each)}
        {qcats.length
          ? [
              several("Entropy of each QCAT", qcats, (step, name) => step.qcats?.[name]?.entropy),
              several("Mean surprisal", qcats, (step, name) => step.qcats?.[name]?.surprisal),
            ]
          : several("Entropy", shown.slice(0, 8), (step, name) => step.entropy[name])}
      </div>
      {more}
    </Panel>
  );
}
