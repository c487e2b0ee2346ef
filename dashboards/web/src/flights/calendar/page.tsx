/** This view shows records by time: on a calendar, on a clock of local hours, along an itinerary, and beside notes. */

import { date } from "../../core/format";
import { dataOf } from "../../core/loader";
import { href, param } from "../../core/route";
import { Await } from "../../ui/await";
import { Panel } from "../../ui/controls";
import { type About, filters, useGroups } from "../data";
import { ExportGroups } from "../export";
import { useMarks } from "../marks";
import { RankingPanel, useAirports } from "../ranking";
import { Calendar, dayOf } from "./calendar";
import { Clock } from "./clock";
import { Itinerary } from "./itinerary";
import { type Cloud, Notes, useCloud } from "./notes";
import { Trends } from "./trends";
import "../studies.css";

/** The calendar shows every stored day, whichever are chosen. */
function CalendarPanel({ about, cloud }: { about: About; cloud: Cloud }) {
  const loaded = useGroups("The calendar", { ...filters(about, { days: false }), by: "day" });
  const dated = dataOf(loaded)?.map((group) => ({ ...group, key: [date(dayOf(group))] }));
  const tag = dataOf(cloud.loaded)?.[0].find(({ stem }) => stem === param("tag"));
  const tools = dated && dated.length > 0 && (
    <ExportGroups
      name="calendar"
      about={about}
      keys={["day"]}
      groups={dated}
      among="the days"
      scope={{ first_day: dated[0].key[0], last_day: dated[dated.length - 1].key[0] }}
    />
  );
  return (
    <Panel title="Calendar" note="Click a day; Shift-click for a period." tools={tools} class="scrolling">
      <Await of={loaded} empty={`No ${about.noun} match.`}>
        {(days) => <Calendar {...{ about, days, tag }} />}
      </Await>
    </Panel>
  );
}

export function TimeViews({ about }: { about: About }) {
  const [cloud, airports, marks] = [useCloud(), useAirports(about), useMarks(about)];
  return (
    <>
      <div class="grid thirds">
        <CalendarPanel about={about} cloud={cloud} />
        <Clock about={about} />
        <RankingPanel {...{ about, airports, marks }}>
          {about.preset && <a href={href({ view: "map" })}>On the map</a>}
        </RankingPanel>
      </div>
      <Trends about={about} />
      <div class="grid halves">
        {about.preset && <Itinerary about={about} />}
        <Notes about={about} cloud={cloud} />
      </div>
    </>
  );
}
