/** This module says how the chosen stream stands now, whatever view and time the page shows. */
import { count, moment } from "../core/format";
import { peakOf } from "../core/incident";
import { connected, firing, latest, RANK, stream, worstFirst } from "../core/live";
import { endsInPast, isAfterHistory, isBeforeHistory, newest, oldest, present } from "../core/range";
import { href } from "../core/route";
import { alerts, isPast, step } from "../core/step";
import { Dated, LeadReading } from "./dated";
import { incidentLink, SIGNS } from "./marks";

function presentState(): [text: string, tone: string] {
  if (!connected.value) return ["not known", "info"];
  const [critical, warning] = ["critical", "warning"].map(
    (severity) => firing.value.filter((alert) => alert.severity === severity).length,
  );
  const counts = [
    critical && `${SIGNS.critical} ${critical} critical`,
    warning && `${SIGNS.warning} ${count(warning, "warnings")}`,
  ].filter(Boolean);
  if (counts.length) return [counts.join(", "), critical ? "critical" : "warning"];
  if (stream.value?.stuck) return ["not scoring", "critical"];
  if (stream.value?.state === "stale" || stream.value?.state === "empty") return ["no fresh data", "info"];
  if (stream.value?.state === "warming_up") return ["warming up", "info"];
  return stream.value?.state === "finished" ? ["replay finished", "info"] : ["quiet", "resolved"];
}

/** Show the present in a few words, as a link to it. */
export function PresentState() {
  if (!stream.value) return null;
  const [text, tone] = presentState();
  return (
    <a class={`present-link ${tone}`} href={href({ view: "overview", ...present() })}>
      Now: {text}
    </a>
  );
}

function AfterHistory() {
  return (
    <p class="banner warning" role="alert">
      This period lies after the latest step, of {moment(newest.value)}. Incidents that still fire are counted in it.{" "}
      <a href={href(present())}>Show the present</a>
    </p>
  );
}

/**
 * Point to alerts that fire now, and that a view of the past hides or shows as milder. This goes below the slider,
 * which must not move when it appears. `ofStep` says that the view shows a step, and not a whole period.
 */
export function Meanwhile({ ofStep }: { ofStep: boolean }) {
  if (!ofStep && isAfterHistory.value) return <AfterHistory />;
  if (ofStep ? !isPast.value || step.value.state === "loading" : !endsInPast.value) return null;
  const shown = new Map(ofStep ? alerts.value.map((alert) => [alert.id, RANK[alert.severity]]) : []);
  const unseen = firing.value.filter((alert) => RANK[alert.severity] > (shown.get(alert.id) ?? RANK.info));
  const [worst] = unseen.toSorted(worstFirst);
  if (!worst) return null;
  const peak = peakOf(worst);
  return (
    <p class={`banner ${worst.severity}`} role="alert">
      This is the past. Firing now:{" "}
      <a href={incidentLink(worst)}>
        {SIGNS[worst.severity]} {worst.severity}, {worst.entities[0] ?? "the fleet"}
      </a>
      {unseen.length > 1 && `, and ${unseen.length - 1} more`}. <a href={href(present())}>Show the present</a>
      <Dated label={worst.peak ? "Peak" : "Last change"} time={peak.time}>
        {peak.summary}
      </Dated>
      <LeadReading alert={worst} frame={latest.value} />
    </p>
  );
}

/** Return the words for a period without incidents. Before the history begins, that does not mean a quiet one. */
export function noIncident(): string {
  return isBeforeHistory.value
    ? `Not known. This period is before the stored history, which begins at ${moment(oldest.value ?? 0)}.`
    : "No incident in this period.";
}
