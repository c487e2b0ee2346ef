/** This view shows the state of a stream's collectors and scoring, and of the daemon's notifiers and store. */
import { groups } from "d3-array";
import { url } from "../core/api";
import { useFetch } from "../core/fetching";
import { count, duration, number, words } from "../core/format";
import { stream } from "../core/live";
import type { Counters, Reply, StreamStatus } from "../core/types";
import { family } from "../glyphs/spokes";
import { Await } from "../ui/await";
import { Panel, useShown } from "../ui/controls";
import { SeverityMark } from "../ui/marks";
import { SensorTable } from "./sensorTable";
import { SlurmSource } from "./slurm";

const [MOST_TAGS, MOST_CLOCKS] = [60, 8];

/** A preset that keeps nothing of a reply is most likely set on another exporter's port, which refusals would hide. */
const isPresetWarning = ({ reason, detail }: Counters["samples"][number]) =>
  reason === "no_readings" && detail.startsWith("the preset ");

/** Show a tag for each sensor, or if they are many for each family. The sensors of checks are only counted. */
function SensorTags({ sensors, table }: { sensors: Record<string, string>; table: StreamStatus["sensor_table"] }) {
  const checks = new Set(table.filter((sensor) => sensor.subsystem).map(({ name }) => name));
  const measured = Object.entries(sensors).filter(([name]) => !checks.has(name));
  const tags =
    measured.length > MOST_TAGS
      ? groups(measured, ([name]) => family(name)).map(([name, own]) =>
          own.length > 1 ? [`${name} ×${own.length}`, own[0][1]] : own[0],
        )
      : measured;
  const checked = Object.keys(sensors).length - measured.length;
  return (
    <p class="tools">
      {tags.slice(0, MOST_TAGS).map(([sensor, unit]) => (
        <span key={sensor} class="tag">
          {sensor} {unit && `(${unit})`}
        </span>
      ))}
      {tags.length > MOST_TAGS && (
        <span class="note">and {tags.length - MOST_TAGS} more, which the sensor table lists</span>
      )}
      {checked > 0 && <span class="note">{count(checked, "sensors")} for checks</span>}
    </p>
  );
}

function Refusals({ counts }: { counts: Counters }) {
  const reasons = Object.entries(counts.dropped);
  if (!reasons.length) return <p class="note">Nothing has been refused.</p>;
  return reasons.map(([reason, number]) => (
    <div key={reason}>
      <b>
        {words(reason)}: {number.toLocaleString("en")}
      </b>
      {counts.samples
        .filter((sample) => sample.reason === reason && !isPresetWarning(sample))
        .map((sample) => (
          <p key={sample.detail} class="note">
            {sample.detail}
          </p>
        ))}
    </div>
  ));
}

/** List the nodes whose clocks are off, the furthest first. The daemon names only so many of them. */
function SkewedClocks({ status: { skew, skewed } }: { status: StreamStatus }) {
  const named = Object.entries(skew).sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]));
  const [shown, more] = useShown("skewed clocks", named, MOST_CLOCKS);
  return (
    <>
      {shown.map(([node, seconds]) => (
        <p key={node}>
          The clock of {node} is {duration(Math.abs(seconds))} {seconds > 0 ? "ahead" : "behind"}.
        </p>
      ))}
      {shown.length < skewed && (
        <p class="note">
          These are the furthest {shown.length} of {count(skewed, "clocks")} that are off.
        </p>
      )}
      {more}
    </>
  );
}

function NotifiersAndStore({ daemon }: { daemon: Reply<"status"> }) {
  return (
    <>
      {daemon.notifiers.length === 0 && <p class="note">No notifier is configured, so alerts page no one.</p>}
      {daemon.notifiers.map((one) => (
        <p key={one.name} class={one.error ? "error" : ""}>
          {one.name}: {one.sent} sent, {one.waiting} waiting. {one.error}
        </p>
      ))}
      {daemon.store_error ? (
        <p class="error">The store cannot be written: {daemon.store_error}</p>
      ) : (
        <p>The store is writable.</p>
      )}
      {daemon.reload_error && <p class="error">The last reload was refused: {daemon.reload_error}</p>}
    </>
  );
}

export function Sources() {
  const status = stream.value;
  const loaded = useFetch("The state of the notifiers and the store", url("status"), status);
  if (!status) return null;
  return (
    <div class="grid wide">
      {status.collectors.map((one) => (
        <Panel
          key={one.name}
          title={one.name}
          note={one.source}
          tools={<span class={`tag ${one.state === "disconnected" ? "critical" : ""}`}>{one.state}</span>}
        >
          {one.detail && <p class="error">{one.detail}</p>}
          {[...new Set(one.samples.filter(isPresetWarning).map(({ detail }) => detail))].map((detail) => (
            <p key={detail} class="alert warning">
              <span>
                <SeverityMark severity="warning" /> {detail.replace("the", "The")}
              </span>
            </p>
          ))}
          <p>
            {count(one.received, status.kind === "fleet" ? "readings" : "records")} received, {number(one.rate)} a
            second lately.
            {one.nodes > 0 && ` ${count(one.nodes, "nodes")}, such as ${one.examples.join(", ")}.`}
          </p>
          {one.ignored > 0 && <p>{count(one.ignored, "readings")} ignored, of series that nothing uses.</p>}
          <SensorTags sensors={one.sensors} table={status.sensor_table} />
          <Refusals counts={one} />
        </Panel>
      ))}
      {status.slurm && <SlurmSource slurm={status.slurm} />}
      <Panel title="Scoring">
        <p>
          A step every {duration(status.interval)}.
          {status.lag !== null && ` The last was ${duration(status.lag)} old when it closed.`}
          {status.catching_up && " It is catching up, and pages only for what still holds at the end."}
        </p>
        {status.stuck && <p class="error">It is stuck: nothing has been scored for a long time.</p>}
        {status.failing.length > 0 && <p class="error">Failing: {status.failing.join(", ")}</p>}
        {status.warnings.map((warning) => (
          <p key={warning} class="error">
            {warning}
          </p>
        ))}
        <SkewedClocks status={status} />
        <Refusals counts={status.scoring} />
      </Panel>
      <Panel title="Notifiers and store">
        <Await of={loaded}>{(daemon) => <NotifiersAndStore daemon={daemon} />}</Await>
      </Panel>
      <SensorTable status={status} />
    </div>
  );
}
