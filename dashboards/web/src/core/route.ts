/**
 * This module keeps the stream, view, selection, time and every control in the address, so that a link restores them.
 * The schema of the address is in parameters.ts.
 */
import { batch, computed, type ReadonlySignal, signal } from "@preact/signals";
import {
  type Changes,
  changed,
  format,
  type Name,
  type NameOf,
  PARAMETERS,
  type PageAddress,
  pageOf,
  parse,
  type Value,
} from "./parameters";
import { enterHistoryEntry } from "./place";

export type { Changes };

const address = signal(parse(location.hash));
export const view = computed(() => address.value.view);
/** This text differs between pages, so that no page takes over the state of another. */
export const page = computed(() => pageOf(address.value));

/** Show an address in the browser too, which then holds nothing that the page ignores. */
function show(next: PageAddress): void {
  history.replaceState(history.state, "", format(next));
  address.value = next;
}

function arrive(next: PageAddress): void {
  batch(() => {
    enterHistoryEntry(pageOf(next) === pageOf(address.peek()));
    show(next);
  });
}
arrive(address.peek());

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
  arrive(parse(location.hash));
});

const values = new Map<Name, ReadonlySignal<unknown>>();

/** Return a parameter's value, or null. A component that calls this subscribes to that one parameter. */
export function param<N extends Name>(name: N): Value<N> {
  let own = values.get(name);
  if (!own) {
    own = computed(() => {
      const text = address.value[name];
      return text === undefined ? null : PARAMETERS[name].read(text);
    });
    values.set(name, own);
  }
  return own.value as Value<N>;
}

/** Return the option that a parameter names, or else the first option. */
export function choice<T extends string>(name: NameOf<string | number>, options: readonly T[]): T {
  const given = String(param(name) ?? "");
  return options.find((option) => option === given) ?? options[0];
}

/** Return the link to the present address with some changes. */
export function href(changes: Changes): string {
  return format(changed(address.value, changes));
}

/** Change parameters of the address, so that Back undoes the change. One drag or one run of typing is one change. */
export function set(changes: Changes): void {
  if (href(changes) === href({})) return;
  if (gesture.now && gesture.now === gesture.last) replace(changes);
  else {
    const next = changed(address.peek(), changes);
    history.pushState(null, "", format(next));
    arrive(next);
  }
  gesture.last = gesture.now;
}

/** Correct the address without adding to the browser's history, or Back would lead to the same correction for ever. */
export function replace(changes: Changes): void {
  show(changed(address.peek(), changes));
}
