/** This module shows a wall of glyphs, one for each node, that can be zoomed, panned and clicked. */
import { useEffect, useLayoutEffect, useMemo, useRef } from "preact/hooks";
import { checkName } from "../core/checks";
import { count, number } from "../core/format";
import { param, replace, set } from "../core/route";
import { ranks } from "../core/step";
import { palette } from "../core/theme";
import type { Frame } from "../core/types";
import { type Mark, Scene } from "../glyphs/scene";
import { furthest } from "../glyphs/spokes";
import { average, type GlyphValues, pick } from "../glyphs/values";
import { prepare, Sized } from "../ui/canvas";
import { type Table, trimmed } from "../ui/csv";
import { Facts, hideTip, showTip } from "../ui/tooltip";
import { panAndZoom, type Zoom, ZoomButtons, zoomed } from "../ui/zoom";
import { type Method, usePlacement } from "./arrange";

interface Props {
  frame: Frame;
  values: GlyphValues;
  method: Method;
  zoomable?: boolean;
}

const ARROWS: Record<string, [number, number]> = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

const MOST_FACTS = 16;
const MOST_FAILURES = 4;

/** List the failed checks of a glyph's nodes. */
function Failures({ names, failures }: { names: string[] } & Pick<GlyphValues, "failures">) {
  const all = names.flatMap((name) => failures.get(name)?.map((check) => ({ name, check })) ?? []);
  if (!all.length) return null;
  return (
    <ul class="failures">
      {all.slice(0, MOST_FAILURES).map(({ name, check }) => (
        <li key={`${name} ${check.check} ${check.part}`} class={check.state}>
          <b class="sign">{names.length > 1 ? `${name} fails:` : "Fails:"}</b> {checkName(check)}
          {check.value && ` (${check.value})`}
        </li>
      ))}
      {all.length > MOST_FAILURES && <li class="note">More checks fail.</li>}
    </ul>
  );
}

/** Describe a glyph for its tooltip. If there are many sensors, only those that deviate most are listed. */
function describe(frame: Frame, { spokes, scores, style, reference, spokesOf }: GlyphValues, rows: number[]) {
  const [readings, expected, own] = [frame.values, frame.expected, scores].map((array) =>
    average(array, frame.sensors.length, rows),
  );
  const alerting = rows.map((row) => frame.names[row]).filter((name) => ranks.value.has(name));
  const columns = Array.from(pick(spokes, spokesOf(rows))).flatMap((spoke) => (spoke.subsystem ? [] : spoke.columns));
  if (columns.length > MOST_FACTS) columns.sort((a, b) => (Math.abs(own[b]) || 0) - (Math.abs(own[a]) || 0));
  const standard = style.type.startsWith("z");
  const facts = columns
    .slice(0, columns.length > MOST_FACTS ? MOST_FACTS / 2 : undefined)
    .map((column) => [
      frame.sensors[column].name,
      number(readings[column], frame.sensors[column].unit),
      standard && reference === "expected" && !Number.isNaN(expected[column])
        ? `expected ${number(expected[column])}`
        : "",
      standard && !Number.isNaN(own[column]) ? `z ${own[column].toFixed(1)}` : "",
    ]);
  if (rows.length === 1) return <Facts title={frame.names[rows[0]]} rows={facts} />;
  return (
    <Facts
      title={`The average of ${count(rows.length, "nodes")}`}
      rows={alerting.length ? [...facts, ["Under alert", alerting.slice(0, 3).join(", ")]] : facts}
    />
  );
}

