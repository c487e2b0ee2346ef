/**
 * This module is the schema of the page's address. Each parameter has a type, and belongs to some of the views.
 *
 * A view never sees a value of the wrong type, or a parameter of another view. A link to another view keeps only the
 * parameters that both views share.
 */

/** These views show the step at the time cursor. */
export const STEP_VIEWS = [
  "overview",
  "heatmap",
  "compare",
  "node",
  "jobs",
  "job",
  "glyphs",
  "outliagnostics",
  "scagnostics",
  "map",
  "matrices",
  "time",
  "qcats",
] as const;
/** These views show a period as a whole. */
export const PERIOD_VIEWS = ["incidents", "health", "hardware", "rules"] as const;
const VIEWS = [...STEP_VIEWS, ...PERIOD_VIEWS, "incident", "now", "silences", "sources", "audit"] as const;
export type View = (typeof VIEWS)[number];

const RECORD_VIEWS: View[] = ["map", "matrices", "time", "qcats"];
const GLYPH_VIEWS: View[] = ["glyphs", "overview", "node"];
const allBut = (...left: View[]) => VIEWS.filter((view) => !left.includes(view));

/** A type's `read` returns the value that a text stands for, or null if the text is not of the type. */
interface Type<T> {
  read: (text: string) => T | null;
}

const text: Type<string> = { read: (given) => given || null };
/** A choice is one of the options that its view offers. Those may depend on the data, so `choice` checks the value. */
const option = text;
const flag: Type<true> = { read: (given) => (given === "0" || given === "false" ? null : true) };
const time: Type<string> = {
  read: (given) => (/^\d{4}-/.test(given) && !Number.isNaN(Date.parse(given)) ? given : null),
};
/** The round trip refuses 30 February, which `Date` would read as a day in March. */
const day: Type<string> = { read: (given) => (new Date(given).toJSON()?.slice(0, 10) === given ? given : null) };
const timeOrLength: Type<string> = {
  read: (given) => (/^([1-9]\d{0,3}[mhdw]|all)$/.test(given) ? given : time.read(given)),
};

function oneOf<const T extends string>(...words: T[]): Type<T> {
  return { read: (given) => words.find((word) => word === given) ?? null };
}

/** A number outside the range is read as the nearer end of the range. */
function number(least: number, most: number): Type<number> & { least: number; most: number } {
  const read = (given: string) => Math.min(Math.max(Number.parseFloat(given), least), most);
  return { least, most, read: (given) => (Number.isNaN(read(given)) ? null : read(given)) };
}

/** Each of these views has a value of its own for the parameter, which is dropped on the way to any other view. */
const own = <T>(type: T, ...views: View[]) => ({ ...type, views, shared: false });
/** These views share one value of the parameter, so each of them must show it. */
const shared = <T>(type: T, ...views: View[]) => ({ ...type, views, shared: true });

