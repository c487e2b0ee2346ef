/**
 * This module holds the period that all views share. The address's `from` is a time, or a length such as `6h` that is
 * counted back from `to`. Without `to`, the period ends at the stream's latest time, so that an old recording works as
 * a live stream does.
 */
import { computed, effect, signal } from "@preact/signals";
import { get } from "./api";
import { DAY, HOUR, iso, zone } from "./format";
import { latest, name, stream, streamUrl } from "./live";
import { dataOf, followed } from "./loader";
import { STEP_VIEWS } from "./parameters";
import { type Changes, param, set, view } from "./route";

export interface Range {
  start: number;
  end: number;
}

export const PRESETS: Record<string, string> = {
  "1h": "Last hour",
  "6h": "Last 6 hours",
  "12h": "Last 12 hours",
  "24h": "Last 24 hours",
  "7d": "Last 7 days",
  "30d": "Last 30 days",
  "90d": "Last 90 days",
  all: "All that is stored",
};
const UNITS: Record<string, number> = { m: 60_000, h: HOUR, d: DAY, w: 7 * DAY };
const FEWEST_STEPS = 24;

function lengthOf(text: string): number {
  const [, size, unit] = /^([1-9]\d{0,3})([mhdw])$/.exec(text) ?? [];
  return text === "all" ? Number.POSITIVE_INFINITY : Number(size) * UNITS[unit];
}

function timeIn(name: "from" | "to" | "time"): number {
  return param(name)?.includes("-") ? Date.parse(param(name) ?? "") : Number.NaN;
}

/** This is the time of the stream's latest step, in milliseconds since the epoch. */
export const newest = computed(() => {
  const time = latest.value?.time ?? stream.value?.time;
  return time ? Date.parse(time) : Date.now();
});

/** Return the present on the stream's clock. It runs on for a live stream that has stopped, but not for a replay. */
export function streamClock(): number {
  const { lag, interval = 0 } = stream.value ?? {};
  return lag != null && lag < 3600 + interval ? Math.max(Date.now(), newest.value) : newest.value;
}

const span = followed(
  "The start of the history",
  () => stream.value?.time && name.value,
  (signal) => get(streamUrl("span"), signal),
);

/** The stored history begins at this time. */
export const oldest = computed(() => (span.value && dataOf(span.value)?.first) ?? undefined);

/** A page may set the period of its subject, such as an incident. That period applies while the address names none. */
export const subject = signal<Range | undefined>(undefined);

/**
 * The default period is a day, or longer where steps are so far apart that a day would show little. The records of
 * the rules and of the hardware grow slowly, so their views show more.
 */
const defaultPreset = computed(() => {
  if (view.value === "rules") return "all";
  if (view.value === "hardware") return "30d";
  const least = Math.max(DAY, FEWEST_STEPS * 1000 * (stream.value?.interval ?? 0));
  return Object.keys(PRESETS).find((key) => lengthOf(key) >= least) ?? "all";
});

/**
 * This is the period that was asked for, however much of it is stored. `preset` is its length if it ends at the
 * present, and `implied` says that it comes from a page's subject or from the time cursor.
 */
export const period = computed((): Range & { preset?: string; implied?: boolean } => {
  const [from, to, cursor, given] = [timeIn("from"), timeIn("to"), timeIn("time"), param("from") ?? ""];
  const end = Number.isNaN(to) ? newest.value : to;
  if (from < end) return { start: from, end };
  const preset = lengthOf(given) ? given : defaultPreset.value;
  const length = lengthOf(preset);
  if (!Number.isNaN(to)) return { start: end - length, end };
  if (preset !== given && subject.value) return { ...subject.value, implied: true };
  if (cursor < end - length) return { start: cursor - 0.75 * length, end: cursor + 0.25 * length, implied: true };
  return { start: end - length, end, preset };
});

/** This is true if the period ends before the latest step. */
export const endsInPast = computed(() => period.value.end < newest.value);

