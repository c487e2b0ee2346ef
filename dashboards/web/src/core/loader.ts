/**
 * This module fetches one subject and keeps it fresh. Another subject needs another `Loader`, so the figures of one can
 * never stand under the heading of the next. Components use it through fetching.ts.
 */
import { computed, effect, type ReadonlySignal, signal } from "@preact/signals";
import { Refusal, reconnects } from "./api";

export interface Failure {
  /** These words name what was asked for, as the subject of a sentence: "The incidents". */
  what: string;
  reason: string;
}

/** Data is stale if it was right at `fetchedAt`, in milliseconds since the epoch, and cannot be fetched again. */
export type Loaded<T> =
  | { state: "loading" }
  | { state: "failed"; failure: Failure }
  | { state: "ready"; data: T }
  | { state: "stale"; data: T; failure: Failure; fetchedAt: number };

export type Load<T> = (signal: AbortSignal) => Promise<T>;

const RETRY_MS = 5000;
/** Data counts as stale once a request for newer data has taken this long. */
const SLOW_MS = 10_000;
const TIMEOUT_MS = 120_000;

const running = signal<Loader<unknown>[]>([]);
/** These are the states of everything that the page fetches. */
export const everyLoaded = computed(() => running.value.map((loader) => loader.loaded.value));
export const isLoading = computed(() => everyLoaded.value.some(({ state }) => state === "loading"));

/**
 * A `Loader` runs one request at a time, and then waits as long as that took, so that a fast stream cannot swamp the
 * daemon. It tries again after a network or server error, but not after a refusal of the request itself.
 */
export class Loader<T> {
  readonly loaded = signal<Loaded<T>>({ state: "loading" });
  readonly #what: string;
  readonly #stopped = new AbortController();
  #due?: Load<T>;
  #busy = false;
  #fetchedAt = 0;
  #retry?: ReturnType<typeof setTimeout>;

  constructor(what: string) {
    this.#what = what;
  }

  /** Fetch after `delayMs`, or once the request in progress is over. Of several calls meanwhile, the last one counts. */
  refresh(load: Load<T>, delayMs = 0): void {
    if (this.#stopped.signal.aborted) return;
    if (!running.peek().includes(this)) running.value = [...running.peek(), this];
    clearTimeout(this.#retry);
    this.#due = load;
    if (!this.#busy) this.#work(delayMs);
  }

  stop(): void {
    this.#stopped.abort();
    clearTimeout(this.#retry);
    running.value = running.peek().filter((loader) => loader !== this);
  }

  async #work(delayMs: number): Promise<void> {
    this.#busy = true;
    // The wait also takes the request out of any effect that called `refresh`, which would subscribe to what it reads.
    await wait(delayMs);
    while (this.#due && !this.#stopped.signal.aborted) {
      const [load, began] = [this.#due, Date.now()];
      this.#due = undefined;
      await this.#attempt(load);
      await wait(Math.min(Date.now() - began, RETRY_MS));
    }
    this.#busy = false;
  }

  async #attempt(load: Load<T>): Promise<void> {
    const slow = setTimeout(() => {
      if (this.loaded.peek().state === "ready") this.#fail("The daemon is slow to answer.", { keep: true });
    }, SLOW_MS);
    try {
      const data = await load(AbortSignal.any([this.#stopped.signal, AbortSignal.timeout(TIMEOUT_MS)]));
      this.#fetchedAt = Date.now();
      this.loaded.value = { state: "ready", data };
    } catch (error) {
      if (this.#stopped.signal.aborted) return;
      const passing = !(error instanceof Refusal) || error.status >= 500 || error.status === 429;
      this.#fail((error as Error).message, { keep: passing });
      if (passing && !this.#due) this.#retry = setTimeout(() => this.refresh(load), RETRY_MS);
    } finally {
      clearTimeout(slow);
    }
  }

  #fail(reason: string, { keep }: { keep: boolean }): void {
    const [before, failure] = [this.loaded.peek(), { what: this.#what, reason }];
    this.loaded.value =
      keep && "data" in before
        ? { state: "stale", data: before.data, failure, fetchedAt: this.#fetchedAt }
        : { state: "failed", failure };
  }
}

/**
 * Fetch outside a component, whenever `subject` gives another text and whenever the daemon comes back. The result is
 * undefined while there is no subject.
 */
export function followed<T>(
  what: string,
  subject: () => string | false | null | undefined,
  load: Load<T>,
  delayMs = 0,
): ReadonlySignal<Loaded<T> | undefined> {
  const asked = computed(subject);
  const loader = computed(() => (asked.value ? new Loader<T>(what) : undefined));
  effect(() => {
    void reconnects.value;
    loader.value?.refresh(load, delayMs);
  });
  effect(() => {
    const own = loader.value;
    return () => own?.stop();
  });
  return computed(() => loader.value?.loaded.value);
}

function wait(milliseconds: number): Promise<void> {
  return milliseconds > 0 ? new Promise((done) => setTimeout(done, milliseconds)) : Promise.resolve();
}

/**
 * Return the data if there is any. A view draws its figures in an `Await`. This is for what stands beside that, such as
 * a heading or a button, and for details that a picture can do without.
 */
export function dataOf<T>(loaded: Loaded<T>): T | undefined {
  return "data" in loaded ? loaded.data : undefined;
}

/** Return what a function makes of the data, in the same state. */
export function mapped<T, U>(loaded: Loaded<T>, change: (data: T) => U): Loaded<U> {
  return "data" in loaded ? { ...loaded, data: change(loaded.data) } : loaded;
}

/** Join several replies into one, which has data only if all have, and is stale if any is. */
export function together<const T extends unknown[]>(...all: { [I in keyof T]: Loaded<T[I]> }): Loaded<T> {
  const first = (state: Loaded<unknown>["state"]) => all.find((loaded) => loaded.state === state);
  const worst = first("failed") ?? first("loading") ?? first("stale") ?? all[0];
  return mapped(worst, () => all.map(dataOf) as T);
}
