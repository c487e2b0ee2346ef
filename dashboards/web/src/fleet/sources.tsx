/** This view shows the state of a stream's collectors and scoring, and of the daemon's notifiers and store. */
import { url, useApi } from "../core/api";
import { count, duration, number, words } from "../core/format";
import { stream } from "../core/live";
import type { Counters } from "../core/types";
import { Panel } from "../ui/controls";
import { SensorTable } from "./sensorTable";
import { SlurmSource } from "./slurm";

function Refusals({ counts }: { counts: Counters }) {
  const reasons = Object.entries(counts.dropped);
  if (!reasons.length) return <p class="note">Nothing has been refused.</p>;
  return reasons.map(([reason, number]) => (
    <div key={reason}>
      <b>
        {words(reason)}: {number.toLocaleString("en")}
      </b>
      {counts.samples
        .filter((sample) => sample.reason === reason)
        .map((sample) => (
          <p key={sample.detail} class="note">
            {sample.detail}
          </p>
        ))}
    </div>
  ));
}

export function Sources() {
  const status = stream.value;
  const { data: daemon, error } = useApi(url("status"), status);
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
          <p>
            {count(one.received, status.kind === "fleet" ? "readings" : "records")} received, {number(one.rate)} a
            second lately.
            {one.nodes > 0 && ` ${count(one.nodes, "nodes")}, such as ${one.examples.join(", ")}.`}
          </p>
          <p class="tools">
            {Object.entries(one.sensors)
              .slice(0, 60)
              .map(([sensor, unit]) => (
                <span key={sensor} class="tag">
                  {sensor} {unit && `(${unit})`}
                </span>
              ))}
          </p>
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
        {Object.entries(status.skew)
          .slice(0, 8)
          .map(([node, seconds]) => (
            <p key={node}>
              The clock of {node} is {duration(Math.abs(seconds))} {seconds > 0 ? "ahead" : "behind"}.
            </p>
          ))}
        <Refusals counts={status.scoring} />
      </Panel>
      <Panel title="Notifiers and store">
        {daemon?.notifiers.length === 0 && <p class="note">No notifier is configured, so alerts page no one.</p>}
        {daemon?.notifiers.map((one) => (
          <p key={one.name} class={one.error ? "error" : ""}>
            {one.name}: {one.sent} sent, {one.waiting} waiting. {one.error}
          </p>
        ))}
        {error && <p class="error">{error}</p>}
        {daemon?.store_error && <p class="error">The store cannot be written: {daemon.store_error}</p>}
        {daemon && !daemon.store_error && !error && <p>The store is writable.</p>}
        {daemon?.reload_error && <p class="error">The last reload was refused: {daemon.reload_error}</p>}
      </Panel>
      <SensorTable status={status} />
    </div>
  );
}
