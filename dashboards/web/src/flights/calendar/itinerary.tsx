/** This panel shows, for each leg of a journey, how the flights of each local hour fared. */
import { max, pairs, range, sum, ticks } from "d3-array";
import { count, number } from "../../core/format";
import { dataOf, mapped } from "../../core/loader";
import { param, set } from "../../core/route";
import { Await } from "../../ui/await";
import { Sized } from "../../ui/canvas";
import { Empty, Key, Panel } from "../../ui/controls";
import { Facts, tip } from "../../ui/tooltip";
import { ownCode } from "../airports";
import {
  type About,
  details,
  filters,
  type Group,
  hourName,
  NO_DESTINATIONS,
  partColour,
  parts,
  size,
  total,
  useGroups,
} from "../data";
import { ExportGroups } from "../export";
import { GroundedCell, GroundedKey, Hatching } from "../grounded";

type Leg = { from: string; to: string; hours: Group[] };

/** The API takes 64 terms, and each stop needs two. */
const MOST_STOPS = 30;
const [LEFT, RIGHT, TOP, PLOT, FOOT] = [34, 38, 22, 100, 20];
/** The scale reaches at least the delay from which a flight is late, so that a punctual day looks it. */
const LEAST_SCALE_MINUTES = 15;
const [DEPARTURE_COLOUR, ARRIVAL_COLOUR] = ["var(--accent)", partColour(0)];

/** Return the mean departure delay and the mean arrival delay by cause, of which either may not be known. */
function delays(about: About, group: Group): (number | null | undefined)[] {
  const means = parts(about, group);
  return about.causes.length ? [group.measure, means.length ? sum(means) : null] : [group.measure];
}

/** Draw the delays as bars in front, on the left axis, and the share that did not leave behind them, on the right. */
function Hours({ about, leg, scale }: { about: About; leg: Leg; scale: number }) {
  const y = (minutes: number) => TOP + PLOT * (1 - Math.max(minutes, 0) / scale);
  const drawn = (width: number) => {
    const [slot, right] = [(width - LEFT - RIGHT) / 24, width - RIGHT];
    return (
      <svg width={width} height={TOP + PLOT + FOOT} role="img" aria-label={`${leg.from} to ${leg.to} by hour`}>
        <Hatching />
        <text x={LEFT - 5} y={10} text-anchor="end">
          min
        </text>
        {ticks(0, scale, 3).map((minutes) => (
          <g key={minutes}>
            <path class="grid" d={`M${LEFT} ${y(minutes)}H${right}`} />
            <text x={LEFT - 5} y={y(minutes)} dy="0.32em" text-anchor="end">
              {minutes}
            </text>
          </g>
        ))}
        {[0, 0.5, 1].map((share) => (
          <text key={share} x={right + 4} y={y(share * scale)} dy="0.32em">
            {100 * share}%
          </text>
        ))}
        {range(0, 24, 6).map((hour) => (
          <text key={hour} x={LEFT + slot * hour} y={TOP + PLOT + 16}>
            {hourName(hour)}
          </text>
        ))}
        {leg.hours.map((group) => {
          const [hour, values] = [Number(group.key[2]), delays(about, group)];
          const thick = (0.7 * slot) / values.length;
          return (
            <g
              key={hour}
              data-hour={hour}
              transform={`translate(${LEFT + slot * hour},0)`}
              {...tip(() => (
                <Facts title={`${leg.from} → ${leg.to}, ${hourName(hour)}`} rows={details(about, group)} />
              ))}
            >
              <rect y={TOP} width={slot} height={PLOT} fill="transparent" />
              <GroundedCell group={group} y={TOP} width={slot - 1} height={PLOT} />
              {values.map(
                (minutes, index) =>
                  minutes != null && (
                    // A bar reaches just below the axis, so that a punctual hour differs from one without flights.
                    <rect
                      key={index}
                      class="delay"
                      x={0.15 * slot - 0.5 + thick * index}
                      y={y(minutes)}
                      width={thick}
                      height={y(0) - y(minutes) + 2}
                      fill={index ? ARRIVAL_COLOUR : DEPARTURE_COLOUR}
                    />
                  ),
              )}
            </g>
          );
        })}
      </svg>
    );
  };
  return <Sized>{drawn}</Sized>;
}

