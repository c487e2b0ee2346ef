/** This module draws a calendar of days, on which a click chooses the period. */
import { groups as groupBy, max, range } from "d3-array";
import { DAY, date, number } from "../core/format";
import { set } from "../core/route";
import { heat } from "../core/theme";
import { Sized } from "../ui/canvas";
import { Key, pressable, Ramp } from "../ui/controls";
import { Facts, tip } from "../ui/tooltip";
import { type About, details, type Group, measureName, origins, period, total } from "./data";
import { nearUsa } from "./projection";

const WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const [LEFT, TOP, ROW] = [54, 18, 28];
const MOST_WEEKS = 60;

const brief = (day: number) =>
  new Date(day * DAY).toLocaleDateString("en", { day: "numeric", month: "short", timeZone: "UTC" });
export const dayOf = (group: Group) => Number(group.key[0]);
export const mondayOf = (day: number) => day - ((((day + 3) % 7) + 7) % 7);

/**
 * Draw a row for each week, with the weeks' means on the right and the weekdays' below. `tagged` counts notes by day.
 */
export function Calendar({
  about,
  days,
  tagged = {},
}: {
  about: About;
  days: Group[];
  tagged?: Record<number, number>;
}) {
  const weeks = groupBy(days, (group) => mondayOf(dayOf(group))).slice(-MOST_WEEKS);
  const [worst, [first, last], mostNotes] = [
    max(days, (day) => day.measure ?? 0) || 1,
    period(about),
    max(Object.values(tagged)) ?? 1,
  ];
  const share = (group: Group) => Math.max((group.measure ?? 0) / worst, 0);
  const facts = (title: string, group: Group) => tip(() => <Facts title={title} rows={details(about, group)} />);
  const holidays = origins(about).some(({ lon, lat }) => nearUsa([lon, lat])) ? about.holidays : {};
  const bottom = TOP + ROW * weeks.length;
  const drawn = (width: number) => {
    const cell = Math.min((width - LEFT - 84) / 7, 64);
    const margin = LEFT + 7 * cell + 6;
    return (
      <svg width={width} height={bottom + 62} aria-label="A calendar">
        {WEEKDAYS.map((name, index) => {
          const own = total(days.filter((group) => dayOf(group) - mondayOf(dayOf(group)) === index));
          return (
            <g key={name} transform={`translate(${LEFT + cell * (index + 0.5)},0)`} text-anchor="middle">
              <text y={12}>{name}</text>
              <rect
                class="bar"
                x={-cell / 3}
                y={bottom + 4}
                width={cell / 1.5}
                height={40 * share(own)}
                {...facts(`All ${name}`, own)}
              />
              <text y={bottom + 16 + 40 * share(own)}>{number(own.measure && Math.round(own.measure))}</text>
            </g>
          );
        })}
        {weeks.map(([monday, own], row) => {
          const [week, holiday] = [
            total(own),
            range(7)
              .map((day) => holidays[monday + day])
              .find(Boolean),
          ];
          return (
            <g key={monday} transform={`translate(0,${TOP + ROW * row})`}>
              {holiday && <rect class="holiday" width={margin + 76} height={ROW} {...tip(() => holiday)} />}
              <text
                x={LEFT - 6}
                y={ROW / 2}
                dy="0.32em"
                text-anchor="end"
                {...pressable(`The week of ${brief(monday)}`, () =>
                  set({ first: date(monday), last: date(monday + 6) }),
                )}
              >
                {brief(monday)}
              </text>
              {own.map((group) => {
                const [day, name] = [dayOf(group), date(dayOf(group))];
                const pick = (event: MouseEvent | KeyboardEvent) =>
                  set(
                    event.shiftKey
                      ? { first: [name, first].sort()[0], last: [name, last].sort()[1] }
                      : { first: name, last: name },
                  );
                return (
                  <g
                    key={day}
                    transform={`translate(${LEFT + cell * (day - monday)},0)`}
                    {...facts(`${name} ${holidays[day] ?? ""}`, group)}
                  >
                    <rect
                      x={2}
                      y={2}
                      width={cell - 4}
                      height={ROW - 4}
                      rx={3}
                      fill={group.measure == null ? "transparent" : heat.value(share(group))}
                      class={name >= first && name <= last ? "chosen" : ""}
                      {...pressable(name, pick)}
                    />
                    {tagged[day] && (
                      <rect
                        class="tagged"
                        pointer-events="none"
                        x={4}
                        y={4}
                        width={cell - 8}
                        height={ROW - 8}
                        opacity={0.45 + (0.55 * tagged[day]) / mostNotes}
                      />
                    )}
                    <text
                      pointer-events="none"
                      x={cell / 2}
                      y={ROW / 2}
                      dy="0.32em"
                      text-anchor="middle"
                      style={{ fill: share(group) > 0.55 ? "var(--panel)" : "var(--ink)" }}
                    >
                      {Number(name.slice(8))}
                    </text>
                  </g>
                );
              })}
              <rect
                class="bar"
                x={margin}
                y={6}
                width={50 * share(week)}
                height={ROW - 12}
                {...facts(`The week of ${date(monday)}`, week)}
              />
              <text x={margin + 4 + 50 * share(week)} y={ROW / 2} dy="0.32em">
                {number(week.measure && Math.round(week.measure))}
              </text>
            </g>
          );
        })}
      </svg>
    );
  };
  const keys = [
    ["var(--muted)", "bars: the mean of a week or a weekday", true],
    ["var(--holiday)", "week of a US holiday", Object.keys(holidays).length > 0],
    ["var(--accent)", "has the chosen tag", Object.keys(tagged).length > 0],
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
        <Key items={keys.filter(([, , shown]) => shown).map(([colour, text]) => [colour, text])} />
      </div>
    </>
  );
}
