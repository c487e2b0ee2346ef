/** This module has the buttons that download a figure or a panel as CSV or as PNG. */
import { toBlob } from "html-to-image";
import { useRef, useState } from "preact/hooks";
import { palette } from "../core/theme";
import { csv, type Table } from "./csv";

interface Props {
  name: string;
  /** The default table is the text of the table in the figure or panel that holds the buttons. */
  table?: () => Table | Promise<Table>;
  /** The default picture is the figure or panel that holds the buttons. */
  picture?: () => Element | null | undefined;
}

/** Only these CSS properties are copied, since copying all of them would take many seconds for a large table. */
const DRAWN =
  /^(align|background|border|box-s|color|column-gap|display|dominant|fill|flex|font-(family|size|weight|variant-n)|grid|height|justify|left|line-h|list-style-t|margin|opacity|outline|overflow|padding|paint|position|right|row-gap|stroke|text-(al|an|ov|wrap)|top|transform|vertical|visib|white|width|writing)(?!.*(block|inline))/;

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

async function photograph(element: HTMLElement): Promise<Blob> {
  // This class expands the parts that scroll, and hides the buttons.
  element.classList.add("photographed");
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
    element.classList.remove("photographed");
  }
}

export function Export({ name, table, picture }: Props) {
  const [box, [failure, setFailure]] = [useRef<HTMLSpanElement>(null), useState("")];
  const holder = () => box.current?.closest("figure, .panel") as HTMLElement;
  const makers = {
    CSV: async () => new Blob([csv(await (table?.() ?? shownTable(holder())))], { type: "text/csv" }),
    PNG: () => photograph((picture?.() ?? holder()) as HTMLElement),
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
