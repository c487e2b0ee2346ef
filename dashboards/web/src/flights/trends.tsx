/** This panel charts the mean measure, the causes and the totals of records by hour, day, week or month. */
import { groups as groupBy } from "d3-array";
import { count, DAY, date, number } from "../core/format";
import { choice, param } from "../core/route";
import { CATEGORIES } from "../core/theme";
import { Chart } from "../ui/chart";
import { Empty, Key, Panel, Select } from "../ui/controls";
import { dayOf, mondayOf } from "./calendar";
import {
  type About,
  causeKeys,
  filters,
  type Group,
  hourName,
  measureName,
  noCauses,
  parts,
  period,
  topCount,
  total,
  useGroups,
} from "./data";

interface Step {
  title: string;
  /** Return the start of the step that a group falls in, in days since 1970. */
  start: (group: Group) => number;
  label: (start: number) => string;
}

const STEPS: Record<string, Step> = {
  hour: {
    title: "Local hour",
    start: (group) => dayOf(group) + Number(group.key[1] ?? 0) / 24,
    label: (start) => `${date(Math.floor(start)).slice(5)} ${hourName(Math.round(24 * start) % 24)}`,
  },
  day: { title: "Day", start: dayOf, label: date },
  week: { title: "Week", start: (group) => mondayOf(dayOf(group)), label: date },
  month: {
    title: "Month",
    start: (group) => dayOf(group) - Number(date(dayOf(group)).slice(8)) + 1,
    label: (start) =>
      new Date(start * DAY).toLocaleDateString("en", { month: "short", year: "numeric", timeZone: "UTC" }),
  },
};

export function Trends({ about }: { about: About }) {
  const [first, last] = period(about);
  const days = (Date.parse(last) - Date.parse(first)) / DAY + 1;
  const offered = Object.keys(STEPS).filter((key) => key !== "hour" || days <= 62);
  const defaultStep = days <= 3 ? "hour" : "day";
  const by = choice("by", [defaultStep, ...offered]);
  const groups = useGroups({ ...filters(about), by: by === "hour" ? ["day", "hour"] : "day" });
  const spans = groupBy(groups, STEPS[by].start).map(([start, own]) => ({ start, ...total(own) }));
  const shared = { xs: spans.map((one) => one.start), label: STEPS[by].label, height: 150, fromZero: true };
  const counts = [
    { name: `all ${about.noun}`, key: "count", colour: "var(--ink)" },
    { name: "late", key: "late", colour: CATEGORIES[0] },
    { name: about.failed ?? "failed", key: "failed", colour: CATEGORIES[2] },
  ] as const;
  const scope = [
    first === last ? first : `${first} to ${last}`,
    param("airport") ?? (param("top") && `the ${topCount()} busiest`),
    param("carrier"),
  ].filter(Boolean);
  const whole = total(groups);
  const note = `${scope.join(", ")}: ${count(whole.count, about.noun)}, ${number(whole.late)} late, ${number(whole.failed)} ${about.failed ?? "failed"}, mean ${measureName(about)} ${number(whole.measure, about.unit)}.`;
  const tools = (
    <Select name="by" label="By" fallback={defaultStep} options={offered.map((key) => [key, STEPS[key].title])} />
  );
  return (
    <Panel title="Trends" note={note} tools={tools}>
      <div class="grid thirds">
        <Chart
          title={`Mean ${measureName(about)}`}
          unit={about.unit}
          lines={[{ name: "mean", values: spans.map((one) => one.measure) }]}
          {...shared}
        />
        {about.causes.length ? (
          <div>
            <Chart
              title={about.preset ? "Arrival delay by cause" : "Causes"}
              unit={about.unit}
              lines={causeKeys(about).map(([colour, name], index) => ({
                name,
                colour,
                values: spans.map((one) => parts(about, one)[index]),
              }))}
              {...shared}
            />
            <Key items={causeKeys(about)} />
          </div>
        ) : (
          <Empty>{noCauses(about)}</Empty>
        )}
        <div>
          <Chart
            title="Totals"
            unit={about.noun}
            lines={counts.map((one) => ({ ...one, values: spans.map((span) => span[one.key]) }))}
            {...shared}
          />
          <Key items={counts.map((one) => [one.colour, one.name])} />
        </div>
      </div>
      {spans.length === 1 && <p class="note">The period holds only one {by}. Choose a longer one, or All days.</p>}
    </Panel>
  );
}
