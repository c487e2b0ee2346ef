/** This view shows one Slurm job, with its alerts and with the readings of its nodes side by side. */

import { median } from "d3-array";
import { count, moment, natural, number } from "../core/format";
import { columnsByKind } from "../core/frame";
import { period, range, setCursor } from "../core/range";
import { href, param } from "../core/route";
import { alerts, isPast, ranks } from "../core/step";
import { CATEGORIES } from "../core/theme";
import type { Frame } from "../core/types";
import { AlertList } from "../ui/alerts";
import { Chart } from "../ui/chart";
import { Empty, Key, Panel, useShown } from "../ui/controls";
import { Export } from "../ui/export";
import { toneOf } from "./jobs";
import { readingsTable, useSensorPage } from "./sensors";
import { useSlurm } from "./slurm";

const REST = "color-mix(in srgb, var(--muted) 45%, transparent)";
const MOST_NAMED = 6;

/** Draw a row for each node. A reading is shaded by its distance from the median, and fully at a quarter of it. */
export function SideBySide({ frame, entities }: { frame: Frame; entities: string[] }) {
  const rows = new Map(frame.names.map((name, row) => [name, row]));
  const cell = (entity: string, column: number) =>
    frame.values[(rows.get(entity) ?? Number.NaN) * frame.sensors.length + column];
  const columns = columnsByKind(frame.sensors)
    .map((column) => ({ column, middle: median(entities, (entity) => cell(entity, column)) ?? Number.NaN }))
    .filter(({ middle }) => !Number.isNaN(middle));
  const shade = (value: number, middle: number) => {
    const share = Math.min(Math.abs(value / middle - 1) / 0.25, 1) || 0;
    return `color-mix(in srgb, var(--${value > middle ? "above" : "below"}) ${Math.round(45 * share ** 2)}%, transparent)`;
  };
  const rank = (entity: string) => ranks.value.get(entity) ?? 0;
  const [shown, more] = useShown(
    "nodes",
    entities.toSorted((a, b) => rank(b) - rank(a) || natural(a, b)),
  );
  return (
    <>
      <div class="sideways">
        <table class="list">
          <thead>
            <tr>
              <th>Node</th>
              {columns.map(({ column }) => (
                <th key={column}>{frame.sensors[column].name}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map((entity) => (
              <tr key={entity}>
                <td>
                  <a href={href({ view: "node", node: entity })}>{entity}</a>
                  {toneOf(entity) && <span class={`tag ${toneOf(entity)}`}>{toneOf(entity)}</span>}
                </td>
                {columns.map(({ column, middle }) => (
                  <td key={column} style={{ background: shade(cell(entity, column), middle) }}>
                    {number(cell(entity, column))}
                  </td>
                ))}
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      {more}
    </>
  );
}

export function JobPage({ frame }: { frame: Frame }) {
  const { data: job, error } = useSlurm("jobs/{job_id}", { job_id: param("job") ?? "" });
  const telling = new Set(
    alerts.value
      .filter((alert) => alert.entities.some((one) => job?.entities.includes(one)))
      .flatMap((alert) => alert.sensors),
  );
  const alerting = frame.sensors.flatMap(({ name }, column) => (telling.has(name) ? column : []));
  const sensors = [...new Set([...columnsByKind(frame.sensors), ...alerting])]
    .map((column) => frame.sensors[column])
    .filter(({ name }) => job && name in job.series)
    .toSorted((a, b) => +telling.has(b.name) - +telling.has(a.name));
  const { shown, finder, more } = useSensorPage(sensors.map(({ name }) => name));
  if (!job) return <Empty>{error ?? "Loading…"}</Empty>;
  const [xs, now] = [job.times.map(Date.parse), Date.parse(frame.time)];
  const running = !(now >= Date.parse(job.ended ?? "") || (isPast.value && now < Date.parse(job.started ?? "")));
  const own = running ? alerts.value.filter((alert) => alert.entities.some((one) => job.entities.includes(one))) : [];
  const few = job.entities.length <= MOST_NAMED;
  const named = job.entities.filter((entity) => few || (running && toneOf(entity))).slice(0, MOST_NAMED);
  const facts = [job.name, job.user, job.partition && `partition ${job.partition}`, count(job.size, "nodes")];
  const key = named.map((entity, index): [string, string] => [CATEGORIES[index], entity]);
  return (
    <div class="columns overview">
      <div class="stack">
        <Panel title={`Job ${job.task || job.id}`} note={facts.filter(Boolean).join(" · ")} class="subject">
          <p>
            {job.started && `Started ${moment(job.started)}. `}
            {job.ended ? `Ended ${moment(job.ended)}.` : "It is running."}
          </p>
          {job.entities.length < job.size && (
            <p class="note">{count(job.size - job.entities.length, "nodes")} of it sent no readings.</p>
          )}
        </Panel>
        <Panel title="Alerts">
          <AlertList alerts={own} none={running ? "None is firing on its nodes." : "It did not run at this time."} />
        </Panel>
      </div>
      <div class="stack">
        <Panel
          title="Nodes side by side"
          note={running ? "Violet is above the job's middle node, and teal below." : ""}
          tools={running && <Export name={`nodes of job ${job.id}`} table={() => readingsTable(frame, job.entities)} />}
        >
          {running ? (
            <SideBySide frame={frame} entities={job.entities} />
          ) : (
            <Empty>
              It did not run at this time.{" "}
              {xs.length > 0 && <a href={href({ time: job.times.at(-1) ?? null })}>Go to its last step</a>}
            </Empty>
          )}
        </Panel>
        <Panel
          title="Over the job's run"
          tools={<Key items={few ? key : [...key, [REST, named.length ? "the rest" : "a line for each node"]]} />}
        >
          {!sensors.length && <Empty>No step of its run is stored.</Empty>}
          {finder}
          <div class="grid wide">
            {sensors
              .filter(({ name }) => shown.includes(name))
              .map(({ name, unit }) => (
                <Chart
                  key={name}
                  title={name}
                  unit={unit}
                  xs={xs}
                  subject={`job ${job.id}`}
                  span={period.value.preset || period.value.implied ? undefined : range.value}
                  lines={Object.entries(job.series[name])
                    .map(([entity, values]) => ({
                      name: entity,
                      values,
                      colour: CATEGORIES[named.indexOf(entity)] ?? REST,
                    }))
                    .toSorted((a, b) => +named.includes(b.name) - +named.includes(a.name))}
                  cursor={now}
                  onPick={setCursor}
                  height={140}
                />
              ))}
          </div>
          {more}
        </Panel>
      </div>
    </div>
  );
}
