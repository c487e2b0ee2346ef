/** This module fetches Slurm's jobs, node states and actions, and shows them in panels that any view can use. */

import { count, iso, moment, words } from "../core/format";
import { useApi } from "../core/legacy";
import { firing, latest, stream, streamUrl } from "../core/live";
import { cursor } from "../core/range";
import { href } from "../core/route";
import { isPast } from "../core/step";
import type { Action, SlurmStatus } from "../core/types";
import { Empty, Panel, useShown } from "../ui/controls";
import { JobTag, StateTag } from "../ui/slurmTags";
import { useAction, WhyOff } from "../ui/useAction";

/** Fetch what Slurm said at the time cursor, or what it says now. */
export function useSlurm<Path extends string>(path: Path, query: Record<string, string | undefined> = {}) {
  const [slurm, time] = [stream.value?.slurm, isPast.value ? iso(cursor.value ?? 0) : null];
  const version = time ? null : (slurm?.answered ?? latest.value?.time);
  return useApi(slurm ? streamUrl(path, { time, ...query }) : null, version);
}

export function NodeLink({ name, entities }: { name: string; entities: string[] }) {
  return entities.length ? <a href={href({ view: "node", node: entities[0] })}>{name}</a> : name;
}

export function ActionList({ entity }: { entity?: string }) {
  const version = `${stream.value?.slurm?.answered} ${firing.value.length}`;
  const { data, error } = useApi(streamUrl("actions", { entity }), version);
  const [shown, more] = useShown("actions", data ?? []);
  if (!data) return error ? <p class="error">{error}</p> : null;
  if (!shown.length) return entity ? null : <Empty>Nothing has been done.</Empty>;
  const tone = ({ action, outcome }: Action) =>
    action === "halt" || ["failed", "unknown", "started"].includes(outcome) ? "critical" : "info";
  return (
    <ul class="alerts">
      {shown.map((one) => (
        <li key={one.id} class={`alert ${tone(one)}`}>
          <p class="note">
            <b>
              {one.action} {one.node}
            </b>{" "}
            {words(one.outcome)} · {moment(one.time)} {one.by && `· by ${one.by}`}
          </p>
          <p>{one.detail}</p>
        </li>
      ))}
      {more}
    </ul>
  );
}

export function NodeInSlurm({ entity }: { entity: string }) {
  const node = useSlurm("nodes", { entity }).data?.at(0);
  const { data, error } = useSlurm("jobs", { entity });
  const [jobs, more] = useShown("jobs", data ?? []);
  if (!stream.value?.slurm) return null;
  return (
    <Panel title="In Slurm" tools={node && <StateTag state={node} />}>
      {node?.reason && <p class="written">{node.reason}</p>}
      {jobs.length ? (
        <p class="tools">
          {jobs.map((job) => (
            <JobTag key={job.id} job={job} />
          ))}
          {more}
        </p>
      ) : (
        <p class="note">{data ? "No job is known to run on it." : (error ?? "Loading…")}</p>
      )}
      <ActionList entity={entity} />
    </Panel>
  );
}

export function SlurmSource({ slurm }: { slurm: SlurmStatus }) {
  const state = <span class={`tag ${slurm.state === "disconnected" ? "critical" : ""}`}>{slurm.state}</span>;
  return (
    <Panel title="Slurm" note={slurm.source} tools={state}>
      {slurm.detail && <p class="error">{slurm.detail}</p>}
      <p>
        {count(slurm.nodes, "nodes")} and {count(slurm.jobs, "running jobs")}
        {slurm.answered && `, as of ${moment(slurm.answered)}`}.
      </p>
      {!slurm.applies && <p class="note">The readings are of the past, so none of this is applied to them.</p>}
    </Panel>
  );
}

export function SlurmActions({ slurm }: { slurm: SlurmStatus }) {
  const { act, error, off } = useAction();
  const caps = `at most ${slurm.max_per_hour} an hour and ${slurm.max_total} in total`;
  const mode = slurm.action === "none" ? "Off." : `${slurm.dry_run ? "Dry run of " : ""}${slurm.action}, ${caps}.`;
  const reset = () => confirm("Allow actions again, with both counts at zero?") && act(streamUrl("actions/reset"));
  return (
    <Panel title="Actions" note={mode[0].toUpperCase() + mode.slice(1)}>
      {slurm.halted && <p class="error">Stopped: {slurm.halted}.</p>}
      {slurm.halted && <WhyOff />}
      {slurm.halted && (
        <button type="button" disabled={off} onClick={reset}>
          Allow actions again
        </button>
      )}
      {error && <p class="error">{error}</p>}
      {slurm.paused && <p class="note">Paused, since {slurm.paused}.</p>}
      <ActionList />
    </Panel>
  );
}
