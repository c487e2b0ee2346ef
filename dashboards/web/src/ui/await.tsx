/** This module draws what is fetched. Loading, failed, empty and stale each look different, and only data has figures. */
import { computed, signal } from "@preact/signals";
import type { ComponentChildren } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { moment, sentence } from "../core/format";
import { dataOf, everyLoaded, type Loaded } from "../core/loader";
import { Empty } from "./controls";

/** These name the failures that some `Await` shows in place. */
const shownInPlace = signal<{ what: string }[]>([]);

/** These sentences tell of the failures that no `Await` shows, such as those of the marks on a map. */
export const otherFailures = computed(() => {
  const isShown = (what: string) => shownInPlace.value.some((one) => one.what === what);
  const others = everyLoaded.value.filter((loaded) => "failure" in loaded && !isShown(loaded.failure.what));
  return [...new Set(others.map(complaint))];
});

function complaint(loaded: Loaded<unknown>): string {
  if (!("failure" in loaded)) return "";
  const { what, reason } = loaded.failure;
  return loaded.state === "stale"
    ? `${what} may be out of date, as of ${moment(loaded.fetchedAt)}. ${sentence(reason)}`
    : `${what} cannot be shown. ${sentence(reason)}`;
}

export function Loading() {
  return (
    <p class="empty loading" aria-busy="true">
      Loading…
    </p>
  );
}

/** Keep the height of the surrounding element while new data loads, so that the page does not jump. */
function useSteadyHeight(isLoading: boolean) {
  const anchor = useRef<HTMLSpanElement>(null);
  const height = isLoading ? anchor.current?.parentElement?.offsetHeight : undefined;
  useLayoutEffect(() => {
    const style = anchor.current?.parentElement?.style;
    if (!style || !height) return;
    style.minHeight = `${height}px`;
    return () => style.removeProperty("min-height");
  }, [isLoading]);
  return anchor;
}

interface Props<T> {
  of: Loaded<T>;
  /** This stands in the place of data that is empty. */
  empty?: ComponentChildren;
  /** By default, an array without items is empty. */
  isEmpty?: (data: NonNullable<T>) => boolean;
  children: (data: NonNullable<T>) => ComponentChildren;
}

const hasNoItems = (data: unknown) => Array.isArray(data) && !data.length;

/** Draw the children once there is data, and otherwise say why there is none. Nothing stands for what was not asked. */
export function Await<T>({ of: loaded, empty, isEmpty = hasNoItems, children }: Props<T>) {
  const [what, anchor] = ["failure" in loaded && loaded.failure.what, useSteadyHeight(loaded.state === "loading")];
  useLayoutEffect(() => {
    if (!what) return;
    const own = { what };
    shownInPlace.value = [...shownInPlace.peek(), own];
    return () => {
      shownInPlace.value = shownInPlace.peek().filter((one) => one !== own);
    };
  }, [what]);
  const data = dataOf(loaded);
  return (
    <>
      {loaded.state === "loading" && <Loading />}
      {what && <p class={`failure ${loaded.state}`}>{complaint(loaded)}</p>}
      {data != null && (empty && isEmpty(data) ? <Empty>{empty}</Empty> : children(data))}
      <span ref={anchor} hidden />
    </>
  );
}
