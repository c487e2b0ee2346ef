/** This module shows Slurm's jobs and node states as tags. */
import type { AlertJob } from "../core/api.generated";
import { count, words } from "../core/format";
import { href } from "../core/route";
import type { Alert, Job, NodeState } from "../core/types";

export function JobTag({ job, time }: { job: AlertJob | Job; time?: string | null }) {
  return (
    <a
      class="tag"
      href={href({ view: "job", job: job.id, ...(time && { time }) })}
      title={`${job.name} on ${count(job.size, "nodes")}`}
    >
      job {job.task || job.id}
      {job.user && ` · ${job.user}`}
    </a>
  );
}

export function StateTag({ state, of = "" }: { state: NodeState; of?: string }) {
  return (
    <span class={`tag ${state.standing === "in_service" ? "info" : "warning"}`} title={state.reason}>
      {of && `${of}: `}
      {words(state.state).replaceAll("+", ", ")}
    </span>
  );
}

/** Show an alert's jobs and its node's state. Of several nodes, only those that are not in service are shown. */
export function AlertSlurmTags({ alert, most = 6, time }: { alert: Alert; most?: number; time?: string | null }) {
  const [jobs, several] = [alert.jobs ?? [], alert.entities.length > 1];
  const states = Object.entries(alert.states ?? {}).filter(([, one]) => !several || one.standing !== "in_service");
  if (!jobs.length && !states.length) return null;
  return (
    <p class="tools">
      {jobs.slice(0, most).map((job) => (
        <JobTag key={job.id} job={job} time={time} />
      ))}
      {jobs.length > most && <span class="note">and {jobs.length - most} more</span>}
      {states.slice(0, most).map(([entity, state]) => (
        <StateTag key={entity} state={state} of={several ? entity : ""} />
      ))}
      {states.length > most && <span class="note">and {states.length - most} more out of service</span>}
    </p>
  );
}
