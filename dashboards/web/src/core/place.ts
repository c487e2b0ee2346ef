/**
 * This module remembers the visitor's place in each entry of the browser's history, so that Back returns to it. A place
 * is how far the page and its lists were scrolled, and what components have kept with `useRemembered`.
 */
import { type Signal, signal } from "@preact/signals";

interface Place {
  kept: Signal<Record<string, unknown>>;
  /** These offsets are keyed by `scrollerName`. */
  scrolled: Map<string, number>;
}

/** A page is fetched again after Back, and may take this long to grow to its former length. */
const RESTORE_MS = 5000;
const SCROLLERS = "html, .scrolling, .rows";

const places = new Map<string, Place>();
const current = signal<Place>({ kept: signal({}), scrolled: new Map() });
let restoring: AbortController | undefined;

function scrollerName(element: Element): string {
  return element.closest("[aria-label]")?.getAttribute("aria-label") ?? "";
}

history.scrollRestoration = "manual";
addEventListener(
  "scroll",
  ({ target }) => {
    const element = target instanceof Element ? target : document.documentElement;
    if (element.matches(SCROLLERS) && (restoring?.signal.aborted ?? true))
      current.peek().scrolled.set(scrollerName(element), element.scrollTop);
  },
  { capture: true, passive: true },
);

/** Hold the page and its lists at their offsets while they fill, until the visitor does something. */
function restore({ scrolled }: Place): void {
  const own = new AbortController();
  restoring = own;
  const stop = () => own.abort();
  for (const type of ["wheel", "pointerdown", "keydown"]) addEventListener(type, stop, { signal: own.signal });
  setTimeout(stop, RESTORE_MS);
  const hold = () => {
    if (own.signal.aborted) return;
    const missed = new Map(scrolled).set("", scrolled.get("") ?? 0);
    for (const element of document.querySelectorAll(SCROLLERS)) {
      const offset = missed.get(scrollerName(element)) ?? 0;
      element.scrollTop = offset;
      if (Math.abs(element.scrollTop - offset) < 1) missed.delete(scrollerName(element));
    }
    if (missed.size || document.querySelector('main[aria-busy="true"]')) requestAnimationFrame(hold);
    else stop();
  };
  requestAnimationFrame(hold);
}

/**
 * Take up the place of the history's present entry. A new entry starts at the place of the one before if it shows the
 * same page, and otherwise at the top.
 */
export function enterHistoryEntry(samePage: boolean): void {
  restoring?.abort();
  const [known, before] = [places.get(history.state?.entry), current.peek()];
  current.value = known ?? {
    kept: signal(samePage ? before.kept.peek() : {}),
    scrolled: new Map(samePage ? before.scrolled : []),
  };
  if (known) restore(known);
  else {
    const entry = `${performance.timeOrigin} ${places.size}`;
    places.set(entry, current.peek());
    history.replaceState({ entry }, "");
    if (!samePage) scrollTo(0, 0);
  }
}

/** Keep a value as `useState` does, but with the history's entry. `name` must be unique on the page. */
export function useRemembered<T>(name: string, initial: T): [T, (value: T) => void] {
  const { kept } = current.value;
  const remember = (value: T) => {
    const own = current.peek().kept;
    own.value = { ...own.peek(), [name]: value };
  };
  return [Object.hasOwn(kept.value, name) ? (kept.value[name] as T) : initial, remember];
}
