/** This module has the buttons that download a figure or a panel as CSV or as PNG. */

import { toBlob } from "html-to-image";
import { useRef, useState } from "preact/hooks";
import { iso, moment, words } from "../core/format";
import { name as streamName } from "../core/live";
import { range, streamClock } from "../core/range";
import { palette } from "../core/theme";
import { csv, type Table } from "./csv";

export type Scope = Record<string, string | number | null | undefined>;

export const atStep = ({ time }: { time: string }): Scope => ({ step: time });
export const overPeriod = ({ start, end } = range.value): Scope => ({
  from: iso(Math.floor(start)),
  to: iso(Math.ceil(end)),
});
export const asOfNow = (): Scope => ({ as_of: iso(1000 * Math.floor(streamClock() / 1000)) });

interface Props {
  name: string;
  /**
   * These facts say what the figures are of, such as their time and filters. A picture has them as its caption, and a
   * table as columns. `atStep`, `overPeriod` and `asOfNow` give the time.
   */
  scope: Scope;
  /** The default table is the text of the table in the figure or panel that holds the buttons. */
  table?: () => Table | Promise<Table>;
  /** The default picture is the figure or panel that holds the buttons. */
  picture?: () => Element | null | undefined;
}

/** Only these CSS properties are copied, since copying all of them would take many seconds for a large table. */
const DRAWN =
  /^(align|background|border|box-s|color|column-gap|display|dominant|fill|flex|font-(family|size|weight|variant-n)|grid|height|justify|left|line-h|list-style-t|margin|opacity|order|outline|overflow|padding|paint|position|right|row-gap|stroke|text-(al|an|ov|wrap)|top|transform|vertical|visib|white|width|writing)(?!.*(block|inline))/;

const LOOKS = ["fill", "fill-opacity", "opacity", "font-size", "font-weight", "paint-order", "stroke"].concat(
  ["width", "opacity", "dasharray", "linecap", "linejoin"].map((name) => `stroke-${name}`),
);
const MARGIN = 12;

function save(file: Blob, name: string, ending: string): void {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(file);
  link.download = `${name.replace(/[^\p{L}\p{N}_-]+/gu, "-").slice(0, 120)}.${ending}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function shownTable(holder: Element): Table {
  // A sign beside a name is no part of it.
  const text = (cell: Element) => cell.textContent.replace(/ [●▲◆]$/, "").trim();
  const [columns = [], ...rows] = [...holder.querySelectorAll("tr")].map((row) => [...row.cells].map(text));
  return { columns, rows };
}

/**
 * Write each shape's styles into the shape, since html-to-image copies a drawing without its style sheet. Return a
 * function that undoes this.
 */
function inlineLooks(element: Element): () => void {
  const shapes = [...element.querySelectorAll<SVGElement>("svg *")].map((shape) => {
    const computed = getComputedStyle(shape);
    return { shape, own: shape.style.cssText, looks: LOOKS.map((name) => [name, computed.getPropertyValue(name)]) };
  });
  for (const { shape, looks } of shapes) for (const [name, value] of looks) shape.style.setProperty(name, value);
  return () => {
    for (const { shape, own } of shapes) shape.style.cssText = own;
  };
}

/** Return a table with a further column for each fact that it lacks. */
function withFacts({ columns, rows }: Table, facts: [string, string | number][]): Table {
  const added = facts.filter(([key]) => !columns.includes(key));
  return {
    columns: [...columns, ...added.map(([key]) => key)],
    rows: rows.map((row) => [...columns.map((_, index) => row[index]), ...added.map(([, value]) => value)]),
  };
}

function caption(facts: [string, string | number][]): HTMLElement {
  const shown = (value: string | number) => (/^\d{4}-.*T.*Z$/.test(String(value)) ? moment(value) : value);
  const line = document.createElement("p");
  line.className = "note caption";
  line.textContent = facts.map(([key, value]) => `${words(key)} ${shown(value)}`).join(" · ");
  return line;
}

async function photograph(element: HTMLElement, facts: [string, string | number][]): Promise<Blob> {
  // This class expands the parts that scroll, and hides the buttons.
  element.classList.add("photographed");
  const line = element.appendChild(caption(facts));
  // A copy of a list of choices shows the option that has this attribute, and otherwise the first.
  for (const option of element.querySelectorAll("option")) option.toggleAttribute("selected", option.selected);
  const undo = inlineLooks(element);
  try {
    const margin = element.matches(".panel") ? 0 : MARGIN;
    const picture = await toBlob(element, {
      width: Math.max(element.scrollWidth, element.offsetWidth) + 2 * margin,
      height: Math.max(element.scrollHeight, element.offsetHeight) + 2 * margin,
      style: margin ? { padding: `${margin}px`, margin: "0" } : { margin: "0" },
      backgroundColor: palette.value.panel,
      skipFonts: true,
      includeStyleProperties: [...getComputedStyle(element)].filter((name) => DRAWN.test(name)),
    });
    if (!picture) throw new Error("It is too large.");
    return picture;
  } finally {
    undo();
    line.remove();
    element.classList.remove("photographed");
  }
}

export function Export({ name, scope, table, picture }: Props) {
  const [box, [failure, setFailure]] = [useRef<HTMLSpanElement>(null), useState("")];
  const holder = () => box.current?.closest("figure, .panel") as HTMLElement;
  const facts = Object.entries(scope).flatMap(([key, value]): [string, string | number][] =>
    value == null || value === "" ? [] : [[key, value]],
  );
  const makers = {
    CSV: async () => new Blob([csv(withFacts(await (table?.() ?? shownTable(holder())), facts))], { type: "text/csv" }),
    PNG: () => photograph((picture?.() ?? holder()) as HTMLElement, [["stream", streamName.value ?? ""], ...facts]),
  };
  const make = (format: keyof typeof makers) => {
    setFailure("");
    makers[format]().then(
      (file) => save(file, name, format.toLowerCase()),
      (error) => setFailure(`No ${format} was made. ${error.message ?? ""}`),
    );
  };
  return (
    <span class="export" ref={box}>
      {failure && <span class="error">{failure}</span>}
      {(["CSV", "PNG"] as const).map((format) => (
        <button key={format} type="button" aria-label={`Export ${name} as ${format}`} onClick={() => make(format)}>
          {format}
        </button>
      ))}
    </span>
  );
}
