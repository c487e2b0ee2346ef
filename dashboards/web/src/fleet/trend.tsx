/** This module charts the sensors of some nodes over a period, from single steps or from rollups. */

import { range as indices, max } from "d3-array";
import { get } from "../core/api";
import type { Trend } from "../core/api.generated";
import { checkName, readableUnit } from "../core/checks";
import { useLoad } from "../core/fetching";
import { duration, iso } from "../core/format";
import { streamUrl } from "../core/live";
import { setCursor } from "../core/range";
import { frame, isPast } from "../core/step";
import type { Severity } from "../core/types";
import { Await, Loading } from "../ui/await";
import { Chart } from "../ui/chart";
import { Empty } from "../ui/controls";
import { lineStyle } from "../ui/lineStyles";
import type { Band, Line, Shade } from "../ui/plot";
import { readingOf, sensorsOf, useSensorPage } from "./sensors";

interface Props {
  /** A chart can have at most `MOST_ENTITIES`. */
  entities: string[];
  sensors?: string[];
  first?: string[];
  /** These sensors are charted only if a search finds them. */
  findable?: string[];
  start: number;
  end: number;
  shade?: Shade[];
  marks?: { entity: string | null; sensor: string; time: number | string; expected: number | null }[];
  height?: number;
}

export const MOST_ENTITIES = 16;
/** One request asks for at most this many sensors, or its address would be too long for a proxy. */
const SENSORS_PER_REQUEST = 96;

export type AskedTrend = Trend & { asked: string[] };

/**
 * Fetch the trend of some entities, and of all their sensors if none is named. Which sensors are worth a chart changes
 * from step to step, so a reply stays while others are fetched. Its `asked` names the sensors that it answers for.
 */
export function useTrend(entities: string[], sensors: string[], start: number, end: number, points?: number) {
  const query = { entity: entities, start: iso(Math.floor(start)), end: iso(Math.ceil(end)), points };
  const asked = sensors.toSorted();
  const load = async (signal: AbortSignal): Promise<AskedTrend> => ({
    ...(await get(streamUrl("trend", { ...query, sensor: asked }), signal)),
    asked,
  });
  return useLoad("The readings", entities.length ? streamUrl("trend", query) : null, load, JSON.stringify(asked));
}

/** Return the sensors in the runs that are each fetched by one request. */
export function inRequests(sensors: string[]): string[][] {
  return indices(0, sensors.length, SENSORS_PER_REQUEST).map((from) => sensors.slice(from, from + SENSORS_PER_REQUEST));
}

/** Say what the charts of a trend lack. `drawn` are those of the `sensors` that have a chart. */
export function TrendGaps({ trend, sensors, drawn }: { trend: AskedTrend; sensors: string[]; drawn: string[] }) {
  const unread = sensors.filter((name) => trend.asked.includes(name) && !drawn.includes(name));
  if (unread.length === sensors.length) return <Empty>No readings are stored for this period.</Empty>;
  return (
    <>
      {drawn.length + unread.length < sensors.length && <Loading />}
      {unread.length > 0 && <p class="note">No readings in this period: {unread.join(", ")}.</p>}
      {trend.sampled && <p class="note">Some steps are left out, until the daemon has summed this period up.</p>}
    </>
  );
}

