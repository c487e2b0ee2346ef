/** This view shows records by time: on a calendar, on a clock of local hours, along an itinerary, and beside notes. */

import { cumsum, max, range, sum } from "d3-array";
import { arc } from "d3-shape";
import type { Tag } from "../core/api.generated";
import { count, date, moment, number } from "../core/format";
import { href, param, set } from "../core/route";
import { Sized } from "../ui/canvas";
import { Chart } from "../ui/chart";
import { Empty, Key, Panel } from "../ui/controls";
import { Export } from "../ui/export";
import { Facts, tip } from "../ui/tooltip";
import { ownCode } from "./airports";
import { Calendar, dayOf } from "./calendar";
import {
  type About,
  causeKeys,
  details,
  filters,
  hourName,
  NO_DESTINATIONS,
  noCauses,
  partColour,
  parts,
  partsName,
  period,
  total,
  useGroups,
  useRecords,
} from "./data";
import { ExportGroups } from "./export";
import { useMarks } from "./marks";
import { Ranking } from "./tables";
import { Trends } from "./trends";

/** Draw the hours of the day as a clock. Radii follow the square root, so that area and not length shows the value. */
function Clock({ about }: { about: About }) {
  const all = useGroups({ ...filters(about), by: "hour" });
  // The small hours have so few flights that one late one would dwarf the day.
  const hours = all.filter((group) => group.count >= 0.02 * (max(all, (one) => one.count) ?? 0));
  const largest = max(hours, (group) => sum(parts(about, group))) || 1;
  const drawn = (width: number) => {
    const size = Math.min(width, 330);
    const radius = (value: number) => (size / 2 - 24) * Math.sqrt(value / largest);
    return (
      <svg
        width={width}
        height={size}
        viewBox={`${-width / 2} ${-size / 2} ${width} ${size}`}
        role="img"
        aria-label="A 24-hour clock"
      >
        <circle class="grid" r={size / 2 - 24} />
        {range(0, 24, 3).map((hour) => (
          <text
            key={hour}
            x={(size / 2 - 11) * Math.sin((hour * Math.PI) / 12)}
            y={(11 - size / 2) * Math.cos((hour * Math.PI) / 12)}
            dy="0.32em"
            text-anchor="middle"
          >
            {hour}
          </text>
        ))}
        {hours.map((group) => {
          const [hour, ends] = [dayOf(group), [...cumsum(parts(about, group))]];
          const angles = { startAngle: (hour * Math.PI) / 12 + 0.01, endAngle: ((hour + 1) * Math.PI) / 12 - 0.01 };
          return (
            <g key={hour} {...tip(() => <Facts title={hourName(hour)} rows={details(about, group)} />)}>
              {ends.map((end, cause) => (
                <path
                  key={partColour(cause)}
                  fill={partColour(cause)}
                  d={arc()({ ...angles, innerRadius: radius(ends[cause - 1] ?? 0), outerRadius: radius(end) }) ?? ""}
                />
              ))}
            </g>
          );
        })}
      </svg>
    );
  };
  return (
    <Panel
      title="Clock"
      note={`By local hour. The ring is ${number(largest, about.unit)}.`}
      tools={<ExportGroups name="clock" about={about} keys={["hour"]} groups={all} />}
    >
      <Sized>{drawn}</Sized>
      <Key items={causeKeys(about)} />
      <p class="note">
        Area shows {partsName(about)}. {!about.causes.length && noCauses(about)}
      </p>
    </Panel>
  );
}

