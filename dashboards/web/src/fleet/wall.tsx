/** This module shows a wall of glyphs, one for each node, that can be zoomed, panned and clicked. */
import { useEffect, useLayoutEffect, useMemo, useRef } from "preact/hooks";
import { count } from "../core/format";
import { RANK } from "../core/live";
import { dataOf, type Loaded, together } from "../core/loader";
import { param, replace, set } from "../core/route";
import { alertsByNode } from "../core/step";
import { palette } from "../core/theme";
import type { Frame } from "../core/types";
import { withUnit } from "../core/units";
import { GLYPHS, isStandardised } from "../glyphs/draw";
import { type Mark, Scene } from "../glyphs/scene";
import { furthest } from "../glyphs/spokes";
import { type GlyphValues, REFERENCES } from "../glyphs/values";
import { Await } from "../ui/await";
import { prepare, Sized } from "../ui/canvas";
import { type Table, trimmed } from "../ui/csv";
import { atStep, Export } from "../ui/export";
import { hideTip, showTip } from "../ui/tooltip";
import { panAndZoom, type Zoom, ZoomButtons, zoomed } from "../ui/zoom";
import { type Method, usePlacement } from "./arrange";
import { GlyphTip } from "./glyphTip";
import { GlyphKey, SpokeNames } from "./legend";
import { type SpanningTree, treeNote, useSpanningTree } from "./spanningTree";

interface Props {
  frame: Frame;
  values: Loaded<GlyphValues>;
  method: Method;
  zoomable?: boolean;
}

interface SurfaceProps extends Omit<Props, "values"> {
  values: GlyphValues;
  tree?: SpanningTree;
  scene: Scene;
  width: number;
  height: number;
}

const ARROWS: Record<string, [number, number]> = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

function Surface({ frame, values, method, zoomable, tree, scene, width, height }: SurfaceProps) {
  const canvas = useRef<HTMLCanvasElement>(null);
  const placement = usePlacement(frame, values, method, Math.round((10 * width) / height) / 10, tree);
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
    ranks: new Map(Array.from(alertsByNode(frame), ([name, { severity }]) => [name, RANK[severity]])),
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
          showTip(event, mark && <GlyphTip frame={frame} values={values} rows={mark.rows} />);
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
function wallTable(frame: Frame, { spokes, scores }: GlyphValues): Table {
  const [width, alerting] = [frame.sensors.length, alertsByNode(frame)];
  const measured = [...frame.sensors.entries()].filter(([, sensor]) => !sensor.subsystem);
  const subsystems = spokes.filter((spoke) => spoke.subsystem);
  return {
    columns: [
      "time",
      "node",
      ...measured.flatMap(([, { name, unit }]) => [
        withUnit(name, unit),
        withUnit(`${name} expected`, unit),
        `${name} drawn`,
      ]),
      ...subsystems.map(({ name }) => `${name} drawn`),
      "alert",
    ],
    rows: frame.names.map((name, row) => [
      frame.time,
      name,
      ...measured.flatMap(([column]) =>
        [frame.values, frame.expected, scores].map((cells) => trimmed(cells[row * width + column])),
      ),
      ...subsystems.map((spoke) => trimmed(furthest(spoke, scores, row * width))),
      alerting.get(name)?.severity,
    ]),
  };
}

/** Offer the wall's exports, once there are glyphs. */
export function WallExport({ name, frame, values: loaded }: { name: string } & Pick<Props, "frame" | "values">) {
  const values = dataOf(loaded);
  if (!values) return null;
  const { type } = values.style;
  const scope = {
    ...atStep(frame),
    glyph: GLYPHS[type],
    drawn_as: isStandardised(type)
      ? `z-scores against ${REFERENCES[values.reference].toLowerCase()}`
      : "shares of each sensor's range",
    baseline: param("baseline"),
    transform: param("boxcox") && "Box-Cox",
    checks: values.failures ? null : "not known between polls",
  };
  return <Export name={name} scope={scope} table={() => wallTable(frame, values)} />;
}

/** Draw the glyphs with their key. */
export function Wall({ values: loaded, ...props }: Props) {
  // The scene is kept here, so that its zoom lasts while another step's replies load.
  const scene = useMemo(() => new Scene(!matchMedia("(prefers-reduced-motion: reduce)").matches), []);
  return (
    <Await of={together(loaded, useSpanningTree(props.frame, props.method === "network"))}>
      {([values, tree]) => (
        <>
          <Sized class="wall">
            {(width, height) => <Surface {...props} {...{ values, tree, scene, width, height }} />}
          </Sized>
          {tree && <p class="note">{treeNote(props.frame, tree)}</p>}
          <GlyphKey values={values} />
          <SpokeNames frame={props.frame} values={values} />
        </>
      )}
    </Await>
  );
}
