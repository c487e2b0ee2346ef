/** This module lists an incident's findings by node, with the advice for each rule. */
import { group } from "d3-array";
import { readable } from "../core/checks";
import { moment, words } from "../core/format";
import { peakOf } from "../core/incident";
import { latest, RANK } from "../core/live";
import type { Evidence, IncidentDetail } from "../core/types";
import { Empty, useShown } from "../ui/controls";
import { nodeLink, SeverityMark } from "../ui/marks";

/** Sort an incident's evidence: the findings that still fire come first, then the worst, then the likely origin. */
export function byWeight(incident: IncidentDetail): Evidence[] {
  const [{ evidence }, { entities }] = [incident, peakOf(incident)];
  const order = new Map(entities.map((entity, index) => [entity, index]));
  const place = ({ entity }: Evidence) => (entity === null ? -1 : (order.get(entity) ?? entities.length));
  return evidence.toSorted(
    (a, b) => +b.active - +a.active || RANK[b.severity] - RANK[a.severity] || place(a) - place(b),
  );
}

function Finding({ found, open, advised }: { found: Evidence; open: boolean; advised: boolean }) {
  const [sensor] = found.sensors;
  const described = latest.value?.sensors.find((one) => one.name === sensor);
  return (
    <li class={`alert ${found.severity}`}>
      <p class="note">
        <SeverityMark severity={found.severity} />{" "}
        {[words(found.kind), found.part, `rule ${found.rule}`, `first sign ${moment(found.since)}`]
          .filter(Boolean)
          .join(" · ")}{" "}
        {open && !found.active && <span class="badge">over</span>}
        {found.active && found.silenced_by.length > 0 && <span class="badge">silenced</span>}
      </p>
      <p>{found.summary}</p>
      <p class="note">
        At its worst, {moment(found.time)}
        {found.reading !== null && ` · ${sensor}: ${readable(found.reading, described)}`}
        {found.reading !== null && found.expected !== null && `, expected ${readable(found.expected, described)}`}
      </p>
      {found.advice && !advised && <p class="note">What to check: {found.advice}</p>}
    </li>
  );
}

/** List each node with its own findings. A piece of advice is shown only where it first applies. */
export function EvidenceList({ incident }: { incident: IncidentDetail }) {
  const all = byWeight(incident);
  const [shown, more] = useShown("evidence", [...group(all, (one) => one.entity ?? one.subject)], 6);
  const firstWith = new Map(all.toReversed().map((one) => [one.advice, one]));
  if (!all.length) return <Empty>None is stored.</Empty>;
  return (
    <>
      <div class="grid wide">
        {shown.map(([subject, own]) => (
          <div key={subject} class="evidence">
            <h3>
              {own[0].entity ? <a href={nodeLink(subject, own[0].active ? null : own[0].time)}>{subject}</a> : subject}
            </h3>
            <ul class="alerts">
              {own.map((found) => (
                <Finding
                  key={`${found.rule} ${found.part} ${found.sensors}`}
                  found={found}
                  open={!incident.ended}
                  advised={firstWith.get(found.advice) !== found}
                />
              ))}
            </ul>
          </div>
        ))}
      </div>
      {more}
    </>
  );
}
