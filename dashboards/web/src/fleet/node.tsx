/** This view shows one node: its checks, alerts and incidents, its sensors over the period, and its state in Slurm. */

import { useState } from "preact/hooks";
import { url } from "../core/api";
import { count } from "../core/format";
import { nodesOf } from "../core/incident";
import { name, stream } from "../core/live";
import { dataOf, together } from "../core/loader";
import { periodQuery, range } from "../core/range";
import { href, param } from "../core/route";
import { alerts, isPast } from "../core/step";
import type { Frame } from "../core/types";
import { pick, useGlyphValues } from "../glyphs/values";
import { useIncidents } from "../incidents/data";
import { IncidentTable } from "../incidents/list";
import { AlertList } from "../ui/alerts";
import { Await } from "../ui/await";
import { Sized } from "../ui/canvas";
import { Empty, Panel } from "../ui/controls";
import { exactly, SilenceForm } from "../ui/silence";
import { Checks, useChecks } from "./checks";
import { besideNeighbours } from "./compare";
import { NodeGlyph, PLAIN } from "./legend";
import { checksAmong, sensorsOf } from "./sensors";
import { NodeInSlurm } from "./slurm";
import { GlyphStrip } from "./strip";
import { Trends } from "./trend";

/** A sensor that is this many deviations from its expectation is shown first, even without an alert. */
const ODD = 3;
/** The daemon lists at most this many incidents at once. */
const MOST_SHADED = 1000;

/** Return the link to the close-up of a node's peer group, in a plot that the group has and that shows a telling sensor. */
function closeUpLink(frame: Frame, node: string, telling: string[]): string {
  const group = frame.labels.group?.[frame.names.indexOf(node)];
  const isRead = (sensor: string) => Object.hasOwn(frame.quantiles[group ?? ""] ?? {}, sensor);
  const [lead] = telling.filter(isRead);
  const scored = frame.plots.find((one) => (one.group ?? "all") === group && one.sensors.includes(lead));
  const pair = [...new Set([...telling, ...sensorsOf(frame, [node])])].filter(isRead).slice(0, 2);
  const plot = lead && JSON.stringify(scored?.sensors ?? pair);
  return href({ view: "outliagnostics", time: frame.time, group, plot });
}

/** Chart the node's sensors over a period of which no step is stored. */
export function NodeCharts({ frame }: { frame: Frame }) {
  const node = param("node") ?? "";
  const first = [param("sensor") ?? []].flat();
  return (
    <Panel title="Sensors" note={`Of ${node}.`}>
      <Trends entities={[node]} sensors={sensorsOf(frame, [node])} first={first} {...range.value} />
    </Panel>
  );
}

export function NodePage({ frame }: { frame: Frame }) {
  const [node, values, [silencing, setSilencing]] = [param("node") ?? "", useGlyphValues(frame), useState(false)];
  const address = url("incidents", { stream: name.value, entity: node, ...periodQuery(), limit: MOST_SHADED });
  const [listed, checked] = [useIncidents("The shading of its incidents", address), useChecks(frame, node)];
  const [{ incidents = [], total = 0 } = {}, checks] = [dataOf(listed), dataOf(checked)?.checks];
  if (!node) return <Empty>Choose a node on the wall, or search for one.</Empty>;

  const row = frame.names.indexOf(node);
  const own = alerts.value.filter((alert) => nodesOf(alert).includes(node));
  const sensors = sensorsOf(frame, [node]);
  const score = (column: number) => Math.abs(dataOf(values)?.scores[row * frame.sensors.length + column] ?? 0);
  const odd = frame.sensors.filter((_, column) => score(column) >= ODD).map((sensor) => sensor.name);
  const chosen = param("sensor") ?? "";
  const asked = checks?.find((check) => check.sensors.includes(chosen))?.sensors ?? [];
  const named = [chosen, ...asked, ...[...own, ...incidents].flatMap((alert) => alert.sensors), ...odd];
  const ofChecks = checksAmong(frame, named);
  const telling = named.filter((sensor) => sensors.includes(sensor) || ofChecks.includes(sensor));
  const plotted = telling.filter((sensor) => !ofChecks.includes(sensor));
  const place = Object.entries(frame.labels).filter(
    ([key, labels]) =>
      labels[row] && labels[row] !== "all" && !(key === "partitions" && labels[row] === frame.labels.partition?.[row]),
  );
  const drawn = dataOf(values);
  const shade = incidents.map(({ started, ended, worst, sensors }) => ({
    start: Date.parse(started),
    end: ended ? Date.parse(ended) : range.value.end,
    severity: worst,
    sensors,
  }));
  const shaded =
    incidents.length < total ? `The latest ${count(incidents.length, "incidents")} of ${total}` : "Its incidents";
  const note = `${dataOf(listed) ? `${shaded} are shaded. ` : ""}Drag along a chart to zoom.`;
  return (
    <div class="columns overview">
      <div class="stack">
        <Panel title={node} note={place.map(([key, labels]) => `${key} ${labels[row]}`).join(" · ")} class="subject">
          {row < 0 ? (
            <Empty>It has no readings at this time.</Empty>
          ) : (
            <Await of={values}>{(glyphs) => <NodeGlyph values={glyphs} row={row} />}</Await>
          )}
          {row >= 0 && drawn && <p class="note">A plain circle is {PLAIN[drawn.reference]}.</p>}
          <div class="tools">
            {stream.value?.kind === "fleet" && (
              <a href={besideNeighbours(frame, node, telling[0])}>Compare with neighbours</a>
            )}
            <a href={closeUpLink(frame, node, plotted)}>Close-up of this step</a>
            {stream.value?.kind === "records" && <a href={href({ view: "map", airport: node })}>On the map</a>}
            <button type="button" aria-expanded={silencing} onClick={() => setSilencing(!silencing)}>
              Silence this node
            </button>
          </div>
          {silencing && (
            <SilenceForm
              matchers={[exactly("stream", name.value ?? ""), exactly("entity", node)]}
              onDone={() => setSilencing(false)}
            />
          )}
        </Panel>
        <Panel title="Alerts">
          <AlertList alerts={own} none={isPast.value ? "None was firing at this time." : "None is firing."} />
        </Panel>
        <Panel title="Its incidents">
          <IncidentTable entity={node} />
        </Panel>
        <NodeInSlurm entity={node} />
      </div>
      <div class="stack">
        <Checks node={node} loaded={checked} />
        <Panel title="Sensors" note={note} class="charted">
          <Trends
            key={node}
            entities={[node]}
            sensors={sensors}
            first={telling}
            findable={checks?.flatMap((check) => check.sensors)}
            shade={shade}
            {...range.value}
          />
        </Panel>
        <Panel title="Glyph over time" note="Against what is expected.">
          <Await of={together(values, listed)}>
            {([glyphs]) => {
              const spokes = Array.from(pick(glyphs.spokes, row < 0 ? null : glyphs.spokesOf([row])));
              return <Sized>{(width) => <GlyphStrip {...{ frame, node, spokes, width }} episodes={shade} />}</Sized>;
            }}
          </Await>
        </Panel>
      </div>
    </div>
  );
}
