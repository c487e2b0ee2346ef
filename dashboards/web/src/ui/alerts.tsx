/** This module shows alerts as a list of cards. */

import { moment, words } from "../core/format";
import { nodesOf, peakOf } from "../core/incident";
import { connected, firing } from "../core/live";
import { frame, isPast } from "../core/step";
import type { Alert } from "../core/types";
import { RecordsLink } from "../flights/disruptions/links";
import { isDisruption, type Recent, RecentFigures, useRecent } from "../flights/disruptions/recent";
import { Actions } from "./actions";
import { Loading } from "./await";
import { Empty, useShown } from "./controls";
import { LastChange, LeadReading } from "./dated";
import { Badges, incidentLink, lasted, NodeTags, SeverityMark, stepLink } from "./marks";
import { AlertSlurmTags } from "./slurmTags";
import { WhyOff } from "./useAction";

/** Say what has since become of an alert that is shown as it was at a past time. */
function Since({ alert, now }: { alert: Alert; now?: Alert }) {
  return (
    <p class="note">
      {now ? (
        <>
          It has changed since, and is now <SeverityMark severity={now.severity} />.{" "}
        </>
      ) : (
        "It has ended since. "
      )}
      <a href={incidentLink(alert)}>See it as it is now</a>
    </p>
  );
}

/** Show one alert. Only its latest event has buttons, since they act on the alert as it is now. */
function AlertCard({ alert, recent }: { alert: Alert; recent: Recent }) {
  const [now, time] = [firing.value.find((one) => one.id === alert.id), isPast.value ? frame.value?.time : null];
  const current = now?.time === alert.time && now.severity === alert.severity;
  const [peak, { started }] = [peakOf(alert), alert];
  return (
    <li class={`alert ${alert.severity}`}>
      <p class="note">
        <SeverityMark severity={alert.severity} /> {words(alert.kind)}
        {started && ` · since ${moment(started)}`}
        {started && current && `, for ${lasted({ started, time: alert.time })}`} <Badges alert={alert} />
      </p>
      <a class="cause" href={incidentLink(alert)}>
        {peak.summary}
      </a>
      <p class="note">
        {alert.peak ? "Peak at" : "As of"} <a href={stepLink(peak.time)}>{moment(peak.time)}</a>
        {peak.severity !== alert.severity && `, when it was ${peak.severity}`}
      </p>
      <LeadReading alert={alert} frame={frame.value} />
      <RecentFigures alert={alert} recent={recent} />
      <LastChange alert={alert} />
      {nodesOf(alert).length > 0 && (
        <p class="tools">
          <NodeTags event={alert} most={alert.entities.length ? 16 : 4} time={time} />
          {isDisruption(alert) && <RecordsLink alert={alert} />}
        </p>
      )}
      <AlertSlurmTags alert={alert} time={time} />
      {current ? <Actions alert={alert} brief /> : connected.value && <Since alert={alert} now={now} />}
    </li>
  );
}

export function AlertList({ alerts, none }: { alerts: Alert[]; none: string }) {
  const [shown, more] = useShown("alerts", alerts);
  const recent = useRecent(isPast.value ? [] : shown);
  if (!alerts.length && connected.value === undefined) return <Loading />;
  if (!alerts.length) return <Empty>{connected.value ? none : "Not known, since the daemon does not answer."}</Empty>;
  return (
    <>
      <WhyOff />
      <ul class="alerts">
        {shown.map((alert) => (
          <AlertCard key={alert.id} alert={alert} recent={recent} />
        ))}
      </ul>
      {more}
    </>
  );
}
