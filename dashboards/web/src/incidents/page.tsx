/** This view shows one incident: its present state, then its evidence, and then its timeline. */
import { useEffect } from "preact/hooks";
import { url } from "../core/api";
import { words } from "../core/format";
import { name, stream } from "../core/live";
import { href, param, replace } from "../core/route";
import type { IncidentDetail } from "../core/types";
import { Empty, Panel } from "../ui/controls";
import { nodeLink } from "../ui/marks";
import { AlertSlurmTags } from "../ui/slurmTags";
import { Charts } from "./charts";
import { useIncidents } from "./data";
import { EvidenceList } from "./evidence";
import { IncidentHeading } from "./heading";
import { Timeline } from "./timeline";

/** Show every job that was on the incident's nodes at any of its events, and the nodes' last known states. */
function JobsOf({ incident }: { incident: IncidentDetail }) {
  const all = [...incident.events, incident].flatMap((event) => event.jobs ?? []);
  const jobs = [...new Map(all.map((job) => [job.id, job])).values()];
  if (!jobs.length && !stream.value?.slurm) return null;
  return (
    <Panel title="Jobs">
      {!jobs.length && <p class="note">No job is known to have run on its nodes.</p>}
      <AlertSlurmTags alert={{ ...incident, jobs }} most={50} time={incident.ended && incident.started} />
    </Panel>
  );
}

export function IncidentPage() {
  const [id, node] = [param("incident") ?? "", param("node")];
  const { data, error } = useIncidents(url("incidents/{incident_id}", { incident_id: id }));
  useEffect(() => {
    if (data?.id === id && data.stream !== name.value) replace({ stream: data.stream });
  }, [data]);
  if (data?.id !== id)
    return error ? (
      <Panel title="This incident cannot be shown">
        <p class="error">{error}</p>
        <p class="tools">
          <a href={href({ view: "incidents", incident: null })}>All incidents</a>
          {node && <a href={nodeLink(node)}>The page of {node}</a>}
        </p>
      </Panel>
    ) : (
      <Empty>Loading…</Empty>
    );
  return (
    <div class="stack incident" key={id}>
      <IncidentHeading incident={data} />
      <div class="columns aside">
        <Charts incident={data} />
        <div class="stack">
          <Timeline incident={data} />
          <JobsOf incident={data} />
        </div>
        <Panel title="Evidence" note={data.kinds.map(words).join(", ")}>
          <EvidenceList incident={data} />
        </Panel>
      </div>
    </div>
  );
}
