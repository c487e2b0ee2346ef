/** These tests check that exported CSV is quoted correctly, and is safe to open in a spreadsheet. */
import { expect, test } from "vitest";
import { type Cell, csv } from "./csv";

const written = (cell: Cell) => csv({ columns: ["a"], rows: [[cell]] }).slice(4, -2);

test("numbers stay numbers, and a gap is empty", () => {
  expect([-3.5, "-3.5", 0, false, null, Number.NaN].map(written)).toEqual(["-3.5", "-3.5", "0", "false", "", ""]);
});

test("text that a spreadsheet would run stays text", () => {
  const given = ["=1+1", "+1", "-1+2", "@a", " =a", "\t=a", "a;=b", "compute-3-13"];
  expect(given.map(written)).toEqual(["'=1+1", "'+1", "'-1+2", "'@a", "' =a", `"\t'=a"`, `"a;'=b"`, "compute-3-13"]);
});

test("quotes, commas and line ends are quoted, in headings too", () => {
  expect(csv({ columns: ["=a", "°C"], rows: [['say "b", c', "d\ne"]] })).toBe(
    `\ufeff'=a,°C\r\n"say ""b"", c","d\ne"\r\n`,
  );
});
