import { useState } from "preact/hooks";
import { session, url, useApi } from "../core/api";
import { number, tick } from "../core/format";
import { alerts, columnsByKind, firing, hasSensor, latest, name, stream, streamUrl } from "../core/live";
import { href, param } from "../core/route";
import { palette } from "../core/theme";
import type { Alert, Frame } from "../core/types";
import { drawGlyphs, type Style } from "../glyphs/draw";
import { AlertList, exactly, SilenceForm } from "../ui/alerts";
import { Canvas, Sized } from "../ui/canvas";
import { Chart } from "../ui/chart";
import { Empty, Key, Panel } from "../ui/controls";
import { NamedGlyph } from "./legend";
import { pickTime } from "./overview";

type Readings = Record<string, number | null>;
interface Point {
  time: string;
  values: Readings;
  z: Readings;
  expected: Readings;
  peers: Record<string, number[]>;
}

const STYLE: Style = { type: "z-star-d", belt: 0 };
const CELL = 56;

function GlyphStrip({
  points,
  sensors,
  now,
  width,
}: {
  points: Point[];
  sensors: string[];
  now: string;
  width: number;
}) {
  const fit = Math.max(Math.floor(width / CELL), 2);
  const stride = Math.ceil(points.length / fit);
  const here = Math.max(
    points.findIndex((point) => point.time === now),
    0,
  );
  const shown = points.filter((_, index) => index % stride === here % stride);
  const [colours, span] = [palette.value, Date.parse(points.at(-1)?.time ?? "") - Date.parse(points[0]?.time)];
  const draw = (context: CanvasRenderingContext2D) => {
    const glyphs = shown.map((point, index) => ({
      x: CELL * (index + 0.5),
      y: 28,
      values: sensors.map((sensor) => point.z[sensor] ?? Number.NaN),
    }));
    drawGlyphs(context, glyphs, 24, STYLE, colours);
    Object.assign(context, {
      font: "10px system-ui, sans-serif",
      textAlign: "center",
      strokeStyle: colours.accent,
      fillStyle: colours.muted,
    });
    for (const [index, point] of shown.entries()) {
      context.fillText(tick(point.time, span), glyphs[index].x, 68, CELL - 6);
      if (point.time === now) context.strokeRect(CELL * index + 1, 1, CELL - 2, 72);
    }
  };
  const onClick = (event: MouseEvent) =>
    pickTime(Date.parse((shown[Math.floor(event.offsetX / CELL)] ?? shown.at(-1)).time));
  return <Canvas width={width} height={75} label="The glyph at each of several steps" draw={draw} onClick={onClick} />;
}

export function NodePage({ frame }: { frame: Frame }) {
  const [node, [silencing, setSilencing]] = [param("node") ?? "", useState(false)];
  // Some steps after the cursor too, to show what came of an alert.
  const end = param("time")
    ? new Date(
        Math.min(
          Date.parse(frame.time) + 24_000 * (stream.value?.interval ?? 0),
          Date.parse(latest.value?.time ?? frame.time),
        ),
      ).toISOString()
    : frame.time;
  const points = useApi<Point[]>(node ? streamUrl("series", { entity: node, end, limit: 120 }) : null).data ?? [];
  const events =
    useApi<Alert[]>(node ? url("alerts/events", { stream: name.value, entity: node, limit: 20 }) : null, firing.value)
      .data ?? [];
  const row = frame.names.indexOf(node);
  const own = alerts.value.filter((alert) => alert.entities.includes(node));
  if (row < 0 && !points.length && !own.length)
    return (
      <Empty>{node ? `${node} has no readings at this time.` : "Choose a node on the wall, or search for one."}</Empty>
    );

  const columns = columnsByKind(frame.sensors).filter((column) =>
    hasSensor(frame, frame.labels.group?.[row] ?? null, column),
  );
  const names = columns.map((column) => frame.sensors[column].name);
  const cell = (array: Float32Array, column: number) =>
    row < 0 ? Number.NaN : array[row * frame.sensors.length + column];
  const place = Object.entries(frame.labels).filter(([, labels]) => labels[row] && labels[row] !== "all");
  const band = (sensor: string, index: number) => points.map((point) => point.peers[sensor]?.[index]);
  return (
    <div class="columns overview">
      <div class="stack">
        <Panel title={node} note={place.map(([key, labels]) => `${key} ${labels[row]}`).join(" · ")} class="subject">
          <NamedGlyph names={names} values={columns.map((column) => cell(frame.z, column))} style={STYLE} width={300} />
          <div class="tools">
            <a
              href={href({
                view: "outliagnostics",
                time: frame.time,
                plot: own.some((alert) => alert.sensors.length)
                  ? JSON.stringify(
                      frame.plots.find((plot) => plot.sensors.includes(own.flatMap((alert) => alert.sensors)[0]))
                        ?.sensors ?? [],
                    )
                  : null,
              })}
            >
              Close-up of this step
            </a>
            {stream.value?.kind === "records" && <a href={href({ view: "map", airport: node })}>On the map</a>}
            {session.value?.scope === "admin" && (
              <button type="button" onClick={() => setSilencing(!silencing)}>
                Silence this node
              </button>
            )}
          </div>
          {silencing && (
            <SilenceForm
              matchers={[[exactly("stream", name.value ?? ""), exactly("entity", node)]]}
              onDone={() => setSilencing(false)}
            />
          )}
        </Panel>
        <Panel title="Alerts">
          <AlertList alerts={own} none="None is firing." />
          {events.length > 0 && (
            <details>
              <summary>The last {events.length} events</summary>
              <AlertList alerts={events.toReversed()} none="" actions={false} />
            </details>
          )}
        </Panel>
      </div>
      <div class="stack">
        <Panel title="Glyph over time">
          <Sized>
            {(width) =>
              points.length > 0 && <GlyphStrip points={points} sensors={names} now={frame.time} width={width} />
            }
          </Sized>
        </Panel>
        <Panel
          title="Sensors"
          tools={
            <Key
              items={[
                ["var(--accent)", "reading"],
                ["var(--ink)", "dashed: expected"],
                ["var(--line)", "the middle 50% and 90% of its peers"],
              ]}
            />
          }
        >
          <div class="grid wide">
            {columns.map((column) => {
              const { name: sensor, unit } = frame.sensors[column];
              const bands = [
                { name: "90% of peers", low: band(sensor, 0), high: band(sensor, 4) },
                { name: "50% of peers", low: band(sensor, 1), high: band(sensor, 3) },
              ];
              const lines = [
                {
                  name: "expected",
                  values: points.map((point) => point.expected[sensor]),
                  colour: "var(--ink)",
                  dashed: true,
                },
                { name: "reading", values: points.map((point) => point.values[sensor]) },
              ];
              return (
                <Chart
                  key={sensor}
                  title={`${sensor}: ${number(cell(frame.values, column))}`}
                  unit={unit}
                  xs={points.map((point) => Date.parse(point.time))}
                  lines={lines}
                  bands={bands}
                  cursor={Date.parse(frame.time)}
                  onPick={pickTime}
                  height={140}
                />
              );
            })}
          </div>
        </Panel>
      </div>
    </div>
  );
}
