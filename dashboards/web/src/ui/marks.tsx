/** This module has the marks, badges, tags and links with which cards, rows and pages show an alert. */

import { lapse } from "../core/format";
import { nodesOf } from "../core/incident";
import { STEP_VIEWS } from "../core/parameters";
import { period, present, streamClock } from "../core/range";
import { type Changes, href, view } from "../core/route";
import type { Alert, AlertEvent, Incident, Severity } from "../core/types";

export const SIGNS: Record<Severity, string> = { info: "●", warning: "▲", critical: "◆" };

export function SeverityMark({ severity }: { severity: Severity }) {
  return (
    <b class={`sign ${severity}`}>
      {SIGNS[severity]} {severity}
    </b>
  );
}

/** Return the link to an incident's page, which shows the present and has a period of its own. */
export function incidentLink({ id }: { id: string }): string {
  return href({ view: "incident", incident: id, from: null, to: null });
}

/** Return the link to the step at `time`, or else to the present. The period is kept if it holds that step. */
export function stepLink(time?: string | null, changes: Changes = {}): string {
  if (!time) return href({ ...present(), ...changes });
  const isInside = period.value.start <= Date.parse(time) && Date.parse(time) <= period.value.end;
  const shown = changes.view ?? (STEP_VIEWS.some((one) => one === view.value) ? view.value : "overview");
  return href({ time, ...(!isInside && { from: null, to: null }), ...changes, view: shown });
}

/** Return the link to a node's page at `time`, or else at the present. */
export function nodeLink(entity: string, time?: string | null): string {
  return stepLink(time, { view: "node", node: entity });
}

type Span = Pick<Incident, "started" | "time"> & { ended?: string | null };

/** Return the milliseconds from when an incident first fired to its end, or to now. */
export function lastedMs({ started, ended, time }: Span): number {
  return (ended ? Date.parse(ended) : Math.max(streamClock(), Date.parse(time))) - Date.parse(started);
}

export function lasted(incident: Span): string {
  return lapse(lastedMs(incident));
}

export function NodeTags({ event, most, time }: { event: AlertEvent; most: number; time?: string | null }) {
  const nodes = nodesOf(event);
  return (
    <>
      {nodes.slice(0, most).map((node) => (
        <a key={node} class="tag" href={nodeLink(node, time)}>
          {node}
        </a>
      ))}
      {nodes.length > most && <span class="note">and {nodes.length - most} more</span>}
    </>
  );
}

export function ActBadge({ did, by }: { did: string; by: string | null }) {
  return (
    <span class="badge">
      {did}
      {by && ` by ${by}`}
    </span>
  );
}

export function Badges({ alert }: { alert: Alert & Partial<Pick<Incident, "repaired" | "decided" | "verdict">> }) {
  const partly = alert.findings?.some((finding) => finding.silenced_by.length > 0);
  const silenced = alert.silenced_by?.length ? "silenced" : partly && "partly silenced";
  return (
    <>
      {alert.acknowledged && <ActBadge did="acknowledged" by={alert.acknowledged.by} />}
      {silenced && <span class="badge">{silenced}</span>}
      {alert.decided?.type === "accepted" && <ActBadge did="accepted" by={alert.decided.by} />}
      {alert.repaired && <ActBadge did="repaired" by={alert.repaired.by} />}
      {alert.verdict && <ActBadge did={`marked ${alert.verdict.verdict}`} by={alert.verdict.by} />}
    </>
  );
}