function Itinerary({ about }: { about: About }) {
  const stops = (param("via") ?? "")
    .toUpperCase()
    .split(/[^A-Z0-9]+/)
    .filter(Boolean)
    .slice(0, 7)
    .map((code) => ownCode(about.places, code));
  const legs = stops.slice(1).map((stop, index) => [stops[index], stop]);
  const query = filters(about, { airport: false });
  const groups = useGroups(
    legs.length
      ? {
          ...query,
          by: ["origin", "dest", "hour"],
          where: [...query.where, ...legs.flatMap(([from, to]) => [`origin:${from}`, `dest:${to}`])],
        }
      : null,
  );
  const keys: [string, string][] = [["var(--accent)", "departure delay"]];
  if (about.causes.length) keys.push([partColour(0), "arrival delay with a cause"]);
  const input = (
    <input
      aria-label="Itinerary"
      placeholder={about.values.origin.slice(0, 3).join(" ")}
      value={param("via") ?? ""}
      onInput={(event) => set({ via: event.currentTarget.value })}
    />
  );
  return (
    <Panel title="Along an itinerary" note="Means by local hour, in the chosen period." tools={input}>
      {!legs.length && (
        <Empty>
          {about.has?.destinations === false ? NO_DESTINATIONS : "Type two or more airports, by IATA or ICAO code."}
        </Empty>
      )}
      <div class="grid wide">
        {legs.map(([from, to]) => {
          const own = groups.filter((group) => group.key[0] === from && group.key[1] === to);
          const hours = range(24).map((hour) => own.find((group) => group.key[2] === hour));
          const values = [hours.map((one) => one?.measure), hours.map((one) => one && sum(parts(about, one)))];
          const lines = keys.map(([colour, name], index) => ({
            name,
            colour,
            values: values[index],
            dashed: index > 0,
          }));
          return (
            <Chart
              key={from + to}
              title={`${from} → ${to}, ${count(total(own).count, "flights")}`}
              unit="min"
              xs={range(24)}
              label={hourName}
              lines={lines}
              height={140}
              fromZero
            />
          );
        })}
      </div>
      {legs.length > 0 && <Key items={keys} />}
    </Panel>
  );
}

function Notes({ about, tags }: { about: About; tags: Tag[] }) {
  const [first, last] = period(about);
  const notes =
    useRecords("notes", {
      first,
      last,
      place: param("airport"),
      limit: 50,
    }) ?? [];
  return (
    <Panel title="Notes" note="A tag outlines its days on the calendar.">
      {!tags.length && <Empty>Logs, advisories and posts sent to this stream's notes route appear here.</Empty>}
      <p class="cloud">
        {tags
          .toSorted((a, b) => a.word.localeCompare(b.word))
          .map((tag) => (
            <button
              key={tag.stem}
              type="button"
              aria-pressed={tag.stem === param("tag")}
              style={{ fontSize: `${12 + 12 * Math.sqrt(tag.count / tags[0].count)}px` }}
              onClick={() => set({ tag: tag.stem === param("tag") ? null : tag.stem })}
            >
              {tag.word}
            </button>
          ))}
      </p>
      {notes.map((note) => (
        <p key={note.time + note.text} class="written">
          <span class="note">
            {moment(note.time)} {note.place}
          </span>{" "}
          {note.text}
        </p>
      ))}
    </Panel>
  );
}

export function TimeViews({ about }: { about: About }) {
  const days = useGroups({ ...filters(about, { days: false }), by: "day" });
  const tags = useRecords("tags", { place: param("airport") }) ?? [];
  const dated = days.map((group) => ({ ...group, key: [date(dayOf(group))] }));
  const [[first, last], marks] = [period(about), useMarks(about)];
  return (
    <>
      <div class="grid thirds">
        <Panel
          title="Calendar"
          note="Click a day; Shift-click for a period."
          tools={<ExportGroups name="calendar" about={about} keys={["day"]} groups={dated} />}
          class="scrolling"
        >
          <Calendar about={about} days={days} tagged={tags.find((tag) => tag.stem === param("tag"))?.days} />
        </Panel>
        <Clock about={about} />
        <Panel
          title="Most disrupted"
          note={first === last ? first : `${first} to ${last}`}
          tools={
            <>
              {about.preset && <a href={href({ view: "map" })}>On the map</a>}
              <Export name="most disrupted" />
            </>
          }
          class="ranked"
        >
          <Ranking about={about} marks={marks} />
        </Panel>
      </div>
      <Trends about={about} />
      <div class="grid halves">
        {about.preset && <Itinerary about={about} />}
        <Notes about={about} tags={tags} />
      </div>
    </>
  );
}
