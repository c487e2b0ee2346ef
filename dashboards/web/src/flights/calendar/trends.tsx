/** This panel charts the mean measure, the causes and the totals of records by hour, day, week or month. */
import { groups as groupBy } from "d3-array";
import { count, DAY, date, number } from "../../core/format";
import { dataOf } from "../../core/loader";
import { choice, param } from "../../core/route";
import { CATEGORIES } from "../../core/theme";
import { Await } from "../../ui/await";
import { Chart } from "../../ui/chart";
import { Empty, Panel, Select } from "../../ui/controls";
import type { Line } from "../../ui/plot";
import {
  type About,
  causeKeys,
  filters,
  type Group,
  hourName,
  measureName,
  noCauses,
  parts,
  size,
  topCount,
  total,
  useGroups,
} from "../data";
import { period } from "../days";
import { countsLate, recordScope } from "../export";
import { GROUNDED, groundedName } from "../grounded";
import { dayOf, mondayOf } from "./calendar";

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

/** Return a sentence with the days, the filters and the totals of the groups. */
function summary(about: About, groups: Group[]): string {
  const [[first, last], all] = [period(about), total(groups)];
  const scope = [
    first === last ? first : `${first} to ${last}`,
    param("airport") ?? (param("top") && `the ${topCount()} busiest`),
    param("carrier"),
  ];
  const figures = [
    count(size(all), about.noun),
    countsLate(about) && `${number(all.late)} late`,
    about.failed && `${number(all.failed)} ${about.failed}`,
    all.overdue && `${number(all.overdue)} overdue`,
    all.measure != null && `mean ${measureName(about)} ${number(all.measure, about.unit)}`,
  ];
  return `${scope.filter(Boolean).join(", ")}: ${figures.filter(Boolean).join(", ")}.`;
}

function Charts({ about, groups, by }: { about: About; groups: Group[]; by: string }) {
  const spans = groupBy(groups, STEPS[by].start).map(([start, own]) => ({ start, ...total(own) }));
  const shared = {
    xs: spans.map((one) => one.start),
    label: STEPS[by].label,
    scope: recordScope(about),
    height: 150,
    fromZero: true,
    keyed: true,
  };
  const line = (name: string, colour: string, value: (span: Group) => number | null | undefined): Line => ({
    name,
    colour,
    values: spans.map(value),
  });
  const hasOverdue = spans.some((span) => span.overdue);
  const kinds = GROUNDED.filter(({ field }) => (field === "overdue" ? hasOverdue : about.failed));
  const grounded = (value: (records: number, span: Group) => number) =>
    kinds.map((kind) => ({
      ...line(groundedName(about, kind), kind.colour, (span) => value(span[kind.field] ?? 0, span)),
      dashed: kind.field === "overdue",
    }));
  const wait = {
    ...line("wait of the overdue so far", GROUNDED[1].colour, (span) => span.overdue_minutes),
    dashed: true,
  };
  return (
    <>
      <div class="grid halves">
        <Chart
          title={`Mean ${measureName(about)}`}
          unit={about.unit}
          lines={[line("mean", "var(--accent)", (span) => span.measure), ...(hasOverdue ? [wait] : [])]}
          {...shared}
        />
        {kinds.length > 0 && (
          <Chart
            title={`Share ${kinds.map((kind) => groundedName(about, kind)).join(" or ")}`}
            unit="%"
            lines={grounded((records, span) => (100 * records) / size(span))}
            {...shared}
          />
        )}
        {about.causes.length ? (
          <Chart
            title={about.preset ? "Arrival delay by cause" : "Causes"}
            unit={about.unit}
            lines={causeKeys(about).map(([colour, name], index) =>
              line(name, colour, (span) => parts(about, span)[index]),
            )}
            {...shared}
          />
        ) : (
          <Empty>{noCauses(about)}</Empty>
        )}
        <Chart
          title="Totals"
          unit={about.noun}
          lines={[
            ...grounded((records) => records),
            line(`all ${about.noun}`, "var(--ink)", size),
            ...(countsLate(about) ? [line("late", CATEGORIES[0], (span) => span.late)] : []),
          ]}
          {...shared}
        />
      </div>
      {spans.length === 1 && <p class="note">The period holds only one {by}. Choose a longer one, or All days.</p>}
    </>
  );
}

export function Trends({ about }: { about: About }) {
  const [first, last] = period(about);
  const days = (Date.parse(last) - Date.parse(first)) / DAY + 1;
  const offered = Object.keys(STEPS).filter((key) => key !== "hour" || days <= 62);
  const defaultStep = days <= 3 ? "hour" : "day";
  const by = choice("by", [defaultStep, ...offered]);
  const loaded = useGroups("The trends", { ...filters(about), by: by === "hour" ? ["day", "hour"] : "day" });
  const known = dataOf(loaded);
  const tools = (
    <Select name="by" label="By" fallback={defaultStep} options={offered.map((key) => [key, STEPS[key].title])} />
  );
  return (
    <Panel title="Trends" note={known?.length ? summary(about, known) : undefined} tools={tools}>
      <Await of={loaded} empty={`No ${about.noun} match.`}>
        {(groups) => <Charts {...{ about, groups, by }} />}
      </Await>
    </Panel>
  );
}
