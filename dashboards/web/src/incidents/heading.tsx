/** This module shows the head of an incident's page: its state, its peak, the present reading and the buttons. */

import { url } from "../core/api";
import type { OperatorAct } from "../core/api.generated";
import { lapse, moment } from "../core/format";
import { nodesOf, OUTCOMES } from "../core/incident";
import { firing, RANK, worstFirst } from "../core/live";
import { dataOf } from "../core/loader";
import { href } from "../core/route";
import type { IncidentDetail } from "../core/types";
import { isDisruption, RecentFigures, useRecent } from "../flights/disruptions/recent";
import { Actions } from "../ui/actions";
import { Dated, LastChange } from "../ui/dated";
import { ActBadge, incidentLink, lasted, SeverityMark, SIGNS } from "../ui/marks";
import { SilenceList, useSilences } from "../ui/silence";
import { WhyOff } from "../ui/useAction";
import { useAcceptances } from "./acceptances";
import { byWeight } from "./evidence";

function Note({ did, by, time, comment }: OperatorAct & { did: string }) {
  return (
    <p class="written">
      <ActBadge did={did} by={by} /> {comment} {time && <time class="note">{moment(time)}</time>}
    </p>
  );
}

/** Point to worse alerts on the incident's nodes. An incident that is over or mild does not mean that they are well. */
function Worse({ incident }: { incident: IncidentDetail }) {
  const [{ id, ended, severity }, own] = [incident, new Set(nodesOf(incident))];
  const others = firing.value.filter(
    (alert) => alert.id !== id && RANK[alert.severity] > RANK[ended ? "info" : severity],
  );
  const other = others.toSorted(worstFirst).find((alert) => alert.entities.some((entity) => own.has(entity)));
  if (!other) return null;
  return (
    <p class={`alert ${other.severity}`}>
      <a href={incidentLink(other)}>
        {other.entities.find((entity) => own.has(entity))} is in another incident now:{" "}
        <SeverityMark severity={other.severity} />
      </a>
    </p>
  );
}

/** Return the text and the tone of an incident's state. Only a recovery gets a tick and the colour of good news. */
function stateOf(incident: IncidentDetail): [text: string, tone: string] {
  const [{ ended, severity, outcome }, length] = [incident, lasted(incident)];
  if (!ended)
    return [`${SIGNS[severity]} ${severity[0].toUpperCase()}${severity.slice(1)}, firing for ${length}`, severity];
  if (outcome === "recovered") return [`✓ Resolved after ${length}: ${OUTCOMES[outcome]}`, "resolved"];
  return [`Ended after ${length}${outcome ? `: ${OUTCOMES[outcome]}` : ""}`, "closed"];
}

function Times({ incident: { started, ended, since, peak, worst, severity } }: { incident: IncidentDetail }) {
  const lead = Date.parse(started) - Date.parse(since);
  return (
    <p>
      {ended ? "From" : "Since"} <time>{moment(started)}</time>
      {ended && (
        <>
          {" "}
          to <time>{moment(ended)}</time>
        </>
      )}
      {lead > 0 && ` · first sign ${lapse(lead)} before`}
      {peak && (
        <>
          {" "}
          · peak at <time>{moment(peak.time)}</time>
        </>
      )}
      {(ended || worst !== severity) && (
        <>
          {" "}
          · at worst <SeverityMark severity={worst} />
        </>
      )}
    </p>
  );
}

export function IncidentHeading({ incident }: { incident: IncidentDetail }) {
  const { id, ended, outcome, present, acknowledged, decided, repaired, verdict, silenced_by = [] } = incident;
  const evidence = byWeight(incident);
  const muting = new Set([...silenced_by, ...evidence.flatMap((one) => (one.active ? one.silenced_by : []))]);
  const silences = dataOf(useSilences([...muting].join()))?.filter((one) => muting.has(one.id)) ?? [];
  const acceptance = dataOf(useAcceptances(incident.stream))?.find((one) => one.incident === id);
  const advice = outcome !== "accepted" && evidence.find((one) => one.advice)?.advice;
  const [[state, tone], recent] = [stateOf(incident), useRecent([incident])];
  return (
    <section class={`present-state ${tone}`} aria-label="Present state">
      <div class="told">
        <p class="state" role="status">
          {state}
        </p>
        <h1>{incident.cause}</h1>
        <Times incident={incident} />
        {!ended && <RecentFigures alert={incident} recent={recent} />}
        {present && !isDisruption(incident) && (
          <Dated label="Latest step" time={present.time}>
            {present.summary}
          </Dated>
        )}
        {!ended && <LastChange alert={incident} />}
        {ended && outcome !== "recovered" && !decided && <p>{incident.summary}</p>}
        <Worse incident={incident} />
        {advice && (
          <p>
            <b>What to check:</b> {advice}
          </p>
        )}
        {acknowledged && <Note did="acknowledged" {...acknowledged} />}
        {decided?.type === "accepted" && <Note did="accepted" {...decided} />}
        {repaired && <Note did="repaired" {...repaired} />}
        {verdict && <Note did={`marked ${verdict.verdict}`} {...verdict} />}
        {verdict && (
          <p>
            <a href={href({ view: "rules", from: null, to: null })}>See how often its rules were right</a>
            {!ended && verdict.verdict === "false" && <span class="note"> · A verdict does not stop its pages.</span>}
          </p>
        )}
        {muting.size > 0 && (
          <p>
            <span class="badge">{silenced_by.length ? "silenced" : "partly silenced"}</span>{" "}
            {silenced_by.length ? "It pages no one." : "Its other findings still page."}
          </p>
        )}
      </div>
      <div class="stack">
        <Actions alert={incident} repaired={Boolean(repaired)} acceptance={acceptance?.id}>
          <a class="button" href={url(`incidents/${id}/report`)} download title="One page, for a ticket">
            Export
          </a>
        </Actions>
        <WhyOff />
        {silences.length > 0 && <SilenceList silences={silences} brief />}
      </div>
    </section>
  );
}
