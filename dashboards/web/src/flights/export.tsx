/** This module offers groups of records for download, with the figures that their tooltips show. */
import { param } from "../core/route";
import type { Cell } from "../ui/csv";
import { Export, type Scope } from "../ui/export";
import { type About, badName, causeName, type Group, parts, size, topCount } from "./data";
import { period } from "./days";

type Column = [name: string, cell: (group: Group) => Cell];

/** Return the days and the filters that a query made with `filters(about)` has. */
export function recordScope(about: About): Scope {
  const [[first, last], [place, carrier]] = [period(about), about.watch];
  return {
    first_day: first,
    last_day: last,
    ...(place && { [place]: param("airport") }),
    ...(carrier && { [carrier]: param("carrier") }),
    busiest: param("top") && !param("airport") ? topCount() : null,
  };
}

/** A stream that is not of flights has late records only if its config says from which measure on. */
export const countsLate = (about: About) => Boolean(about.preset) || about.bad_from != null;

const rounded = (value: number | null | undefined) => (value == null ? null : Number(value.toFixed(4)));

function figures(about: About, zAmong: string): Column[] {
  const unit = about.unit ? ` (${about.unit})` : "";
  const causeColumn = (cause: string) =>
    about.preset ? `mean arrival delay from ${causeName(cause)}${unit}` : `mean ${causeName(cause)}${unit}`;
  const flightColumns: Column[] = [
    [badName(about), (group) => group.bad],
    ["overdue", (group) => group.overdue ?? 0],
    ["mean wait of the overdue (min)", (group) => rounded(group.overdue_minutes)],
  ];
  return [
    [about.noun, size],
    ["late", (group) => (countsLate(about) ? group.late : null)],
    [about.failed ?? "failed", (group) => (about.failed ? group.failed : null)],
    [`mean ${about.measure ?? "measure"}${unit}`, (group) => rounded(group.measure)],
    ["mean surprisal (bits)", (group) => rounded(group.surprisal)],
    ["z", (group) => group.z],
    ...about.causes.map((cause, index): Column => [causeColumn(cause), (group) => rounded(parts(about, group)[index])]),
    ...(about.preset ? flightColumns : []),
    ["z is among", (group) => (group.z == null ? null : zAmong)],
  ];
}

interface Props {
  name: string;
  about: About;
  /** These words name the parts of each group's key. */
  keys: string[];
  groups: Group[];
  /** These words say what the z-score compares a group with. */
  among?: string;
  /** These facts add to those of `recordScope`, or replace them. */
  scope?: Scope;
}

export const ALL_ROUTES = "all routes of these days";

export function ExportGroups({ name, about, keys, groups, among = ALL_ROUTES, scope }: Props) {
  const table = () => {
    const columns = figures(about, among);
    return {
      columns: [...keys, ...columns.map(([heading]) => heading)],
      rows: groups.map((group) => [...group.key, ...columns.map(([, cell]) => cell(group))]),
    };
  };
  return <Export name={name} table={table} scope={{ ...recordScope(about), ...scope }} />;
}
