/** This view lists Slurm's running jobs, the nodes that are out of service, and the actions taken on nodes. */
import { moment } from "../core/format";
import { stream } from "../core/live";
import { href, param, set } from "../core/route";
import { ranks } from "../core/step";
import type { Job } from "../core/types";
import { Empty, Panel, useShown } from "../ui/controls";
import { Export } from "../ui/export";
import { StateTag } from "../ui/slurmTags";
import { NodeLink, SlurmActions, SlurmSource, useSlurm } from "./slurm";

const TONES = ["", "info", "warning", "critical"];

export const toneOf = (entity: string) => TONES[ranks.value.get(entity) ?? 0];

/** List jobs, starting with those that have a node under an alert. */
export function JobTable({ jobs }: { jobs: Job[] }) {
  const worst = (job: Job) => job.entities.reduce((most, one) => Math.max(most, ranks.value.get(one) ?? 0), 0);
  const [shown, more] = useShown(
    "jobs",
    jobs.toSorted((a, b) => worst(b) - worst(a)),
  );
  if (!jobs.length) return <Empty>No job.</Empty>;
  return (
    <>
      <div class="sideways">
        <table class="list words">
          <thead>
            <tr>
              {["Job", "User", "Name", "Nodes", "Under alert", "Partition", "Started"].map((title) => (
                <th key={title}>{title}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map((job) => (
              <tr key={job.id}>
                <td>
                  <a href={href({ view: "job", job: job.id })}>{job.task || job.id}</a>
                </td>
                <td>{job.user}</td>
                <td>{job.name.slice(0, 40)}</td>
                <td>{job.size}</td>
                <td>
                  {job.entities
                    .filter(toneOf)
                    .slice(0, 3)
                    .map((entity) => (
                      <span key={entity} class={`tag ${toneOf(entity)}`}>
                        {entity}
                      </span>
                    ))}
                </td>
                <td>{job.partition}</td>
                <td>{job.started && moment(job.started)}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      {more}
    </>
  );
}

function NodesOut() {
  const nodes = useSlurm("nodes").data ?? [];
  const out = nodes.filter((node) => node.standing !== "in_service");
  const [shown, more] = useShown(
    "nodes out",
    out.toSorted((a, b) => +(a.standing === "resting") - +(b.standing === "resting")),
  );
  return (
    <Panel title="Out of service" note={nodes.length ? `${out.length} of ${nodes.length} nodes` : ""}>
      {!out.length && <Empty>None.</Empty>}
      {shown.map((node) => (
        <p key={node.name} class="written">
          <NodeLink {...node} /> <StateTag state={node} /> <span class="note">{node.reason}</span>
        </p>
      ))}
      {more}
    </Panel>
  );
}

export function Jobs() {
  const [slurm, wanted] = [stream.value?.slurm, param("jobs") ?? ""];
  const { data, error } = useSlurm("jobs", { limit: "10000" });
  if (!slurm) return null;
  const found = (data ?? []).filter((job) =>
    [job.id, job.task, job.user, job.name, job.partition, ...job.nodes].some((text) =>
      text.toLowerCase().includes(wanted.toLowerCase()),
    ),
  );
  const table = () => ({
    columns: ["job", "user", "name", "partition", "started", "nodes"],
    rows: found.map((job) => [job.task || job.id, job.user, job.name, job.partition, job.started, job.nodes.join(" ")]),
  });
  const filter = (
    <input
      aria-label="Find a job"
      placeholder="Job, user or node"
      value={wanted}
      onInput={(event) => set({ jobs: event.currentTarget.value })}
    />
  );
  return (
    <div class="columns aside">
      <Panel title="Running jobs" tools={[filter, <Export key="export" name="jobs" table={table} />]}>
        {error ? <p class="error">{error}</p> : data && <JobTable jobs={found} />}
      </Panel>
      <div class="stack">
        <SlurmSource slurm={slurm} />
        <NodesOut />
        <SlurmActions slurm={slurm} />
      </div>
    </div>
  );
}