export const PARAMETERS = {
  stream: shared(text, ...VIEWS),
  view: shared(oneOf(...VIEWS), ...VIEWS),
  zone: shared(oneOf("utc", "local"), ...VIEWS),
  wall: shared(flag, ...VIEWS),
  search: own(text, ...VIEWS),

  // The chosen node and job each have a tab.
  node: shared(text, ...VIEWS),
  job: shared(text, ...VIEWS),

  // The time bar shows these. Now is always the present, and an incident has a period of its own.
  from: shared(timeOrLength, ...allBut("now")),
  to: shared(time, ...allBut("now")),
  time: shared(time, ...allBut("now", "incident")),

  // These belong to the views of incidents and of the audit log.
  incident: own(text, "incident"),
  others: own(flag, "incident"),
  q: own(text, "incidents"),
  state: own(oneOf("firing", "resolved"), "incidents"),
  severity: own(oneOf("critical", "warning,critical", "warning", "info"), "incidents"),
  kind: own(option, "incidents"),
  rule: own(text, "incidents"),
  verdict: own(oneOf("real", "false", "none"), "incidents"),
  page: own(text, "incidents"),
  change: own(text, "audit"),
  before: own(text, "audit"),

  // These belong to the views of nodes and jobs.
  nodes: own(text, "compare"),
  sensor: own(option, "node", "compare", "heatmap"),
  find: own(text, "overview", "node", "compare", "heatmap", "job", "glyphs", "incident"),
  group: own(option, "overview", "glyphs", "outliagnostics", "scagnostics"),
  trend: own(oneOf("readings", "entropy"), "overview"),
  heat: own(option, "heatmap"),
  worst: own(option, "health"),
  sort: own(option, "health", "matrices"),
  reversed: own(flag, "health"),
  jobs: own(text, "jobs"),
  plot: own(text, "outliagnostics", "scagnostics"),
  least: own(number(0, 0.3), "outliagnostics"),
  shape: own(option, "scagnostics", "map"),

  // These say how glyphs are drawn and placed.
  reference: shared(oneOf("expected", "peers", "past"), ...GLYPH_VIEWS),
  glyph: own(option, ...GLYPH_VIEWS),
  baseline: own(option, ...GLYPH_VIEWS),
  baselines: own(text, ...GLYPH_VIEWS),
  boxcox: own(flag, ...GLYPH_VIEWS),
  belt: own(number(0, 6), ...GLYPH_VIEWS),
  apart: own(flag, "glyphs", "overview"),
  placement: own(option, "glyphs"),
  hierarchy: own(oneOf("racks", "clusters"), "glyphs"),
  order: own(option, "glyphs"),
  x: own(option, "glyphs"),
  y: own(option, "glyphs"),
  gaps: own(number(0, 4), "glyphs"),
  jitter: own(number(0, 4), "glyphs"),
  relax: own(number(0, 100), "glyphs"),

  // The bar of filters shows these above every view of records.
  first: shared(day, ...RECORD_VIEWS),
  last: shared(day, ...RECORD_VIEWS),
  airport: shared(text, ...RECORD_VIEWS, "now"),
  carrier: shared(text, ...RECORD_VIEWS),
  top: shared(number(1, 60), ...RECORD_VIEWS),

  // These belong to single views of records.
  layers: own(option, "map"),
  colour: own(oneOf("delay", "anomaly"), "map"),
  width: own(number(0, 30), "map"),
  petals: own(text, "map"),
  all_routes: own(flag, "map"),
  knock_on: own(text, "map"),
  records_of: own(text, "map", "time"),
  via: own(text, "time"),
  tag: own(text, "time"),
  by: own(option, "time"),
  cell_x: own(text, "qcats"),
  cell_y: own(text, "qcats"),
};

export type Name = keyof typeof PARAMETERS;
export type Value<N extends Name> = ReturnType<(typeof PARAMETERS)[N]["read"]>;
/** `NameOf<number>` is the names of the parameters that hold a number, and so on. */
export type NameOf<T> = { [N in Name]: Value<N> extends T | null ? N : never }[Name];
export type Changes = { [N in Name]?: string | number | null };
/** An address holds the text of each parameter that is valid and that belongs to its view. */
export type PageAddress = { view: View } & { [N in Name]?: string };

/** Return the view that an address opens. An alert's link names none, and earlier releases had the view `alerts`. */
function viewOf(given: Record<string, string | undefined>): View {
  if (given.view === "alerts") return "incidents";
  if (given.view) return PARAMETERS.view.read(given.view) ?? "overview";
  if (given.incident) return "incident";
  return given.node && given.time ? "node" : "overview";
}

function checked(given: Record<string, string | undefined>): PageAddress {
  const view = viewOf(given);
  const implied = given.view === "alerts" ? { from: "all" } : {};
  const kept = Object.entries({ ...implied, ...given, view }).filter(([name, value]) => {
    const parameter = Object.hasOwn(PARAMETERS, name) && PARAMETERS[name as Name];
    return parameter && value !== undefined && parameter.views.includes(view) && parameter.read(value) !== null;
  });
  return Object.fromEntries(kept) as PageAddress;
}

export function parse(hash: string): PageAddress {
  return checked(Object.fromEntries(new URLSearchParams(hash.replace(/^#/, ""))));
}

export function format(address: PageAddress): string {
  return `#${new URLSearchParams(address)}`;
}

/** Return an address with some changes, in which null and the empty text remove a parameter. */
export function changed(address: PageAddress, changes: Changes): PageAddress {
  const leaves = changes.view !== undefined && changes.view !== address.view;
  const next: Record<string, string> = Object.fromEntries(
    Object.entries(address).filter(([name]) => !leaves || PARAMETERS[name as Name].shared),
  );
  for (const [name, value] of Object.entries(changes)) {
    if (value === null || value === "") delete next[name];
    else if (value !== undefined) next[name] = String(value);
  }
  return checked(next);
}

/** Return a text that differs between pages. The views `node`, `job` and `incident` have a page for each subject. */
export function pageOf(address: PageAddress): string {
  const { view } = address;
  return view === "node" || view === "job" || view === "incident" ? `${view} ${address[view]}` : view;
}
