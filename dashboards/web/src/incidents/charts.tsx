/** This panel charts an incident's sensors before, during and after the incident. */
import { useLayoutEffect } from "preact/hooks";
import { count } from "../core/format";
import { latest, stream } from "../core/live";
import { dataOf } from "../core/loader";
import { between, newest, range, subject } from "../core/range";
import { href, param, set } from "../core/route";
import type { IncidentDetail } from "../core/types";
import { useSensorPage } from "../fleet/sensors";
import { type AskedTrend, Trends, useTrend } from "../fleet/trend";
import { HitPanel } from "../flights/disruptions/hits";
import { Await } from "../ui/await";
import { Chart } from "../ui/chart";
import { Panel, Toggle } from "../ui/controls";
import { nodeLink } from "../ui/marks";
import { TimeBar } from "../ui/timebar";
import { byWeight } from "./evidence";

const [MOST_NODES, HEIGHT] = [6, 210];
/** At least this many steps are shown around an incident. */
const LEAST_MARGIN = 18;

/**
 * Set the page's period, with enough before the incident to see what was normal and enough after to see the outcome.
 */
function useSurroundings({ since, started, ended }: IncidentDetail): void {
  const [first, last] = [
    Math.min(Date.parse(since), Date.parse(started)),
    ended ? Date.parse(ended) : Math.max(newest.value, Date.parse(started)),
  ];
  const margin = Math.max((last - first) / 2, LEAST_MARGIN * 1000 * (stream.value?.interval ?? 60));
  const [start, end] = [first - margin, Math.min(last + margin, Math.max(newest.value, last))];
  useLayoutEffect(() => {
    subject.value = { start, end };
    return () => {
      subject.value = undefined;
    };
  }, [start, end]);
}

/** Return a shaded stretch for each severity that the incident has had. */
function shading({ events }: IncidentDetail) {
  const turns = events.filter(
    (event, index) =>
      event.state === "resolved" ||
      event.severity !== events[index - 1]?.severity ||
      events[index - 1].state === "resolved",
  );
  return turns.flatMap(({ state, time, severity }, index) =>
    state === "firing"
      ? { start: Date.parse(time), end: turns[index + 1] ? Date.parse(turns[index + 1].time) : newest.value, severity }
      : [],
  );
}

/** Chart a whole peer group, for an incident that names no node. The trend of any member includes the group's band. */
function GroupCharts({ incident, sensors }: { incident: IncidentDetail; sensors: string[] }) {
  const [now, span] = [latest.value, range.value];
  const member = now?.names.find((_, row) => now.labels.group?.[row] === incident.labels.group) ?? now?.names.at(0);
  const loaded = useTrend(member ? [member] : [], sensors, span.start, span.end);
  const isRead = (name: string) => dataOf(loaded)?.peers[name]?.middle.some((value) => value !== null);
  const read = dataOf(loaded)?.sensors.map(({ name }) => name) ?? [];
  const { shown, finder, more } = useSensorPage((sensors.length ? sensors : read).filter(isRead));
  const chart = (trend: AskedTrend, name: string) => (
    <Chart
      key={name}
      title={name}
      unit={trend.sensors.find((one) => one.name === name)?.unit}
      note="the median, in the middle 90% of nodes"
      scope={{ group: incident.labels.group }}
      xs={trend.times}
      lines={[{ name: "median", values: trend.peers[name].middle }]}
      bands={[{ name: "middle 90%", ...trend.peers[name] }]}
      {...{ span, shade: shading(incident), height: HEIGHT }}
    />
  );
  return (
    <Await of={loaded} empty="No readings are stored for this period." isEmpty={() => !read.some(isRead)}>
      {(trend) => [finder, ...shown.map((name) => chart(trend, name)), more]}
    </Await>
  );
}

export function Charts({ incident }: { incident: IncidentDetail }) {
  useSurroundings(incident);
  const evidence = byWeight(incident);
  const named = [...new Set([...evidence.flatMap((one) => one.entity ?? []), ...incident.entities])];
  // In a records stream, a carrier has no readings of its own, and an alert names fields that need not be sensors.
  const records = stream.value?.kind === "records";
  const drawn = records ? named.filter((one) => latest.value?.names.includes(one)) : named;
  const telling = evidence.flatMap((one) => one.sensors.slice(0, 1));
  const first = records
    ? []
    : [...new Set([...telling, ...evidence.flatMap((one) => one.sensors), ...incident.sensors])];
  const chosen = param("others") ? [] : first;
  const marks = evidence.map(({ sensors: [sensor], ...found }) => ({ ...found, sensor }));
  const tools = (
    <>
      {(param("from") || param("to")) && (
        <button type="button" onClick={() => set({ from: null, to: null, first: null, last: null })}>
          Around the incident
        </button>
      )}
      {named.length > 0 && !records && (
        <a href={nodeLink(named[0], incident.ended && incident.started)}>The page of {named[0]}</a>
      )}
      {drawn.length > MOST_NODES && (
        <a href={href({ view: "compare", nodes: drawn.join(), ...between(range.value.start, range.value.end) })}>
          Compare all {drawn.length}
        </a>
      )}
      {first.length > 0 && drawn.length > 0 && <Toggle name="others" label="All sensors" />}
    </>
  );
  const note = drawn.length > MOST_NODES ? `The first ${MOST_NODES} of ${count(drawn.length, "nodes")}.` : undefined;
  const charts = (
    <Panel title={named.length && !drawn.length ? "Period" : "Sensors"} note={note} tools={tools}>
      <TimeBar />
      {!named.length && <GroupCharts incident={incident} sensors={first} />}
      {drawn.length > 0 && (
        <Trends
          entities={drawn.slice(0, MOST_NODES)}
          sensors={chosen.length ? chosen : undefined}
          {...{ first, marks, shade: shading(incident), height: HEIGHT, ...range.value }}
        />
      )}
    </Panel>
  );
  if (!records || !named.length) return charts;
  return (
    <div class="hits">
      <HitPanel incident={incident} entity={named[0]} />
      {charts}
    </div>
  );
}
