/** This module draws the legends that explain a glyph's spokes and colours. */
import { groups, max } from "d3-array";
import { count } from "../core/format";
import { palette } from "../core/theme";
import type { Frame } from "../core/types";
import { drawGlyphs, isStandardised } from "../glyphs/draw";
import { spokeLabels } from "../glyphs/spokes";
import { average, type GlyphValues, pick } from "../glyphs/values";
import { anchor } from "../layouts/data";
import { Canvas, Sized } from "../ui/canvas";
import { Key } from "../ui/controls";

/** These words say what a plain circle means, for each reference that glyphs are drawn against. */
export const PLAIN = { expected: "as expected, however busy", peers: "like its peers", past: "as it was" };

/** More names than this would overlap around a glyph. */
const MOST_NAMED_SPOKES = 12;
/** A small letter of a spoke's name takes at least this many pixels. */
const NARROW_LETTER = 4.5;

interface GlyphProps {
  values: GlyphValues;
  row: number;
  /** An example has the spokes of the row's node, and made-up values. */
  isExample?: boolean;
}

/** List the names of spokes that a drawing only numbers. */
export function NumberedNames({ names }: { names: string[] }) {
  return (
    <ol class="spokes note" style={{ "--letters": max(names, (name) => name.length) }}>
      {names.map((name, index) => (
        <li key={name}>
          <b>{index + 1}</b> {name}
        </li>
      ))}
    </ol>
  );
}

/** Draw one large glyph with its spokes named. If the names would not fit, the spokes are numbered and listed below. */
function NamedGlyph({ values, row, isExample, width }: GlyphProps & { width: number }) {
  const [{ style, cells }, colours, own] = [values, palette.value, values.spokesOf([row])];
  const [spokes, round] = [Array.from(pick(values.spokes, own)), style.type.includes("star")];
  const example = isStandardised(style.type) ? [6, 1, 0, -4] : [0.9, 0.6, 0.5, 0.2];
  const drawn = isExample
    ? spokes.map((_, spoke) => example[spoke % 4])
    : pick(average(cells, values.spokes.length, [row]), own);
  const [names, labels] = [spokes.map(({ name }) => name), spokeLabels(spokes)];
  const namedRadius = Math.min(width / 2 - 68, 63);
  const room = (index: number) => (round ? width / 2 - Math.abs(anchor(index, names.length).x) * namedRadius - 6 : 78);
  const numbered =
    names.length > MOST_NAMED_SPOKES || labels.some((label, index) => NARROW_LETTER * label.length > room(index));
  const radius = numbered ? Math.min(width / 2 - 20, 84) : round ? namedRadius : 58;
  const [x, y] = [width / 2, round ? radius + 26 : 0.9 * radius];
  const height = 2 * y + (round ? 0 : numbered ? 30 : 86);
  const draw = (context: CanvasRenderingContext2D) => {
    Object.assign(context, {
      font: "11px system-ui, sans-serif",
      textBaseline: "middle",
      lineWidth: 1,
      strokeStyle: colours.line,
      fillStyle: colours.muted,
    });
    for (const [index, label] of labels.entries()) {
      const spoke = anchor(index, names.length);
      const across = x + radius * 0.9 * (names.length > 1 ? (2 * index) / (names.length - 1) - 1 : 0);
      const [endX, endY] = round ? [x + radius * spoke.x, y + radius * spoke.y] : [across, 2 * y];
      context.beginPath();
      context.moveTo(round ? x : across, round ? y : 0);
      context.lineTo(endX, endY);
      context.stroke();
      context.save();
      context.translate(endX, endY);
      const isUpright = Math.abs(spoke.x) < 0.1;
      context.textAlign = numbered || (round && isUpright) ? "center" : round && spoke.x > 0 ? "left" : "right";
      if (numbered && round) context.fillText(String(index + 1), 11 * spoke.x, 11 * spoke.y);
      else if (numbered) context.fillText(String(index + 1), 0, 8 + 12 * (index % 2), 11);
      else if (round) context.fillText(label, 4 * spoke.x, (isUpright ? 15 : 7) * spoke.y, room(index));
      else {
        context.rotate(-Math.PI / 2);
        context.fillText(label, -4, 0, room(index));
      }
      context.restore();
    }
    drawGlyphs(context, [{ x, y, values: drawn }], radius, style, colours);
  };
  return (
    <>
      <Canvas width={width} height={height} label={`A glyph whose spokes are ${names.join(", ")}`} draw={draw} />
      {numbered && <NumberedNames names={names} />}
    </>
  );
}

export function NodeGlyph(props: GlyphProps) {
  return <Sized>{(width) => <NamedGlyph {...props} width={width} />}</Sized>;
}

/** Name each group's spokes in an exported picture, which has neither tooltips nor the legend. */
export function SpokeNames({ frame, values: { spokes, style, spokesOf } }: { frame: Frame; values: GlyphValues }) {
  const listed = (group: string | null) =>
    Array.from(pick(spokes, spokesOf([frame.labels.group.indexOf(group)])), ({ name }) => name).join(", ");
  const alike = groups(new Set(frame.labels.group), listed);
  return (
    <div class="note printed">
      {alike.map(([names, peers]) => (
        <p key={names}>
          Spokes{alike.length > 1 && ` of ${peers.join(", ")}`},{" "}
          {style.type.includes("star") ? "clockwise from the top" : "from the left"}: {names}.
        </p>
      ))}
    </div>
  );
}

export function GlyphKey({ values: { spokes, style, reference, pastSteps } }: { values: GlyphValues }) {
  const baseline = pastSteps === undefined ? "the baseline" : `its own last ${count(pastSteps, "steps")}`;
  const above = `above ${reference === "expected" ? "what is expected" : baseline}`;
  const failed = spokes.some((spoke) => spoke.subsystem) ? ", or a failed check" : "";
  const fills: [string, string][] = style.type.endsWith("-d")
    ? [
        ["var(--above)", above + failed],
        ["var(--below)", "below it"],
      ]
    : [
        ["var(--above)", isStandardised(style.type) ? baseline : "median"],
        ["var(--ink)", "readings"],
      ];
  return (
    <Key
      items={[
        ...fills,
        ["var(--warning)", "broken ring: warning"],
        ["var(--critical)", "heavy ring: critical"],
        ["var(--line)", "disc: an average of several"],
      ]}
    />
  );
}