function Surface({ frame, values, method, zoomable, width, height }: Props & { width: number; height: number }) {
  const canvas = useRef<HTMLCanvasElement>(null);
  const scene = useMemo(() => new Scene(!matchMedia("(prefers-reduced-motion: reduce)").matches), []);
  const placement = usePlacement(frame, method, Math.round((10 * width) / height) / 10);
  const painting = useRef(0);
  const paint = () => {
    cancelAnimationFrame(painting.current);
    if (canvas.current && scene.paint(prepare(canvas.current, width, height), width, height))
      painting.current = requestAnimationFrame(paint);
  };
  const [node, search] = [param("node"), param("search")?.toLowerCase()];
  const selected = new Set(
    search ? frame.names.filter((name) => name.toLowerCase().includes(search)) : node ? [node] : [],
  );
  const content = {
    ...values,
    names: frame.names,
    placement,
    selected,
    ranks: ranks.value,
    colours: palette.value,
    merging: param("apart") === null,
  };
  useLayoutEffect(() => {
    scene.show(content, width, height);
    paint();
  });
  useEffect(() => () => cancelAnimationFrame(painting.current), []);

  const change = (update: (zoom: Zoom) => Zoom) => {
    scene.zoom = update(scene.zoom);
    paint();
  };
  const handlers = panAndZoom(change);
  const choose = (mark?: Mark) => {
    if (mark?.rows.length === 1) set({ view: "node", node: frame.names[mark.rows[0]] });
    else if (mark && zoomable) change((zoom) => zoomed(zoom, 2.5, mark.x, mark.y));
    else if (mark) set({ view: "glyphs", node: frame.names[mark.rows[0]] });
  };
  const onKeyDown = (event: KeyboardEvent) => {
    const here = scene.marks.find((mark) => mark.rows.some((row) => frame.names[row] === node));
    if (event.key === "Enter") return choose(here);
    if (!(event.key in ARROWS)) return;
    event.preventDefault();
    event.stopPropagation();
    const [dx, dy] = ARROWS[event.key];
    const cost = (mark: Mark) => {
      const [along, aside] = here
        ? [(mark.x - here.x) * dx + (mark.y - here.y) * dy, Math.abs((mark.x - here.x) * dy + (mark.y - here.y) * dx)]
        : [mark.x + mark.y, 0];
      return along > 1 ? along + 3 * aside : Infinity;
    };
    const next = scene.marks.reduce<Mark | undefined>(
      (best, mark) => (cost(mark) < (best ? cost(best) : Infinity) ? mark : best),
      undefined,
    );
    if (next) replace({ node: frame.names[next.rows[0]] });
  };
  return (
    <>
      <canvas
        ref={canvas}
        class={zoomable ? "pannable" : ""}
        tabindex={0}
        aria-label={`Glyphs of ${count(frame.names.length, "nodes")}. The arrow keys choose one, and Enter opens it.`}
        {...(zoomable ? handlers : {})}
        onPointerMove={(event) => {
          const mark = scene.at(event.offsetX, event.offsetY);
          event.currentTarget.style.cursor = mark ? "pointer" : "";
          showTip(
            event,
            mark && (
              <>
                {describe(frame, values, mark.rows)}
                <Failures names={mark.rows.map((row) => frame.names[row])} failures={values.failures} />
              </>
            ),
          );
        }}
        onPointerLeave={hideTip}
        onClick={(event) => choose(scene.at(event.offsetX, event.offsetY))}
        onKeyDown={onKeyDown}
      />
      {zoomable && <ZoomButtons change={change} x={width / 2} y={height / 2} />}
    </>
  );
}

/** Return the table that the wall is drawn from, for export. */
export function wallTable(frame: Frame, { spokes, scores }: GlyphValues): Table {
  const width = frame.sensors.length;
  const measured = [...frame.sensors.entries()].filter(([, sensor]) => !sensor.subsystem);
  const subsystems = spokes.filter((spoke) => spoke.subsystem);
  return {
    columns: [
      "time",
      "node",
      ...measured.flatMap(([, { name }]) => [name, `${name} expected`, `${name} drawn`]),
      ...subsystems.map(({ name }) => `${name} drawn`),
    ],
    rows: frame.names.map((name, row) => [
      frame.time,
      name,
      ...measured.flatMap(([column]) =>
        [frame.values, frame.expected, scores].map((cells) => trimmed(cells[row * width + column])),
      ),
      ...subsystems.map((spoke) => trimmed(furthest(spoke, scores, row * width))),
    ]),
  };
}

export function Wall(props: Props) {
  return <Sized class="wall">{(width, height) => <Surface {...props} width={width} height={height} />}</Sized>;
}