/** This is true if the period ends before the stored history begins, so that nothing is known of it. */
export const isBeforeHistory = computed(() => period.value.end < (oldest.value ?? Number.NEGATIVE_INFINITY));

/** This is true if the period begins after the latest step. */
export const isAfterHistory = computed(() => period.value.start > newest.value);

/** While the period advances with the stream, this text stays the same. It is undefined for a period that is fixed. */
export const periodChoice = computed(() =>
  param("to") || (period.value.implied && !subject.value) ? undefined : (param("from") ?? "default"),
);

/**
 * The step at this time is shown, or the present if it is undefined. The address's `time` counts only inside the period,
 * and otherwise the period's end does. In a period that reaches the present, it may lie after the latest step, as the
 * time of an alert about a stalled stream does.
 */
export const cursor = computed((): number | undefined => {
  if (!STEP_VIEWS.some((one) => one === view.value)) return undefined;
  const [{ start, end }, time] = [period.value, timeIn("time")];
  if (start <= time && (time <= end || !param("to"))) return time;
  return start <= newest.value && newest.value <= end ? undefined : end;
});

/** This is the period to draw. A preset length is cut off where the history starts. */
export const range = computed((): Range => {
  const { start, end, preset, implied } = period.value;
  const first = oldest.value ?? Number.NEGATIVE_INFINITY;
  const clipped = (preset || implied || !Number.isFinite(start)) && first < end ? Math.max(start, first) : start;
  return { start: Number.isFinite(clipped) ? clipped : end - DAY, end };
});

/**
 * Return the period as a query. A period that reaches the present has no end, so that it includes the newest events.
 */
export function periodQuery(): { start?: string; end?: string } {
  const { start, end, preset } = period.value;
  // The start is rounded to a minute, or a fast stream's lists would be fetched again at every step.
  const steady = preset ? start - (start % 60_000) : start;
  return { start: Number.isFinite(start) ? iso(steady) : undefined, end: preset ? undefined : iso(end) };
}

/** A new period starts lists at their first page, and replaces the days that the views of records had chosen. */
const FOLLOWING: Changes = { page: null, first: null, last: null };

export function between(start: number, end: number): Changes {
  return {
    ...FOLLOWING,
    from: iso(1000 * Math.floor(start / 1000)),
    to: iso(1000 * Math.ceil(end / 1000)),
  };
}

export function setRange(start: number, end: number): void {
  const time = timeIn("time");
  if (start < end) set({ ...between(start, end), ...(!(start <= time && time <= end) && { time: null }) });
}

export function setPreset(preset: string): void {
  set({ ...FOLLOWING, from: preset, to: null, time: null });
}

/** Move the time cursor. The period stays, unless the cursor would leave it. A page with a subject has no cursor. */
export function setCursor(time: number): void {
  if (subject.value) return;
  const { start, end } = range.value;
  const isInside = start <= time && (time <= end || !param("to"));
  const shift = isInside ? 0 : Math.min(time - (start + end) / 2, Math.max(newest.value - end, 0));
  const { from, to } = between(start + shift, end + shift);
  set({ time: iso(time), ...((period.value.implied || (shift && !period.value.preset)) && { from, to }) });
}

/** Return the changes of the address that lead back to the present. A preset length is kept. */
export function present(): Changes {
  return {
    ...(param("to") && FOLLOWING),
    time: null,
    to: null,
    from: lengthOf(param("from") ?? "") ? param("from") : null,
  };
}

/** An alert's link names no zone, so the zone that was last chosen applies. */
const remembered = localStorage.getItem("oddwatch-zone");
effect(() => {
  zone.value = (param("zone") ?? remembered) === "local" ? "local" : "utc";
});

export function setZone(chosen: typeof zone.value): void {
  localStorage.setItem("oddwatch-zone", chosen);
  set({ zone: chosen });
}
