/** This module draws a calendar of days, on which a click chooses the period. */
import { groups as groupBy, max, range } from "d3-array";
import type { Tag } from "../../core/api.generated";
import { DAY, date, number } from "../../core/format";
import { set } from "../../core/route";
import { heat } from "../../core/theme";
import { Sized } from "../../ui/canvas";
import { Key, pressable, Ramp } from "../../ui/controls";
import { Facts, tip } from "../../ui/tooltip";
import { origins } from "../airports";
import { type About, details, type Group, measureName, total } from "../data";
import { chooseDays, period } from "../days";
import { GroundedCell, GroundedKey, Hatching } from "../grounded";
import { nearUsa } from "../map/projection";

const WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const [LEFT, TOP, ROW] = [54, 18, 28];

const brief = (day: number) =>
  new Date(day * DAY).toLocaleDateString("en", { day: "numeric", month: "short", timeZone: "UTC" });
export const dayOf = (group: Group) => Number(group.key[0]);
export const mondayOf = (day: number) => day - ((((day + 3) % 7) + 7) % 7);

interface DayProps {
  about: About;
  group: Group;
  width: number;
  /** This is the day's mean measure as a share of the worst day's. */
  share: number;
  holiday?: string;
  tag?: Tag;
}

function Day({ about, group, width, share, holiday = "", tag }: DayProps) {
  const [name, [first, last]] = [date(dayOf(group)), period(about)];
  const pick = ({ shiftKey }: MouseEvent | KeyboardEvent) =>
    set(shiftKey ? chooseDays(about, [name, first].sort()[0], [name, last].sort()[1]) : chooseDays(about, name, name));
  const notes = tag?.days[dayOf(group)];
  const rows = () => [...details(about, group), ...(notes ? [[`notes with “${tag.word}”`, number(notes)]] : [])];
  const fill = group.measure == null ? "var(--panel)" : heat.value(share);
  const box = { x: 2, y: 2, width: width - 4, height: ROW - 4 };
  return (
    <g data-day={name} {...tip(() => <Facts title={`${name} ${holiday}`} rows={rows()} />)}>
      <rect {...box} rx={3} fill={fill} {...pressable(name, pick)} />
      <GroundedCell group={group} {...box} />
      <g pointer-events="none" fill="none">
        {name >= first && name <= last && <rect class="chosen" {...box} rx={3} />}
        {notes && (
          <rect
            class="tagged"
            x={4}
            y={4}
            width={width - 8}
            height={ROW - 8}
            opacity={0.45 + (0.55 * notes) / (max(Object.values(tag.days)) ?? 1)}
          />
        )}
        <text
          class="halo"
          x={width / 2}
          y={ROW / 2}
          dy="0.32em"
          text-anchor="middle"
          style={{
            fill: share > 0.55 ? "var(--panel)" : "var(--ink)",
            stroke: fill,
            strokeWidth: 7,
            strokeLinejoin: "round",
          }}
        >
          {Number(name.slice(8))}
        </text>
      </g>
    </g>
  );
}

/** Draw a row for each week, with the weeks' means on the right and the weekdays' below. The tag's days are outlined. */
export function Calendar({ about, days, tag }: { about: About; days: Group[]; tag?: Tag }) {
  const weeks = groupBy(days, (group) => mondayOf(dayOf(group)));
  const worst = Math.max(max(days, (day) => day.measure) ?? 0, 0) || 1;
  const share = (group: Group) => Math.max((group.measure ?? 0) / worst, 0);
  const mean = (group: Group) => number(group.measure && Math.round(group.measure));
  const facts = (title: string, group: Group) => tip(() => <Facts title={title} rows={details(about, group)} />);
  const holidays = origins(about).some(({ lon, lat }) => nearUsa([lon, lat])) ? about.holidays : {};
  const bottom = TOP + ROW * weeks.length;
  const drawn = (width: number) => {
    const cell = Math.min((width - LEFT - 84) / 7, 64);
    const margin = LEFT + 7 * cell + 6;
    return (
      <svg width={width} height={bottom + 62} aria-label="A calendar">
        <Hatching />
        {WEEKDAYS.map((name, index) => {
          const own = days.filter((group) => dayOf(group) - mondayOf(dayOf(group)) === index);
          const all = total(own);
          return (
            <g key={name} transform={`translate(${LEFT + cell * (index + 0.5)},0)`} text-anchor="middle">
              <text y={12}>{name}</text>
              {own.length > 0 && (
                <g {...facts(`All ${name}`, all)}>
                  <rect x={-cell / 2} y={bottom} width={cell} height={62} fill="transparent" />
                  <rect class="bar" x={-cell / 3} y={bottom + 4} width={cell / 1.5} height={40 * share(all)} />
                  <text y={bottom + 16 + 40 * share(all)}>{mean(all)}</text>
                </g>
              )}
            </g>
          );
        })}
        {weeks.map(([monday, own], row) => {
          const week = total(own);
          const holiday = range(7)
            .map((day) => holidays[monday + day])
            .find(Boolean);
          return (
            <g key={monday} transform={`translate(0,${TOP + ROW * row})`}>
              {holiday && <rect class="holiday" width={margin + 76} height={ROW} {...tip(() => holiday)} />}
              <text
                x={LEFT - 6}
                y={ROW / 2}
                dy="0.32em"
                text-anchor="end"
                {...pressable(`The week of ${brief(monday)}`, () =>
                  set(chooseDays(about, date(monday), date(monday + 6))),
                )}
              >
                {brief(monday)}
              </text>
              {own.map((group) => (
                <g key={dayOf(group)} transform={`translate(${LEFT + cell * (dayOf(group) - monday)},0)`}>
                  <Day {...{ about, group, tag }} width={cell} share={share(group)} holiday={holidays[dayOf(group)]} />
                </g>
              ))}
              <g {...facts(`The week of ${date(monday)}${holiday ? `, with ${holiday}` : ""}`, week)}>
                <rect x={margin} width={76} height={ROW} fill="transparent" />
                <rect class="bar" x={margin} y={6} width={50 * share(week)} height={ROW - 12} />
                <text x={margin + 4 + 50 * share(week)} y={ROW / 2} dy="0.32em">
                  {mean(week)}
                </text>
              </g>
            </g>
          );
        })}
      </svg>
    );
  };
  const keys = [
    ["var(--muted)", "bars: the mean of a week or a weekday", true],
    ["var(--holiday)", "week of a US holiday", Object.keys(holidays).length > 0],
    ["var(--accent)", `has notes with “${tag?.word}”`, tag !== undefined],
  ] as const;
  return (
    <>
      <Sized>{drawn}</Sized>
      <div class="tools">
        <Ramp
          colour={heat.value}
          low={`Mean ${measureName(about)} 0`}
          high={number(worst, about.unit) + (days.some((day) => day.measure == null) ? "; blank: none known" : "")}
        />
        <GroundedKey about={about} groups={days} />
        <Key items={keys.filter(([, , shown]) => shown).map(([colour, text]) => [colour, text])} />
      </div>
    </>
  );
}
