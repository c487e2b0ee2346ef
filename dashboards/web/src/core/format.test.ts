/** These tests check how times and durations are formatted. */
import { afterEach, expect, test, vi } from "vitest";
import { clock, lapse, moment, parseClock, zone } from "./format";

afterEach(() => {
  zone.value = "utc";
  vi.unstubAllEnvs();
});

test.each([
  ["2019-03-21", "2019-03-21T00:00:00Z"],
  [" 2019-03-21 9:05 ", "2019-03-21T09:05:00Z"],
  ["2019-03-21 14:00:30 UTC", "2019-03-21T14:00:30Z"],
  ["2019-03-21t14:00+02:00", "2019-03-21T12:00:00Z"],
])("%s is a time", (text, meant) => expect(parseClock(text)).toBe(Date.parse(meant)));

test.each(["", "5", "yesterday", "2019-02-30", "2019-13-01", "2019-03-21 25:00", "03/04/2019"])("%j is none", (text) =>
  expect(parseClock(text)).toBeNaN(),
);

test("local times have the offset of their own day", () => {
  vi.stubEnv("TZ", "America/Chicago");
  zone.value = "local";
  expect(clock("2019-01-21T14:00:00Z")).toBe("2019-01-21 08:00:00");
  expect(moment("2019-07-21T03:00:00Z")).toMatch(/^2019-07-20 22:00:00 /);
  expect(parseClock("2019-07-20 22:00")).toBe(Date.parse("2019-07-21T03:00:00Z"));
  expect(parseClock("2019-07-20 22:00 UTC")).toBe(Date.parse("2019-07-20T22:00:00Z"));
});

test("a length has its two largest units", () => {
  const minutes = [0.5, 59, 60, 200, 1445, 1500];
  expect(minutes.map((one) => lapse(60_000 * one))).toEqual(["30 s", "59 min", "1 h", "3 h 20 min", "1 d", "1 d 1 h"]);
});
