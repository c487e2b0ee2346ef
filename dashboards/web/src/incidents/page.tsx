/** This view shows one incident: its present state, then its evidence, and then its timeline. */

import { useEffect } from "preact/hooks";
import { url } from "../core/api";
import { words } from "../core/format";
import { name, stream } from "../core/live";
import { dataOf } from "../core/loader";
import { href, param, replace } from "../core/route";
import type { IncidentDetail } from "../core/types";
import { KnockOnPanel } from "../flights/disruptions/knockOn";
import { Await } from "../ui/await";
import { Panel } from "../ui/controls";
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

function Incident({ incident }: { incident: IncidentDetail }) {
  return (
    <div class="stack incident">
      <IncidentHeading incident={incident} />
      <div class="columns aside">
        <Charts incident={incident} />
        <div class="stack">
          <KnockOnPanel incident={incident} />
          <Timeline incident={incident} />
          <JobsOf incident={incident} />
        </div>
        <Panel title="Evidence" note={incident.kinds.map(words).join(", ")}>
          <EvidenceList incident={incident} />
        </Panel>
      </div>
    </div>
  );
}

export function IncidentPage() {
  const loaded = useIncidents("Its record", url("incidents/{incident_id}", { incident_id: param("incident") }));
  const [ownStream, node] = [dataOf(loaded)?.stream, param("node")];
  useEffect(() => {
    if (ownStream && ownStream !== name.value) replace({ stream: ownStream });
  }, [ownStream]);
  const page = <Await of={loaded}>{(incident) => <Incident incident={incident} />}</Await>;
  if (loaded.state !== "failed") return page;
  return (
    <Panel title="This incident cannot be shown">
      {page}
      <p class="tools">
        <a href={href({ view: "incidents" })}>All incidents</a>
        {node && <a href={nodeLink(node)}>The page of {node}</a>}
      </p>
    </Panel>
  );
}
