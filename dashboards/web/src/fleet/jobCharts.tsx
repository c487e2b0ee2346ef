/** This panel charts each sensor of a job over its run. The nodes that matter have named lines, however large the job. */
import { range as indices } from "d3-array";
import type { JobChart, JobLine, JobRun } from "../core/api.generated";
import { count, moment, number } from "../core/format";
import { columnsByKind } from "../core/frame";
import { useRemembered } from "../core/place";
import { type Range, setCursor } from "../core/range";
import { faded } from "../core/theme";
import type { Frame } from "../core/types";
import { Await } from "../ui/await";
import { Chart } from "../ui/chart";
import { Empty, Panel, Select } from "../ui/controls";
import { DOTTED, LINE_STYLES, lineStyle } from "../ui/lineStyles";
import type { Line } from "../ui/plot";
import { chartedPeriod, useJobRun } from "./jobRun";
import { useSensorPage } from "./sensors";

const REST = faded("var(--muted)", 45);
/** This many nodes keep one colour in all the charts. In a job of no more nodes, all are named. */
const MOST_FEATURED = 6;
const REASONS = { chosen: "chosen", outlier: "stands out", lowest: "lowest", highest: "highest", alerted: "" };

/**
 * Return the sensors to chart: those of alerts, then those in which a node stands out, and then the others. A straggler
 * shows in its load or its heat, so a node that stands out in those comes before one whose fans do.
 */
export function sensorsByInterest({ charts }: JobRun, frame: Frame): string[] {
  const usual = columnsByKind(frame.sensors).map((column) => frame.sensors[column].name);
  const isCheck = (name: string) => frame.sensors.some((one) => one.subsystem && one.name === name);
  const further = Object.keys(charts).filter((name) => charts[name].alerted || !isCheck(name));
  const oddness = (name: string) => (charts[name].outliers.length ? charts[name].furthest : 0);
  const isTelling = (name: string) =>
    oddness(name) > 0 && frame.sensors.some((one) => one.name === name && ["load", "temperature"].includes(one.kind));
  return [...new Set([...usual, ...further])]
    .filter((name) => Object.hasOwn(charts, name))
    .sort(
      (a, b) => +charts[b].alerted - +charts[a].alerted || +isTelling(b) - +isTelling(a) || oddness(b) - oddness(a),
    );
}

/** Return the lines that the key names. Each of the `featured` nodes has the same style in every chart. */
function namedLines(job: JobRun, sensor: string, featured: string[]): Line[] {
  const { lines } = job.charts[sensor];
  const own: (Omit<JobLine, "reason"> & Partial<JobLine>)[] =
    job.entities.length > MOST_FEATURED
      ? lines
      : Object.entries(job.series[sensor]).map(([entity, values]) => ({
          entity,
          values,
          reason: lines.find((one) => one.entity === entity && one.reason === "outlier")?.reason,
        }));
  const free = indices(LINE_STYLES)
    .filter((index) => !own.some(({ entity }) => entity === featured[index]))
    .sort((a, b) => +(a < featured.length) - +(b < featured.length));
  return own.map(({ entity, reason, values }) => {
    const alert = Object.hasOwn(job.alerted, entity) && `${job.alerted[entity]} alert`;
    const isPlain = !alert && !featured.includes(entity) && (reason === "lowest" || reason === "highest");
    const style = isPlain
      ? { colour: "var(--muted)", pattern: reason === "lowest" ? DOTTED : undefined }
      : lineStyle(featured.includes(entity) ? featured.indexOf(entity) : (free.shift() ?? 0));
    return { name: entity, values, note: [reason && REASONS[reason], alert].filter(Boolean).join(", "), ...style };
  });
}

/** Say how many nodes have a line of their own, and how many of those that matter have none. */
function drawnShare(job: JobRun, { lines, outliers, others }: JobChart): string {
  const unnamed = (entities: string[]) => entities.filter((entity) => !lines.some((one) => one.entity === entity));
  const hidden = new Set(unnamed([...outliers, ...Object.keys(job.alerted)])).size;
  const share = `${lines.length} of ${count(lines.length + others, "nodes")} drawn, the rest as a band`;
  return hidden ? `${share}, with ${number(hidden)} more that stand out or had an alert` : share;
}

