// @vitest-environment happy-dom
/** These tests cover the days that the views of records show, and their agreement with the time bar. */
import { beforeEach, expect, test, vi } from "vitest";
import type { RecordsAbout } from "../core/api.generated";
import { streams } from "../core/live";
import type { StreamStatus } from "../core/types";
import { chooseDays, dayNumber, period } from "./days";

const about = {
  timezone: "America/Chicago",
  days: ["2008-03-01", "2008-03-22"].map(dayNumber),
  places: {},
  values: {},
  watch: [],
} as unknown as RecordsAbout;

function open(address: string) {
  history.replaceState(null, "", `#view=map&${address}`);
  dispatchEvent(new Event("hashchange"));
}

beforeEach(() => {
  vi.stubGlobal("fetch", () => new Promise(() => {}));
  streams.value = [{ name: "a", time: "2008-03-20T14:00:00Z", interval: 3600 } as StreamStatus];
});

test.each([
  ["", "20", "20"],
  ["time=2008-03-06T03:00:00Z", "05", "05"],
  ["first=2008-03-02&last=2008-03-03&time=2008-03-06T03:00:00Z", "02", "03"],
  ["first=2008-03-02", "02", "22"],
  ["from=2008-03-04T00:00:00Z&to=2008-03-07T00:00:00Z", "04", "06"],
  ["from=2008-03-04T01:00:00Z&to=2008-03-04T02:00:00Z", "03", "03"],
  ["from=2008-03-04T00:00:00Z&to=2008-03-07T00:00:00Z&time=2008-03-04T01:00:00Z", "03", "06"],
  ["from=1h", "20", "20"],
  ["from=24h", "19", "20"],
  ["from=all", "01", "20"],
])("the address %s shows the days %s to %s", (address, first, last) => {
  open(address);
  expect(period(about)).toEqual([`2008-03-${first}`, `2008-03-${last}`]);
});

test("choosing days moves the time bar to them, also when the clocks change, and today stays live", () => {
  open("time=2008-03-06T03:00:00Z");
  const changes = chooseDays(about, "2008-03-09", "2008-03-09");
  expect(changes).toMatchObject({ from: "2008-03-09T06:00:00Z", to: "2008-03-10T05:00:00Z", time: null });
  expect(chooseDays(about, "2008-03-19", "2008-03-20")).toMatchObject({ from: "2008-03-19T05:00:00Z", to: null });
  expect(chooseDays(about, "2008-03-09", "2008-03-02")).toEqual({ first: "2008-03-09", last: "2008-03-02" });
});

test("an unknown origin has its days in the stream's zone, and a carrier in that of most airports", () => {
  const [places, values] = [{ OSL: { zone: "Europe/Oslo" } }, { origin: ["OSL", "QQZ"] }];
  const mixed = { ...about, preset: "flights", watch: ["origin"], places, values } as unknown as RecordsAbout;
  open("airport=QQZ&time=2008-03-06T03:00:00Z");
  expect(period(mixed)[0]).toBe("2008-03-05");
  open("carrier=SK&time=2008-03-06T03:00:00Z");
  expect(period(mixed)[0]).toBe("2008-03-06");
});
