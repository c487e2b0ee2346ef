/** This panel charts the whole fleet over the period: each sensor's median and spread, and its entropy. */

import { useFetch } from "../core/fetching";
import { count, duration, iso, moment } from "../core/format";
import { streamUrl } from "../core/live";
import { useRemembered } from "../core/place";
import { range, setCursor, setRange } from "../core/range";
import { param } from "../core/route";
import { isPast } from "../core/step";
import type { Frame, StepSummary } from "../core/types";
import { Await } from "../ui/await";
import { Chart } from "../ui/chart";
import { Empty, Panel, Select } from "../ui/controls";
import { LINE_STYLES, lineStyle } from "../ui/lineStyles";
import { GroupSelect, groupOf } from "./groups";
import { sensorsOf, useSensorPage } from "./sensors";
import { type AskedTrend, inRequests, TrendGaps, useTrend } from "./trend";

/**
 * Entropy is stored only for single steps, and the daemon must unpack a summary for each, so their number is limited.
 */
const [FEW_STEPS, MANY_STEPS] = [300, 2000];

function timeAxis(frame: Frame) {
  return { span: range.value, cursor: isPast.value ? Date.parse(frame.time) : undefined, onPick: setCursor };
}

/** Chart a peer group's readings. The trend of any member includes the group's band. */
function Readings({ frame, sensors }: { frame: Frame; sensors: string[] }) {
  const group = groupOf(frame);
  const member = [frame.names[frame.labels.group.indexOf(group)]].filter(Boolean);
  const charts = (trend: AskedTrend) => {
    const drawn = sensors.filter((name) => trend.peers[name]?.middle.some((value) => value !== null));
    return (
      <>
        <div class="grid wide">
          {drawn.map((name) => (
            <Chart
              key={name}
              title={name}
              unit={frame.sensors.find((sensor) => sensor.name === name)?.unit}
              scope={{ sensor: name, group, mean_of: trend.step ? duration(trend.step) : null }}
              xs={trend.times}
              lines={[{ name: "median", values: trend.peers[name].middle }]}
              bands={[{ name: "middle 90%", ...trend.peers[name] }]}
              {...timeAxis(frame)}
            />
          ))}
        </div>
        <TrendGaps trend={trend} sensors={sensors} drawn={drawn} />
      </>
    );
  };
  return <Await of={useTrend(member, sensors, range.value.start, range.value.end)}>{charts}</Await>;
}

/** Chart the entropy of the sensors, `apart` or in one chart, and that of the QCATs if the stream has any. */
function Entropies({ frame, sensors, apart }: { frame: Frame; sensors: string[]; apart: boolean }) {
  const [{ start, end }, [wantsMany, setWantsMany]] = [range.value, useRemembered("many steps of entropy", false)];
  const limit = apart || wantsMany ? MANY_STEPS : FEW_STEPS;
  const loaded = useFetch("The entropy", streamUrl("steps", { start: iso(start), end: iso(end), brief: true, limit }));
  const qcats = Object.keys(frame.qcats ?? {});
  const charts = (steps: StepSummary[]) => {
    const xs = steps.map((step) => Date.parse(step.time));
    const isCut = steps.length === limit && xs[0] > start;
    const common = { ...timeAxis(frame), xs, unit: "bits" };
    const cut = isCut ? `only the last ${count(limit, "steps")}` : "";
    const several = (
      title: string,
      names: string[],
      value: (step: StepSummary, name: string) => number | null | undefined,
    ) => {
      const lines = names
        .slice(0, LINE_STYLES)
        .map((name, index) => ({ name, ...lineStyle(index), values: steps.map((step) => value(step, name)) }));
      const share = lines.length < names.length && `the first ${lines.length} of ${names.length}`;
      return (
        <Chart
          key={title}
          title={title}
          note={[share, cut].filter(Boolean).join(", ")}
          lines={lines}
          keyed
          {...common}
        />
      );
    };
    const alone = (name: string) => {
      const lines = [{ name: "entropy", values: steps.map((step) => step.entropy[name]) }];
      return <Chart key={name} title={name} note={cut} scope={{ sensor: name }} lines={lines} {...common} />;
    };
    return (
      <>
        {apart && <div class="grid wide">{sensors.map(alone)}</div>}
        <div class={qcats.length ? "grid wide" : ""}>
          {qcats.length > 0 && [
            several("Entropy of each QCAT", qcats, (step, name) => step.qcats?.[name]?.entropy),
            several("Mean surprisal", qcats, (step, name) => step.qcats?.[name]?.surprisal),
          ]}
          {!qcats.length && sensors.length > 0 && several("Entropy", sensors, (step, name) => step.entropy[name])}
        </div>
        {isCut && (
          <p class="tools">
            <span class="note">Entropy before {moment(xs[0])} is not drawn.</span>
            {limit < MANY_STEPS ? (
              <button type="button" onClick={() => setWantsMany(true)}>
                Draw up to {count(MANY_STEPS, "steps")}
              </button>
            ) : (
              <button type="button" onClick={() => setRange(start, xs[0])}>
                Go to the steps before
              </button>
            )}
          </p>
        )}
      </>
    );
  };
  return (
    <Await of={loaded} empty="Entropy is kept only for single steps, and none of this period is stored.">
      {charts}
    </Await>
  );
}

export function FleetTrend({ frame }: { frame: Frame }) {
  const [group, entropy] = [groupOf(frame), param("trend") === "entropy"];
  const { shown, finder, more } = useSensorPage(sensorsOf(frame).filter((name) => frame.quantiles[group]?.[name]));
  const tools = (
    <>
      <GroupSelect frame={frame} />
      <Select name="trend" label="Show" options={{ readings: "Readings", entropy: "Entropy" }} />
    </>
  );
  const meaning = entropy ? "Higher entropy means a more varied fleet." : "The median, in the middle 90%.";
  return (
    <Panel title="Trends" note={`${meaning} Drag to zoom; click to go to a time.`} tools={tools}>
      {finder}
      {finder && !shown.length && <Empty>No sensor matches.</Empty>}
      {!entropy && inRequests(shown).map((sensors, index) => <Readings key={index} frame={frame} sensors={sensors} />)}
      <Entropies frame={frame} sensors={shown} apart={entropy} />
      {more}
    </Panel>
  );
}
