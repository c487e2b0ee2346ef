// @vitest-environment happy-dom
/** These tests cover the history of the address, the period, and the time cursor's place inside the period. */
import { beforeEach, expect, test, vi } from "vitest";
import { subjectOf } from "./fetching";
import { HOUR, iso } from "./format";
import { streams } from "./live";
import { useRemembered } from "./place";
import { cursor, period, setCursor, setRange } from "./range";
import { param, replace, set } from "./route";
import type { StreamStatus } from "./types";

const NOW = Date.parse("2020-01-10T00:00:00Z");
const ago = (hours: number) => NOW - hours * HOUR;

function stepArrives(time: number) {
  streams.value = [{ name: "a", time: iso(time), interval: 60 } as StreamStatus];
}

function open(hash: string, state: unknown = null) {
  history.replaceState(state, "", hash);
  dispatchEvent(new Event("hashchange"));
}

beforeEach(() => {
  vi.stubGlobal("fetch", () => new Promise(() => {}));
  stepArrives(NOW);
  open("#view=overview");
});

test("a change adds an entry to the history, and a correction or a change of nothing does not", () => {
  const before = history.length;
  set({ node: "n1" });
  set({ node: "n1" });
  replace({ node: "n2" });
  expect([history.length - before, param("node"), location.hash]).toEqual([1, "n2", "#view=overview&node=n2"]);
});

test("Back brings back what a page remembered, and a new visit does not", () => {
  useRemembered("all", false)[1](true);
  const entry = history.state;
  set({ view: "health" });
  set({ view: "overview" });
  expect(useRemembered("all", false)[0]).toBe(false);
  open("#view=overview", entry);
  expect(useRemembered("all", false)[0]).toBe(true);
});

test("a period in the past shows its last step, unless the cursor is inside it", () => {
  expect(cursor.value).toBeUndefined();
  setCursor(ago(1));
  setRange(ago(8), ago(4));
  expect(cursor.value).toBe(ago(4));
  setCursor(ago(6));
  setRange(ago(7), ago(5));
  expect(cursor.value).toBe(ago(6));
});

test("a link whose time is outside its period shows a step of the period", () => {
  open(`#view=heatmap&from=${iso(ago(8))}&to=${iso(ago(4))}&time=${iso(ago(1))}`);
  expect(cursor.value).toBe(ago(4));
});

test("the period follows a cursor that leaves it", () => {
  for (const hash of ["#from=6h", `#from=${iso(ago(8))}&to=${iso(ago(4))}`, `#from=${iso(ago(8))}`]) {
    open(hash);
    setCursor(ago(9));
    expect(cursor.value).toBe(ago(9));
    expect(period.value.start < ago(9) && ago(9) < period.value.end).toBe(true);
  }
});

test("a request that advances with the stream keeps its subject, and one that the visitor changes does not", () => {
  const subject = () =>
    subjectOf(`trend?start=${iso(period.value.start)}&time=${iso(cursor.value ?? period.value.end)}`);
  const first = subject();
  stepArrives(NOW + HOUR);
  const seen = [subject()];
  expect(seen).toEqual([first]);
  for (const changes of [{ from: "6h" }, { time: iso(ago(1)) }, { time: iso(ago(2)) }, { to: iso(ago(1)) }]) {
    set(changes);
    expect(seen).not.toContain(subject());
    seen.push(subject());
  }
});
