/** This module formats numbers, times and durations for display, and parses the times that people type. */
import { signal } from "@preact/signals";

const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export const HOUR = 3_600_000;
export const DAY = 86_400_000;
export const natural = new Intl.Collator("en", { numeric: true }).compare;

export function number(value: number | null | undefined, unit = ""): string {
  if (value == null || Number.isNaN(value)) return "–";
  return (Math.abs(value) >= 100 ? whole : threeDigits).format(value + 0) + (unit && unit !== "%" ? ` ${unit}` : unit);
}

export function count(value: number, noun: string): string {
  return `${whole.format(value)} ${value === 1 ? noun.replace(/s$/, "") : noun}`;
}

/** Times are shown in this zone, which follows the address. */
export const zone = signal<"utc" | "local">("utc");
const localNames = new Intl.DateTimeFormat("en", { timeZoneName: "short" });

export function zoneName(time: string | number): string {
  if (zone.value === "utc") return "UTC";
  return localNames.formatToParts(new Date(time)).find((part) => part.type === "timeZoneName")?.value ?? "local";
}

/** Format a time as the API and the address expect it. */
export function iso(time: number): string {
  return new Date(time).toISOString().replace(".000", "");
}

/** Format a time in the chosen zone, as `2019-03-21 14:00:00`. */
export function clock(time: string | number): string {
  const at = new Date(time);
  const behind = zone.value === "local" ? at.getTimezoneOffset() * 60_000 : 0;
  return new Date(at.getTime() - behind).toISOString().slice(0, 19).replace("T", " ");
}

/** Parse a date with an optional time of day, in the chosen zone unless it names a zone. Return NaN for other text. */
export function parseClock(text: string): number {
  const parts = /^(\d{4}-\d\d-\d\d)(?:[ T]+(\d\d?):(\d\d)(:\d\d(?:\.\d+)?)?)? *(Z|UTC|[+-]\d\d:\d\d)?$/.exec(
    text.trim().toUpperCase(),
  );
  if (!parts) return Number.NaN;
  const [, day, hour = "0", minute = "00", second = "", own = zone.value === "utc" ? "Z" : ""] = parts;
  // Date.parse would read 30 February as 2 March.
  if (new Date(day).getUTCDate() !== Number(day.slice(8))) return Number.NaN;
  return Date.parse(`${day}T${hour.padStart(2, "0")}:${minute}${second}${own.replace("UTC", "Z")}`);
}

export function moment(time: string | number): string {
  return new Date(time).getTime() === 0 ? "one step" : `${clock(time)} ${zoneName(time)}`;
}

/** Format a time for an axis, with just enough detail to tell it from other times within `span` milliseconds. */
export function axisTime(time: string | number, span: number): string {
  const text = clock(time);
  if (span > 1500 * DAY) return text.slice(0, 4);
  return span > 3 * DAY ? text.slice(span > 200 * DAY ? 0 : 5, 10) : text.slice(11, span > 600_000 ? 16 : 19);
}

export function date(day: number): string {
  return new Date(day * DAY).toISOString().slice(0, 10);
}

export function duration(seconds: number): string {
  const units: [number, string][] = [
    [31_557_600, "years"],
    [86_400, "days"],
    [3600, "h"],
    [60, "min"],
  ];
  const [size, unit] = units.find(([one]) => Math.abs(seconds) >= 2 * one) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

/** Format a duration in its two largest units, as `3 h 20 min`. */
export function lapse(milliseconds: number): string {
  const minutes = Math.floor(milliseconds / 60_000);
  if (minutes < 1) return `${Math.max(Math.round(milliseconds / 1000), 0)} s`;
  const parts = [`${Math.floor(minutes / 1440)} d`, `${Math.floor(minutes / 60) % 24} h`, `${minutes % 60} min`];
  const first = parts.findIndex((part) => !part.startsWith("0"));
  return parts
    .slice(first, first + 2)
    .filter((part) => !part.startsWith("0"))
    .join(" ");
}

/** Return a message of the daemon's as a sentence, with a capital letter and a full stop. */
export function sentence(message: string): string {
  return `${message.charAt(0).toUpperCase()}${message.slice(1)}${/[.?!]$/.test(message) ? "" : "."}`;
}

export function words(name: string): string {
  return name.replaceAll("_", " ");
}
