/** This panel shows an incident's timeline: what was found, what changed, and what operators did. */
import { count, moment, words } from "../core/format";
import type { IncidentDetail, TimelineEntry } from "../core/types";
import { Panel, useShown } from "../ui/controls";
import { ActBadge, NodeTags, SeverityMark, stepLink } from "../ui/marks";

function Entry({ entry, incident }: { entry: TimelineEntry; incident: IncidentDetail }) {
  const { time, type, recorded } = entry;
  const found = type === "fired" || type === "changed";
  // An incident that was opened again has ended more than once, so each ending is looked up by its time.
  const event = incident.events.findLast((one) => one.time === time && one.state === (found ? "firing" : type));
  const [severity, recovered] = [found ? entry.severity : null, event?.outcome === "recovered"];
  return (
    <li class={`alert ${recovered ? "resolved" : (severity ?? "")}`}>
      <p class="note">
        {severity && <SeverityMark severity={severity} />} {recovered && <b>✓ recovered</b>}
        {!recovered && (recorded ? <ActBadge did={words(type)} by={entry.by} /> : type === "resolved" ? "ended" : type)}
        {" · "}
        {recorded ? moment(recorded) : <a href={stepLink(time)}>{moment(time)}</a>}
      </p>
      {entry.summary.toLowerCase() !== `${type}.` && <p>{entry.summary}</p>}
      {entry.comment && <p class="written">“{entry.comment}”</p>}
      {found && event && event.entities.length > 0 && (
        <p class="tools">
          <NodeTags event={event} most={6} time={time} />
        </p>
      )}
    </li>
  );
}

export function Timeline({ incident }: { incident: IncidentDetail }) {
  const [shown, more] = useShown("timeline", incident.timeline);
  const omitted = incident.timeline_omitted;
  return (
    <Panel title="Timeline" note={omitted ? `It leaves out ${count(omitted, "items")} from its middle.` : undefined}>
      <ol class="alerts">
        {shown.map((entry, index) => (
          <Entry key={`${entry.time} ${index}`} entry={entry} incident={incident} />
        ))}
      </ol>
      {more}
    </Panel>
  );
}