function caption({ from, to, hours }: Leg): string {
  const all = total(hours);
  const grounded = [all.failed && `${number(all.failed)} cancelled`, all.overdue && `${number(all.overdue)} overdue`];
  return [`${from} → ${to}`, count(size(all), "flights"), ...grounded.filter(Boolean)].join(", ");
}

function whyEmpty(about: About, { from, to }: Leg): string {
  const unknown = [from, to].find((code) => !Object.hasOwn(about.places, code) && !about.values.origin.includes(code));
  if (unknown) return `This stream has no airport “${unknown}”.`;
  const carrier = param("carrier") ? ` of ${param("carrier")}` : "";
  return `No flight${carrier} goes from ${from} to ${to} on these days.`;
}

function Legs({ about, legs }: { about: About; legs: Leg[] }) {
  const groups = legs.flatMap(({ hours }) => hours);
  const scale = max([LEAST_SCALE_MINUTES, ...groups.flatMap((group) => delays(about, group))], (one) => one) ?? 1;
  const keys: [string, string][] = [[DEPARTURE_COLOUR, "departure delay"]];
  if (about.causes.length) keys.push([ARRIVAL_COLOUR, "arrival delay with a cause"]);
  return (
    <>
      <div class="stack">
        {legs.map((leg, index) =>
          leg.hours.length ? (
            <figure key={index} class="chart">
              <figcaption>{caption(leg)}</figcaption>
              <Hours {...{ about, leg, scale }} />
            </figure>
          ) : (
            <Empty key={index}>{whyEmpty(about, leg)}</Empty>
          ),
        )}
      </div>
      {groups.length > 0 && (
        <div class="tools">
          <Key items={keys} />
          <GroundedKey about={about} groups={groups} />
        </div>
      )}
    </>
  );
}

function whyNotAsked(about: About, stops: string[]): string | undefined {
  if (about.has?.destinations === false) return NO_DESTINATIONS;
  if (stops.length < 2) return "Type two or more airports, by IATA or ICAO code.";
  return stops.length > MOST_STOPS ? `An itinerary can have up to ${MOST_STOPS} airports.` : undefined;
}

export function Itinerary({ about }: { about: About }) {
  const stops = (
    param("via")
      ?.toUpperCase()
      .match(/[\p{L}\p{N}]+/gu) ?? []
  ).map((code) => ownCode(about.places, code));
  const [query, routes, refusal] = [filters(about, { airport: false }), pairs(stops), whyNotAsked(about, stops)];
  const where = [...query.where, ...routes.flatMap(([from, to]) => [`origin:${from}`, `dest:${to}`])];
  const asked = refusal ? null : { ...query, top: null, where, by: ["origin", "dest", "hour"] };
  // The query also gives routes between stops that are no legs, so its z-scores compare with nothing that is shown.
  const loaded = mapped(useGroups("The itinerary", asked), (groups) =>
    routes.map(([from, to]) => ({
      from,
      to,
      hours: groups.filter(({ key }) => key[0] === from && key[1] === to).map((group) => ({ ...group, z: null })),
    })),
  );
  const groups = dataOf(loaded)?.flatMap(({ hours }) => hours);
  const tools = (
    <>
      {groups && groups.length > 0 && (
        <ExportGroups
          name="itinerary"
          {...{ about, groups }}
          keys={["origin", "dest", "hour"]}
          scope={{ origin: null, busiest: null }}
        />
      )}
      {/* The box comes last, so that it stays in place while the buttons come and go. */}
      <input
        class="unprinted"
        aria-label="Itinerary"
        placeholder={about.values.origin.slice(0, 3).join(" ")}
        value={param("via") ?? ""}
        onInput={(event) => set({ via: event.currentTarget.value })}
      />
    </>
  );
  return (
    <Panel title="Along an itinerary" note="Means by local hour, in the chosen period." tools={tools}>
      {refusal ? <Empty>{refusal}</Empty> : <Await of={loaded}>{(legs) => <Legs about={about} legs={legs} />}</Await>}
    </Panel>
  );
}
