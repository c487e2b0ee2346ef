/** These tests cover how a `Loader` paces, retries and reports its requests. */
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { get, Refusal } from "./api";
import { everyLoaded, type Loaded, Loader, together } from "./loader";

const pass = vi.advanceTimersByTimeAsync;
const after = <T>(milliseconds: number, value: T) => new Promise<T>((done) => setTimeout(done, milliseconds, value));
const refuse = (status: number) => () => Promise.reject(new Refusal("No.", status));
let loader: Loader<number>;

beforeEach(() => {
  vi.useFakeTimers();
  loader = new Loader("The count");
});
afterEach(() => loader.stop());

test("a failure has no data, and is tried again until it passes", async () => {
  const load = vi.fn().mockImplementationOnce(refuse(500)).mockResolvedValue(7);
  loader.refresh(load);
  expect(loader.loaded.value).toEqual({ state: "loading" });
  await pass(1);
  expect(loader.loaded.value).toEqual({ state: "failed", failure: { what: "The count", reason: "No." } });
  await pass(5000);
  expect(loader.loaded.value).toEqual({ state: "ready", data: 7 });
});

test("data is kept as stale through a server's error, but not through a refusal, which is not repeated", async () => {
  const fetchedAt = Date.now();
  loader.refresh(async () => 7);
  await pass(1000);
  loader.refresh(refuse(503));
  await pass(1);
  expect(loader.loaded.value).toMatchObject({ state: "stale", data: 7, fetchedAt });
  const refused = vi.fn(refuse(404));
  loader.refresh(refused);
  await pass(60_000);
  expect([loader.loaded.value.state, refused.mock.calls.length]).toEqual(["failed", 1]);
});

test("data becomes stale while its refresh hangs", async () => {
  loader.refresh(async () => 7);
  await pass(1);
  loader.refresh(() => after(20_000, 8));
  await pass(11_000);
  expect(loader.loaded.value).toMatchObject({ state: "stale", data: 7 });
  await pass(10_000);
  expect(loader.loaded.value).toEqual({ state: "ready", data: 8 });
});

test("a stream of refreshes keeps the daemon busy for at most half of the time, and the last is not lost", async () => {
  let requests = 0;
  for (let round = 1; round <= 100; round++) {
    loader.refresh(() => {
      requests++;
      return after(100, round);
    });
    await pass(10);
  }
  await pass(1000);
  expect([requests <= 6, loader.loaded.value]).toEqual([true, { state: "ready", data: 100 }]);
});

test("a stopped loader aborts its request, sends no other, and leaves the page's list", async () => {
  const signals: AbortSignal[] = [];
  const load = (signal: AbortSignal) => after(100, signals.push(signal));
  loader.refresh(load);
  await pass(1);
  loader.refresh(load);
  expect(everyLoaded.value).toHaveLength(1);
  loader.stop();
  await pass(10_000);
  expect([signals.map(({ aborted }) => aborted), everyLoaded.value]).toEqual([[true], []]);
});

test("replies that are joined have data only if all have", () => {
  const failure = { what: "It", reason: "No." };
  const ready: Loaded<number> = { state: "ready", data: 1 };
  expect(together(ready, { state: "loading" })).toEqual({ state: "loading" });
  expect(together({ state: "loading" }, { state: "failed", failure }).state).toBe("failed");
  expect(together(ready, { state: "stale", data: 2, failure, fetchedAt: 0 })).toMatchObject({
    state: "stale",
    data: [1, 2],
  });
});

test.each([
  [() => new Response("<html>", { status: 502 }), "The daemon answered 502."],
  [() => Response.json({ detail: "no such job" }, { status: 404 }), "no such job"],
  [() => new Response("<html>Sign in"), "something else answered"],
  [() => Promise.reject(new TypeError("Failed to fetch")), "The daemon does not answer."],
])("a bad reply gives a plain message, %#", async (reply, message) => {
  vi.stubGlobal("fetch", async () => reply());
  await expect(get("api/v1/streams")).rejects.toThrow(message);
});
