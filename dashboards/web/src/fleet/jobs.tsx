/** This view lists Slurm's running jobs, the nodes that are out of service, and the actions taken on nodes. */
import type { SlurmNode } from "../core/api.generated";
import { count, iso, moment } from "../core/format";
import { stream } from "../core/live";
import { dataOf, mapped } from "../core/loader";
import { cursor } from "../core/range";
import { href, param, set } from "../core/route";
import { ranks } from "../core/step";
import type { Job } from "../core/types";
import { Await } from "../ui/await";
import { Empty, Panel, useShown } from "../ui/controls";
import { asOfNow, Export } from "../ui/export";
import { StateTag } from "../ui/slurmTags";
import { NodeLink, SlurmActions, SlurmSource, useSlurm } from "./slurm";

const TONES = ["", "info", "warning", "critical"];
/** The daemon lists at most this many jobs. */
const MOST_JOBS = 100_000;
const MOST_ALERTING = 3;

const rankOf = (entity: string) => ranks.value.get(entity) ?? 0;
export const toneOf = (entity: string) => TONES[rankOf(entity)];

/** Name a job's nodes that are under an alert, the worst first. The job's page has them all. */
function AlertingNodes({ job }: { job: Job }) {
  const all = job.entities.filter(toneOf).sort((a, b) => rankOf(b) - rankOf(a));
  return (
    <>
      {all.slice(0, MOST_ALERTING).map((entity) => (
        <span key={entity} class={`tag ${toneOf(entity)}`}>
          {entity}
        </span>
      ))}
      {all.length > MOST_ALERTING && (
        <a href={href({ view: "job", job: job.id })}>and {all.length - MOST_ALERTING} more</a>
      )}
    </>
  );
}

/** List jobs, starting with those that have a node under an alert. */
function JobTable({ jobs }: { jobs: Job[] }) {
  const worst = (job: Job) => job.entities.reduce((most, one) => Math.max(most, rankOf(one)), 0);
  const [shown, more] = useShown(
    "jobs",
    jobs.toSorted((a, b) => worst(b) - worst(a)),
  );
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
                <td class="job-name">{job.name}</td>
                <td>{job.size}</td>
                <td>
                  <AlertingNodes job={job} />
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

const isOut = (node: SlurmNode) => node.standing !== "in_service";

function NodesOutRows({ nodes }: { nodes: SlurmNode[] }) {
  const [shown, more] = useShown(
    "nodes out",
    nodes.toSorted((a, b) => +(a.standing === "resting") - +(b.standing === "resting")),
  );
  if (!nodes.length) return <Empty>None.</Empty>;
  return (
    <>
      {shown.map((node) => (
        <p key={node.name} class="written">
          <NodeLink {...node} /> <StateTag state={node} /> <span class="note">{node.reason}</span>
        </p>
      ))}
      {more}
    </>
  );
}

function NodesOut() {
  const loaded = useSlurm("The nodes' states", "nodes");
  const all = dataOf(loaded);
  return (
    <Panel
      title="Out of service"
      note={all?.length ? `${all.filter(isOut).length} of ${count(all.length, "nodes")}` : ""}
    >
      <Await of={loaded} empty="Not known, since Slurm has told of no node for this time.">
        {(nodes) => <NodesOutRows nodes={nodes.filter(isOut)} />}
      </Await>
    </Panel>
  );
}

export function Jobs() {
  const [slurm, wanted] = [stream.value?.slurm, param("jobs") ?? ""];
  const loaded = useSlurm("The jobs", "jobs", { limit: MOST_JOBS });
  if (!slurm) return null;
  const matches = (job: Job) =>
    [job.id, job.task, job.user, job.name, job.partition, ...job.nodes].some((text) =>
      text.toLowerCase().includes(wanted.toLowerCase()),
    );
  const matching = mapped(loaded, (jobs) => jobs?.filter(matches));
  const [all, found] = [dataOf(loaded), dataOf(matching)];
  const saver = found && (
    <Export
      key="export"
      name="jobs"
      scope={{ ...(cursor.value === undefined ? asOfNow() : { as_of: iso(cursor.value) }), search: wanted }}
      table={() => ({
        columns: ["job", "user", "name", "partition", "started", "nodes", "under_alert"],
        rows: found.map((job) => [
          ...[job.task || job.id, job.user, job.name, job.partition, job.started],
          ...[job.nodes, job.entities.filter(toneOf)].map((names) => names.join(" ")),
        ]),
      })}
    />
  );
  const total = all && `${all.length === MOST_JOBS ? "the largest " : ""}${count(all.length, "jobs")}`;
  const none = slurm.state === "connected" ? "No job." : "No job is known.";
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
      <Panel
        title="Running jobs"
        note={all?.length ? `${wanted ? `${found?.length} of ` : ""}${total}` : ""}
        tools={[filter, saver]}
      >
        <Await of={matching} empty={all?.length ? "No job matches." : none}>
          {(jobs) => <JobTable jobs={jobs} />}
        </Await>
      </Panel>
      <div class="stack">
        <SlurmSource slurm={slurm} />
        <NodesOut />
        <SlurmActions slurm={slurm} />
      </div>
    </div>
  );
}
