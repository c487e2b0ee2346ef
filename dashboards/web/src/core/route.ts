/**
 * This module keeps the stream, view, selection, time and every control in the address, so that a link restores them.
 */
import { computed, type ReadonlySignal, signal } from "@preact/signals";

export type Changes = Record<string, string | number | null>;

const address = signal(new URLSearchParams(location.hash.slice(1)));

/** `now` is the box or slider whose input is being handled, and `last` is the one that made the last change. */
const gesture: { now?: EventTarget; last?: EventTarget } = {};
addEventListener(
  "input",
  ({ target }) => {
    if (target instanceof HTMLInputElement) gesture.now = target;
  },
  { capture: true },
);
addEventListener("input", () => delete gesture.now);
addEventListener("change", () => delete gesture.last);
addEventListener("hashchange", () => {
  delete gesture.last;
  address.value = new URLSearchParams(location.hash.slice(1));
});

const parameters = new Map<string, ReadonlySignal<string | null>>();

/** Return a parameter of the address. A component that calls this subscribes to that one parameter. */
export function param(name: string): string | null {
  let own = parameters.get(name);
  if (!own) {
    own = computed(() => address.value.get(name));
    parameters.set(name, own);
  }
  return own.value;
}

export function choice<T extends string>(name: string, options: readonly T[]): T {
  return options.find((option) => option === param(name)) ?? options[0];
}

export function amount(name: string, fallback: number, most: number): number {
  const given = Number.parseFloat(param(name) ?? "");
  return Number.isFinite(given) ? Math.min(Math.max(given, 0), most) : fallback;
}

export function href(changes: Changes): string {
  const next = new URLSearchParams(address.value);
  for (const [name, value] of Object.entries(changes)) {
    if (value === null || value === "") next.delete(name);
    else next.set(name, String(value));
  }
  return `#${next}`;
}

function show(how: "pushState" | "replaceState", changes: Changes): void {
  const next = href(changes);
  history[how](null, "", next);
  address.value = new URLSearchParams(next.slice(1));
}

/** Change parameters of the address, so that Back undoes the change. One drag or one run of typing is one change. */
export function set(changes: Changes): void {
  if (href(changes) === href({})) return;
  show(gesture.now && gesture.now === gesture.last ? "replaceState" : "pushState", changes);
  gesture.last = gesture.now;
}

/** Correct the address without adding to the browser's history, or Back would lead to the same correction for ever. */
export function replace(changes: Changes): void {
  show("replaceState", changes);
}

export function go(changes: Changes): void {
  location.hash = href(changes);
}
