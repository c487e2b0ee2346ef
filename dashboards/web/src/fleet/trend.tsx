/** This module charts the sensors of some nodes over a period, from single steps or from rollups. */

import { max } from "d3-array";
import { type Address, get } from "../core/api";
import type { Trend } from "../core/api.generated";
import { checkName, readableUnit } from "../core/checks";
import { duration, iso } from "../core/format";
import { useLoaded } from "../core/legacy";
import { streamUrl } from "../core/live";
import { setCursor } from "../core/range";
import { frame, isPast } from "../core/step";
import { CATEGORIES } from "../core/theme";
import type { Severity } from "../core/types";
import { Chart } from "../ui/chart";
import { Empty } from "../ui/controls";
import type { Band, Line, Shade } from "../ui/plot";
import { readingOf, sensorsOf, useSensorPage } from "./sensors";

interface Props {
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
/** The lines use no yellow, which is hard to see on white, and no second blue. */
const COLOURS = ["var(--accent)", ...[0, 4, 3, 5, 7].map((index) => CATEGORIES[index]), "var(--above)", "var(--ink)"];

/** Fetch a trend, and record which sensors were asked for, since a reply stays on screen until the next one comes. */
async function load(address: Address<Trend>): Promise<Trend & { asked: string[] }> {
  return { ...(await get(address)), asked: new URL(address, location.href).searchParams.getAll("sensor") };
}

export function useTrend(entities: string[], sensors: string[], start: number, end: number, points?: number) {
  const query = { entity: entities, sensor: sensors, start: iso(Math.floor(start)), end: iso(Math.ceil(end)), points };
  return useLoaded(entities.length ? streamUrl("trend", query) : null, undefined, load);
}

function SensorChart({ trend, sensor, ...props }: Props & { trend: Trend; sensor: Trend["sensors"][number] }) {
  const { entities, start, end, shade, height = 160 } = props;
  const now = frame.value;
  const own = entities.flatMap((entity, index) =>
    trend.series
      .filter((one) => one.entity === entity && one.sensor === sensor.name)
      .map((one) => ({ ...one, colour: COLOURS[index % COLOURS.length], dashed: index >= COLOURS.length })),
  );
  const [lead, peers] = [own.find((one) => one.entity === entities[0]), trend.peers[sensor.name]];
  const check = now?.sensors.find((one) => one.subsystem && one.name === sensor.name);
  const { unit, factor } = readableUnit(
    check ?? sensor,
    max([...(lead?.max ?? []), ...(peers?.high ?? [])], Number) ?? 0,
  );
  const scaled = (values: (number | null)[]) =>
    factor === 1 ? values : values.map((value) => value && value * factor);
  const lines: Line[] = own.map(({ entity, mean, colour, dashed }) => ({
    name: entity,
    values: scaled(mean),
    colour,
    dashed,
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

export function Trends(props: Props) {
  const [entities, { first = [], start, end }] = [props.entities.slice(0, MOST_ENTITIES), props];
  const known = props.sensors ?? (frame.value ? sensorsOf(frame.value, entities) : []);
  const { shown, finder, more } = useSensorPage([...new Set([...first, ...known])], props.findable);
  const { data: trend, error } = useTrend(shown.length ? entities : [], shown, start, end);
  const read = (name: string) => trend?.series.some((one) => one.sensor === name && one.mean.some((y) => y !== null));
  const sensors = shown.flatMap((name) => trend?.sensors.filter((one) => one.name === name && read(name)) ?? []);
  const unread = shown.filter((name) => trend?.asked.includes(name) && !read(name));
  const waiting = unread.length < shown.length ? "Loading…" : "No readings are stored for this period.";
  return (
    <>
      {finder}
      {error && <p class="error">{error}</p>}
      {!error && !sensors.length && <Empty>{shown.length ? waiting : "No sensor matches."}</Empty>}
      <div class={sensors.length > 1 ? "grid charts" : ""}>
        {trend &&
          sensors.map((sensor) => (
            <SensorChart key={sensor.name} {...props} entities={entities} trend={trend} sensor={sensor} />
          ))}
      </div>
      {sensors.length > 0 && unread.length > 0 && <p class="note">No readings in this period: {unread.join(", ")}.</p>}
      {more}
    </>
  );
}