function SensorChart({ trend, sensor, ...props }: Props & { trend: Trend; sensor: Trend["sensors"][number] }) {
  const { entities, start, end, shade, height = 160 } = props;
  const now = frame.value;
  const own = entities.flatMap((entity, index) =>
    trend.series
      .filter((one) => one.entity === entity && one.sensor === sensor.name)
      .map((one) => ({ ...one, ...lineStyle(index) })),
  );
  const [lead, peers] = [own.find((one) => one.entity === entities[0]), trend.peers[sensor.name]];
  const check = now?.sensors.find((one) => one.subsystem && one.name === sensor.name);
  const { unit, factor } = readableUnit(
    check ?? sensor,
    max([...(lead?.max ?? []), ...(peers?.high ?? [])], Number) ?? 0,
  );
  const scaled = (values: (number | null)[]) =>
    factor === 1 ? values : values.map((value) => value && value * factor);
  const lines: Line[] = own.map(({ entity, mean, colour, pattern }) => ({
    name: entity,
    values: scaled(mean),
    colour,
    pattern,
    strong: entity === entities[0],
  }));
  if (lead?.expected.some((value) => value !== null)) {
    const name = entities.length > 1 ? `expected of ${lead.entity}` : "expected";
    lines.push({ name, values: scaled(lead.expected), colour: "var(--ink)", dashed: true });
  }
  const bands: Band[] = [
    ...(peers ? [{ name: "90% of peers", low: scaled(peers.low), high: scaled(peers.high) }] : []),
    ...(lead && trend.step
      ? [
          {
            name: `extremes in ${duration(trend.step)}`,
            low: scaled(lead.min),
            high: scaled(lead.max),
            colour: lead.colour,
          },
        ]
      : []),
  ];
  const limits = Object.entries(sensor.limits).flatMap(([key, value]) =>
    value === null
      ? []
      : [
          {
            name: key.replace("_above", "").replace("_", " "),
            value: value * factor,
            severity: key.split("_")[0] as Severity,
          },
        ],
  );
  const marks = (props.marks ?? []).flatMap(({ entity, sensor: of, time, expected }) =>
    of === sensor.name && expected !== null && entities.includes(entity ?? entities[0])
      ? [
          {
            name: `the alert expected${entity ? ` of ${entity}` : ""}`,
            x: new Date(time).getTime(),
            y: expected * factor,
          },
        ]
      : [],
  );
  const at = Date.parse(now?.time ?? "");
  const current = now && entities.length === 1 && at >= start && at <= end;
  return (
    <Chart
      title={check ? checkName(check) : sensor.name}
      note={check && check.part !== sensor.name ? sensor.name : undefined}
      subject={entities.length > 1 ? `${entities[0]} and ${entities.length - 1} more` : entities[0]}
      scope={{
        node: entities.length === 1 ? entities[0] : null,
        sensor: sensor.name,
        mean_of: trend.step ? duration(trend.step) : null,
      }}
      unit={unit}
      reading={current ? readingOf(now, entities[0], sensor.name) * factor : undefined}
      xs={trend.times}
      span={{ start, end }}
      cursor={isPast.value ? at : undefined}
      onPick={setCursor}
      keyed
      {...{ lines, bands, limits, marks, shade, height }}
    />
  );
}

function SensorCharts({ names, ...props }: Props & { names: string[] }) {
  const charts = (trend: AskedTrend) => {
    const read = (name: string) => trend.series.some((one) => one.sensor === name && one.mean.some((y) => y !== null));
    const sensors = names.flatMap((name) => trend.sensors.filter((one) => one.name === name && read(name)));
    return (
      <>
        <div class={sensors.length > 1 ? "grid charts" : ""}>
          {sensors.map((sensor) => (
            <SensorChart key={sensor.name} {...props} trend={trend} sensor={sensor} />
          ))}
        </div>
        <TrendGaps trend={trend} sensors={names} drawn={sensors.map(({ name }) => name)} />
      </>
    );
  };
  return <Await of={useTrend(props.entities, names, props.start, props.end)}>{charts}</Await>;
}

export function Trends(props: Props) {
  const known = props.sensors ?? (frame.value ? sensorsOf(frame.value, props.entities) : []);
  const { shown, finder, more } = useSensorPage([...new Set([...(props.first ?? []), ...known])], props.findable);
  return (
    <>
      {finder}
      {!shown.length && <Empty>No sensor matches.</Empty>}
      {inRequests(shown).map((names, index) => (
        <SensorCharts key={index} {...props} names={names} />
      ))}
      {more}
    </>
  );
}
