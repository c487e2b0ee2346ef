/** This module shows, on an incident's page, the days on which a disruption hit and where it hit a carrier. */
import { get } from "../../core/api";
import { useLoad } from "../../core/fetching";
import { count, date, number } from "../../core/format";
import { streamUrl } from "../../core/live";
import { dataOf } from "../../core/loader";
import { href } from "../../core/route";
import type { IncidentDetail } from "../../core/types";
import { Await } from "../../ui/await";
import { Key, Panel, useShown } from "../../ui/controls";
import { Export } from "../../ui/export";
import { recordsVersion, size, total, Z_COLOURS } from "../data";
import { countedOutcomes, GroupTable } from "../ranking";
import { disrupted, mostDisruptedFirst } from "../ranks";
import { columnOf, daysOf, toRecords } from "./incidentDays";

const SHOWN_AIRPORTS = 6;
const EITHER = new Intl.ListFormat("en-GB", { type: "disjunction" });

async function loadHits(incident: IncidentDetail, entity: string, signal: AbortSignal) {
  const about = await get(streamUrl("records/about", { overdue: true }), signal);
  const [days, column] = [await daysOf(about, incident, entity, signal), columnOf(about, entity)];
  const [first, last] = days.map(date);
  const query = { first, last, by: about.watch[0], where: `${column}:${entity}`, overdue: true };
  const groups = column ? await get(streamUrl("records/aggregate", query), signal) : [];
  // The filter bar has only the first two watched categories.
  const isFilter = about.watch.slice(0, 2).includes(column ?? "");
  const link = isFilter ? toRecords(about, entity, days, incident.ended && incident.peak.time) : undefined;
  return { about, first, last, link, groups: mostDisruptedFirst(groups), isPlace: column === about.watch[0] };
}

type Hits = Awaited<ReturnType<typeof loadHits>>;

function Listed({ hits: { about, first, last, link, groups, isPlace } }: { hits: Hits }) {
  const [shown, more] = useShown("hit airports", groups, SHOWN_AIRPORTS);
  const whole = total(groups);
  const outcomes = countedOutcomes(about, groups).map(([, name]) => name);
  const ofWhich = outcomes.length ? `, of which ${number(disrupted(whole))} were ${EITHER.format(outcomes)}` : "";
  const heading = (name: string) => (link ? <a href={href({ ...link, airport: name })}>{name}</a> : name);
  return (
    <>
      <p>
        {first === last ? `On ${first}` : `From ${first} to ${last}`}, in local time, it had{" "}
        {count(size(whole), about.noun)}
        {ofWhich}.
      </p>
      {!isPlace && (
        <>
          <GroupTable about={about} groups={shown} heading={heading} />
          {more}
          <Key items={Z_COLOURS} />
        </>
      )}
    </>
  );
}

export function HitPanel({ incident, entity }: { incident: IncidentDetail; entity: string }) {
  const load = (signal: AbortSignal) => loadHits(incident, entity, signal);
  const version = incident.ended ?? recordsVersion();
  const loaded = useLoad(`The records of ${entity}`, `hits ${incident.id} ${entity}`, load, version);
  const hits = dataOf(loaded);
  const tools = hits && (
    <>
      {hits.link && <a href={href(hits.link)}>The records of {entity}</a>}
      {!hits.isPlace && hits.groups.length > 0 && (
        <Export name={`where ${entity} is hit`} scope={{ of: entity, first_day: hits.first, last_day: hits.last }} />
      )}
    </>
  );
  return (
    <Panel title={`Where and when ${entity} is hit`} tools={tools}>
      <Await of={loaded} empty="Its records are no longer stored." isEmpty={({ groups }) => !groups.length}>
        {(data) => <Listed hits={data} />}
      </Await>
    </Panel>
  );
}