interface SensorProps {
  job: JobRun;
  sensor: string;
  frame: Frame;
  featured: string[];
  span?: Range;
}

function RunChart({ job, sensor, frame, featured, span }: SensorProps) {
  const [chart, series, named] = [job.charts[sensor], job.series[sensor], namedLines(job, sensor, featured)];
  const isWhole = Object.keys(series).length === job.entities.length;
  const rest = Object.entries(isWhole ? series : {})
    .filter(([entity, values]) => !named.some(({ name }) => name === entity) && values.some((y) => y !== null))
    .map(([name, values]) => ({ name, values, colour: REST, background: true }));
  const isBanded = !isWhole && chart.others > 0;
  const median = { name: "median of the rest", values: chart.middle, colour: "var(--ink)", dashed: true };
  return (
    <Chart
      title={sensor}
      unit={frame.sensors.find(({ name }) => name === sensor)?.unit}
      note={isBanded ? drawnShare(job, chart) : undefined}
      xs={job.times.map(Date.parse)}
      subject={`job ${job.id}`}
      scope={{
        job: job.task || job.id,
        steps: job.times.length < job.steps ? `${job.times.length} of ${job.steps}` : null,
      }}
      span={span}
      lines={[...named, ...(isBanded ? [median] : rest)]}
      bands={isBanded ? [{ name: `the other ${count(chart.others, "nodes")}`, low: chart.low, high: chart.high }] : []}
      cursor={Date.parse(frame.time)}
      onPick={setCursor}
      height={140}
      keyed
    />
  );
}

/** Chart one sensor. The lines of all the nodes of a large job are fetched only when the visitor asks for them. */
function SensorOfJob(props: SensorProps) {
  const { job, sensor } = props;
  const [all, setAll] = useRemembered(`all nodes in ${sensor}`, false);
  const whole = useJobRun(`All the nodes' ${sensor}`, all ? job.id : null, { sensor, limit: job.entities.length });
  const isPartial = Object.keys(job.series[sensor]).length < job.entities.length;
  return (
    <div class="job-chart">
      {all ? (
        <Await of={whole} empty="It has no readings now." isEmpty={({ charts }) => !Object.hasOwn(charts, sensor)}>
          {(run) => <RunChart {...props} job={run} />}
        </Await>
      ) : (
        <RunChart {...props} />
      )}
      {(isPartial || all) && (
        <button type="button" onClick={() => setAll(!all)}>
          {all ? "Draw the rest as a band" : `Draw all ${count(job.entities.length, "nodes")}`}
        </button>
      )}
    </div>
  );
}

export function JobCharts({ job, frame }: { job: JobRun; frame: Frame }) {
  const [sensors, span] = [sensorsByInterest(job, frame), chartedPeriod()];
  const { shown, finder, more } = useSensorPage(sensors);
  const notable = sensors.flatMap((name) =>
    job.charts[name].lines.filter(({ reason }) => reason !== "lowest" && reason !== "highest"),
  );
  const featured =
    job.entities.length > MOST_FEATURED
      ? [...new Set(notable.map(({ entity }) => entity))].slice(0, MOST_FEATURED)
      : job.entities;
  const note =
    job.times.length < job.steps
      ? `${job.times.length} of ${count(job.steps, "steps")}, evenly spaced. Drag along a chart to see more of them.`
      : undefined;
  const options = [["", "None"], ...job.entities.map((entity) => [entity, entity])] as [string, string][];
  const tools = job.entities.length > MOST_FEATURED && <Select name="node" label="Also draw" options={options} />;
  return (
    <Panel title="Over the job's run" note={note} tools={tools}>
      {!sensors.length && (
        <Empty>No step of its run is stored{span && ` from ${moment(span.start)} to ${moment(span.end)}`}.</Empty>
      )}
      {finder}
      <div class="grid wide">
        {shown.map((sensor) => (
          <SensorOfJob key={sensor} {...{ job, sensor, frame, featured, span }} />
        ))}
      </div>
      {more}
    </Panel>
  );
}
