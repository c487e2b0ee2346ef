/** This view shows one Slurm job, with its alerts and with the readings of its nodes side by side. */

import { max, median } from "d3-array";
import type { JobRun } from "../core/api.generated";
import { count, moment, natural, number } from "../core/format";
import { columnsByKind } from "../core/frame";
import { href, param } from "../core/route";
import { alerts, isPast, ranks } from "../core/step";
import type { Frame } from "../core/types";
import { AlertList } from "../ui/alerts";
import { Await } from "../ui/await";
import { Empty, Panel, useShown } from "../ui/controls";
import { atStep, Export } from "../ui/export";
import { stepLink } from "../ui/marks";
import { JobCharts, sensorsByInterest } from "./jobCharts";
import { chartedPeriod, useJobRun } from "./jobRun";
import { toneOf } from "./jobs";
import { readingsTable } from "./sensors";

const [MOST_ROWS, MOST_ALERTING_ROWS] = [25, 20];
const [MOST_LISTED, MOST_SENSORS] = [6, 3];
/** A coarse sensor reads the same on most nodes, so the typical distance is at least this share of the median. */
const LEAST_SPREAD = 0.005;

/** Return the sensors in which each node stands out over the run, with the most telling nodes and sensors first. */
function outliersOf(job: JobRun, frame: Frame): Map<string, string[]> {
  const found = new Map<string, string[]>();
  for (const sensor of sensorsByInterest(job, frame))
    for (const entity of job.charts[sensor].outliers) found.set(entity, [...(found.get(entity) ?? []), sensor]);
  return found;
}

/**
 * Draw a row for each node. A reading is shaded by its distance from the median, and fully at a quarter of it. A long
 * table starts with the nodes that are chosen or under an alert, and then with those furthest from the median.
 */
function SideBySide({ frame, job }: { frame: Frame; job: JobRun }) {
  const [{ entities }, rows] = [job, new Map(frame.names.map((name, row) => [name, row]))];
  const cell = (entity: string, column: number) =>
    frame.values[(rows.get(entity) ?? Number.NaN) * frame.sensors.length + column];
  const columns = columnsByKind(frame.sensors).flatMap((column) => {
    const middle = median(entities, (entity) => cell(entity, column));
    if (middle === undefined) return [];
    const typical = median(entities, (entity) => Math.abs(cell(entity, column) - middle)) ?? 0;
    return { column, middle, spread: Math.max(typical, LEAST_SPREAD * Math.abs(middle)) || 1 };
  });
  const shade = (value: number, middle: number) => {
    const share = Math.min(Math.abs(value / middle - 1) / 0.25, 1) || 0;
    return `color-mix(in srgb, var(--${value > middle ? "above" : "below"}) ${Math.round(45 * share ** 2)}%, transparent)`;
  };
  const isLong = entities.length > MOST_ROWS;
  const ordered = entities
    .map((entity) => ({
      entity,
      chosen: Number(isLong && entity === param("node")),
      rank: ranks.value.get(entity) ?? 0,
      distance: (isLong && max(columns, (one) => Math.abs(cell(entity, one.column) - one.middle) / one.spread)) || 0,
    }))
    .sort((a, b) => b.chosen - a.chosen || b.rank - a.rank || b.distance - a.distance || natural(a.entity, b.entity));
  // Many nodes under an alert must not crowd out the furthest of the others.
  const crowding = ordered.filter(({ chosen, rank }) => chosen || rank).length - MOST_ALERTING_ROWS;
  if (isLong && crowding > 0) ordered.splice(MOST_ROWS, 0, ...ordered.splice(MOST_ALERTING_ROWS, crowding));
  const [shown, more] = useShown("nodes", ordered, MOST_ROWS);
  return (
    <>
      <div class="sideways">
        <table class="list">
          <thead>
            <tr>
              <th>Node</th>
              {columns.map(({ column }) => (
                <th key={column}>
                  {frame.sensors[column].name} <span class="note">{frame.sensors[column].unit}</span>
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map(({ entity }) => (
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
      {more && (
        <p class="note">
          {shown.length} of {count(entities.length, "nodes")}: those under an alert, and those furthest from the middle.
        </p>
      )}
      {more}
    </>
  );
}

/** List the nodes that had an alert or stand out at any time of the run, which a single step may not show. */
function NotableNodes({ job, frame }: { job: JobRun; frame: Frame }) {
  const outliers = outliersOf(job, frame);
  const hadAlert = (entity: string) => Object.hasOwn(job.alerted, entity);
  const all = [...new Set([...outliers.keys(), ...Object.keys(job.alerted).sort(natural)])];
  const [shown, more] = useShown("notable nodes", all, MOST_LISTED);
  if (!all.length) return null;
  const sensorsOf = (entity: string) => {
    const names = outliers.get(entity) ?? [];
    const rest = names.length > MOST_SENSORS ? ` and ${names.length - MOST_SENSORS} more` : "";
    return names.length > 0 && `Stands out in ${names.slice(0, MOST_SENSORS).join(", ")}${rest}.`;
  };
  return (
    <Panel
      title="Nodes that differ"
      note={chartedPeriod() ? "Over its run, within the period." : "Over its whole run."}
    >
      {shown.map((entity) => (
        <p key={entity} class="written">
          <a href={href({ view: "node", node: entity })}>
            <b>{entity}</b>
          </a>{" "}
          {hadAlert(entity) && <span class={`tag ${job.alerted[entity]}`}>{job.alerted[entity]} alert</span>}{" "}
          <span class="note">{sensorsOf(entity)}</span>
        </p>
      ))}
      {more}
    </Panel>
  );
}

function Run({ job, frame }: { job: JobRun; frame: Frame }) {
  const [now, entities] = [Date.parse(frame.time), new Set(job.entities)];
  const running = !(now >= Date.parse(job.ended ?? "") || (isPast.value && now < Date.parse(job.started ?? "")));
  const own = running ? alerts.value.filter((alert) => alert.entities.some((one) => entities.has(one))) : [];
  const facts = [job.name, job.user, job.partition && `partition ${job.partition}`, count(job.size, "nodes")];
  const saver = (
    <Export
      name={`nodes of job ${job.id}`}
      scope={{ job: job.task || job.id, ...atStep(frame) }}
      table={() => readingsTable(frame, job.entities)}
    />
  );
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
        <NotableNodes job={job} frame={frame} />
        <Panel title="Alerts">
          <AlertList alerts={own} none={running ? "None is firing on its nodes." : "It did not run at this time."} />
        </Panel>
      </div>
      <div class="stack">
        <Panel
          title="Nodes side by side"
          note={running ? "Violet is above the job's middle node, and teal below." : ""}
          tools={running && saver}
        >
          {running ? (
            <SideBySide frame={frame} job={job} />
          ) : (
            <Empty>
              It did not run at this time.{" "}
              {job.times.length > 0 && <a href={stepLink(job.times[job.times.length - 1])}>Go to its last step</a>}
            </Empty>
          )}
        </Panel>
        <JobCharts job={job} frame={frame} />
      </div>
    </div>
  );
}

export function JobPage({ frame }: { frame: Frame }) {
  const loaded = useJobRun("The job", param("job"));
  return <Await of={loaded}>{(job) => <Run job={job} frame={frame} />}</Await>;
}
