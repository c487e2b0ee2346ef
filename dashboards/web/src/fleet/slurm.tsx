/** This module fetches Slurm's jobs, node states and actions, and shows them in panels that any view can use. */

import type { Query } from "../core/api";
import { useFetch } from "../core/fetching";
import { count, iso, moment, words } from "../core/format";
import { firing, latest, stream, streamUrl } from "../core/live";
import { dataOf } from "../core/loader";
import { cursor } from "../core/range";
import { href } from "../core/route";
import type { Action, SlurmStatus } from "../core/types";
import { Await } from "../ui/await";
import { Panel, useShown } from "../ui/controls";
import { JobTag, StateTag } from "../ui/slurmTags";
import { useAction, WhyOff } from "../ui/useAction";

/** The daemon lists at most this many actions. */
const MOST_ACTIONS = 2000;

/** Return the time to ask Slurm's routes about, which is null for the present, and what changes when their replies may. */
export function slurmMoment(): { time: string | null; version: unknown } {
  if (cursor.value !== undefined) return { time: iso(cursor.value), version: null };
  return { time: null, version: stream.value?.slurm?.answered ?? latest.value?.time };
}

/** Fetch what Slurm said at the time cursor, or what it says now. */
export function useSlurm<Path extends string>(what: string, path: Path, query: Query = {}) {
  const { time, version } = slurmMoment();
  return useFetch(what, stream.value?.slurm ? streamUrl(path, { time, ...query }) : null, version);
}

export function NodeLink({ name, entities }: { name: string; entities: string[] }) {
  return entities.length ? <a href={href({ view: "node", node: entities[0] })}>{name}</a> : name;
}

function ActionRows({ actions }: { actions: Action[] }) {
  const [shown, more] = useShown("actions", actions);
  const tone = ({ action, outcome }: Action) =>
    action === "halt" || ["failed", "unknown", "started"].includes(outcome) ? "critical" : "info";
  return (
    <>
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
      </ul>
      {more}
      {actions.length === MOST_ACTIONS && (
        <p class="note">These are only the latest {count(MOST_ACTIONS, "actions")}.</p>
      )}
    </>
  );
}

function ActionList({ entity }: { entity?: string }) {
  const version = `${stream.value?.slurm?.answered} ${firing.value.length}`;
  const loaded = useFetch("The actions", streamUrl("actions", { entity, limit: MOST_ACTIONS }), version);
  return (
    <Await of={loaded} empty={!entity && "Nothing has been done."}>
      {(actions) => actions.length > 0 && <ActionRows actions={actions} />}
    </Await>
  );
}

export function NodeInSlurm({ entity }: { entity: string }) {
  const [nodes, jobs] = [useSlurm("Its state", "nodes", { entity }), useSlurm("Its jobs", "jobs", { entity })];
  const [shown, more] = useShown("jobs", dataOf(jobs) ?? []);
  if (!stream.value?.slurm) return null;
  const node = dataOf(nodes)?.at(0);
  return (
    <Panel title="In Slurm" tools={node && <StateTag state={node} />}>
      <Await of={nodes}>{() => node?.reason && <p class="written">{node.reason}</p>}</Await>
      <Await of={jobs}>
        {() =>
          shown.length ? (
            <p class="tools">
              {shown.map((job) => (
                <JobTag key={job.id} job={job} />
              ))}
              {more}
            </p>
          ) : (
            <p class="note">No job is known to run on it.</p>
          )
        }
      </Await>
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
