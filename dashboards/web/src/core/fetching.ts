/**
 * This module has the hooks with which components fetch. They return a `Loaded`, which `Await` in ui/await.tsx draws. A
 * failure that no `Await` shows appears in the page's banner.
 */
import { useLayoutEffect, useMemo, useRef } from "preact/hooks";
import { type Address, call, get, reconnects } from "./api";
import { type Load, type Loaded, Loader } from "./loader";
import { cursor, periodChoice } from "./range";

/** A subject that replaces one that is still loading waits this long, since a drag or typing may replace it too. */
const SETTLE_MS = 60;
const NOT_ASKED = { state: "ready", data: undefined } as const;

/**
 * Return the subject of a request. The request's `time`, `start` and `end` advance with a live stream, and then ask for
 * the same subject. Any change that the visitor makes is another subject.
 */
export function subjectOf(address: string): string {
  const [path, search] = address.split(/\?(.*)/s);
  const query = new URLSearchParams(search);
  if (query.has("time") && cursor.value === undefined) query.set("time", "present");
  for (const name of ["start", "end"]) if (query.has(name) && periodChoice.value) query.set(name, periodChoice.value);
  return `${path}?${query}`;
}

/**
 * Fetch with any function, where one GET is not enough. `address` must differ whenever `load` would give something
 * else, and null asks for nothing. The other arguments are those of `useFetch`.
 */
export function useLoad<T>(what: string, address: string, load: Load<T>, version?: unknown): Loaded<T>;
export function useLoad<T>(
  what: string,
  address: string | null,
  load: Load<T>,
  version?: unknown,
): Loaded<T | undefined>;
export function useLoad<T>(what: string, address: string | null, load: Load<T>, version?: unknown) {
  const subject = address && subjectOf(address);
  const loader = useMemo(() => (subject ? new Loader<T>(what) : undefined), [subject]);
  const previous = useRef(loader);
  useLayoutEffect(() => () => loader?.stop(), [loader]);
  useLayoutEffect(() => {
    const interrupted = previous.current !== loader && previous.current?.loaded.peek().state === "loading";
    previous.current = loader;
    loader?.refresh(load, interrupted ? SETTLE_MS : 0);
  }, [loader, address, version, reconnects.value]);
  return loader?.loaded.value ?? NOT_ASKED;
}

/**
 * Fetch an address, and fetch it again when `version` changes or the daemon comes back. `what` names the reply in
 * messages, as the subject of a sentence: "The incidents". A null address asks for nothing, and its data is undefined.
 */
export function useFetch<T>(what: string, address: Address<T>, version?: unknown): Loaded<T>;
export function useFetch<T>(what: string, address: Address<T> | null, version?: unknown): Loaded<T | undefined>;
export function useFetch<T>(what: string, address: Address<T> | null, version?: unknown) {
  return useLoad(what, address, (signal) => get<T>(address ?? "", signal), version);
}

/** Fetch the reply to a POST that changes nothing, such as a preview. */
export function usePreview<T>(what: string, address: string, body: unknown, version?: unknown): Loaded<T>;
export function usePreview<T>(
  what: string,
  address: string | null,
  body: unknown,
  version?: unknown,
): Loaded<T | undefined>;
export function usePreview<T>(what: string, address: string | null, body: unknown, version?: unknown) {
  const asked = address && `${encodeURIComponent(JSON.stringify(body))} ${address}`;
  return useLoad(what, asked, (signal) => call<T>(address ?? "", "POST", body, signal), version);
}
