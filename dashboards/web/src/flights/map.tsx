/** This view shows airports and routes on a map, beside the most disrupted airports and the most surprising flights. */
import { cumsum, max, sum } from "d3-array";
import { geoDistance } from "d3-geo";
import { useEffect, useMemo, useState } from "preact/hooks";
import type { Airport } from "../core/api.generated";
import { count, number } from "../core/format";
import { dataOf } from "../core/loader";
import { choice, param, set } from "../core/route";
import { heat } from "../core/theme";
import { Sized } from "../ui/canvas";
import { Key, Panel, pressable, Ramp, Select, Slider } from "../ui/controls";
import { Export } from "../ui/export";
import { Facts, tip } from "../ui/tooltip";
import { FITTED, panAndZoom, ZoomButtons } from "../ui/zoom";
import {
  type About,
  causeKeys,
  details,
  filters,
  type Group,
  NO_DESTINATIONS,
  noCauses,
  origins,
  partColour,
  parts,
  partsName,
  topCount,
  total,
  useGroups,
  Z_COLOURS,
  zColour,
} from "./data";
import { ExportGroups } from "./export";
import { Flowers, type Hovered } from "./flowers";
import { legible } from "./labels";
import { Land } from "./land";
import { type Marks, useMarks } from "./marks";
import { fitted, nearUsa, type Point, suitsInsets, usa } from "./projection";
import { Ranking, Surprising } from "./tables";
import { Threads } from "./threads";

const WORST_DELAY = 60;
const LAYERS = { both: "Petals and threads", petals: "Petals", threads: "Threads", none: "Airports only" };
const SHAPES = { insets: "With insets", true: "True positions" };

interface Scene {
  about: About;
  /** If the routes of only one origin are drawn, the hub is that origin. */
  hub: string | null;
  /** The airports and the routes are sorted busiest first, and include only those with known positions. */
  airports: Group[];
  routes: Group[];
  marks: Marks;
  insets: boolean;
}

const position = ({ lon, lat }: Airport): Point => [lon, lat];
const codeOf = (group: Group, end = 0) => String(group.key[end]);

/**
 * Return the points to keep in view: every origin, or a hub and its destinations without the furthest 5% of flights.
 */
function inView({ about, hub, routes }: Scene): Point[] {
  if (!hub || !about.places[hub]) return origins(about).map(position);
  const home = position(about.places[hub]);
  const ends = routes
    .map((route) => ({ at: position(about.places[codeOf(route, 1)]), flights: route.count }))
    .sort((a, b) => geoDistance(home, a.at) - geoDistance(home, b.at));
  const [reached, wanted] = [cumsum(ends, (end) => end.flights), 0.95 * sum(ends, (end) => end.flights)];
  return [home, ...ends.filter((end, index) => reached[index] - end.flights < wanted).map((end) => end.at)];
}

/** Draw two rings for a critical alert and one for a warning, so that the difference does not depend on colour. */
function Rings({ severity, radius }: { severity?: string; radius: number }) {
  return (
    <g class={`rings ${severity}`}>
      <circle r={radius + 2} />
      {severity === "critical" && <circle r={radius + 5} />}
    </g>
  );
}

function Drawing({ scene, width, height }: { scene: Scene; width: number; height: number }) {
  const { about, hub, airports, routes, marks, insets } = scene;
  const [[zoom, setZoom], [hovered, setHovered]] = [useState(FITTED), useState<Hovered>()];
  const handlers = panAndZoom(setZoom);
  const points = insets ? [] : inView(scene);
  const projection = useMemo(
    () =>
      insets
        ? usa(width, height)
        : fitted(points, width, height, Math.min(width, height) / 9, hub ? points[0] : undefined),
    [width, height, insets, points.join()],
  );
  useEffect(() => setZoom(FITTED), [insets || hub]);
  const locate = (code: string, north = 0): Point | undefined => {
    const place = about.places[code];
    const point = place && projection.project([place.lon, place.lat + north]);
    return point ? [point[0] * zoom.k + zoom.x, point[1] * zoom.k + zoom.y] : undefined;
  };
  const north = (code: string) => {
    const [here, above] = [locate(code), locate(code, 0.1)];
    return here && above ? (Math.atan2(above[0] - here[0], here[1] - above[1]) * 180) / Math.PI : 0;
  };
  const layers = choice("layers", Object.keys(LAYERS));
  const threads = layers === "threads" || (layers === "both" && hub) ? routes.slice(0, hub ? 45 : 70) : [];
  const [busiest, few] = [max(airports, (one) => one.count) ?? 1, width < 600 ? 8 : topCount()];
  const radius = (airport?: Group) =>
    Math.max(width / 450, 1.5) + (width / 130) * Math.sqrt((airport?.count ?? 0) / busiest);
  const byCode = new Map(airports.map((airport) => [codeOf(airport), airport]));
  const ends = [...new Set([...threads.map((route) => codeOf(route, 1)), ...(hovered?.lit ?? [])])];
  const alerting = about.values.origin.filter((code) => marks.has(code));
  const critical = [...byCode.keys(), ...alerting].filter((code) => marks.get(code) === "critical");
  const named = [
    hub ?? [],
    [...(hovered?.lit ?? [])],
    [...new Set(critical)].slice(0, few),
    (hub ? ends : []).slice(0, few),
    [...byCode.keys()].slice(0, few),
  ].flat();
  const reach = (width / (hub ? 11 : 34)) * Math.sqrt(zoom.k);
  const flowering = new Set(layers === "both" || layers === "petals" ? routes.map((route) => codeOf(route)) : []);
  const fill = (airport: Group) =>
    param("colour") === "anomaly"
      ? zColour(airport.z)
      : heat.value(Math.min(Math.max((airport.measure ?? 0) / WORST_DELAY, 0), 1));
  return (
    <>
      <svg width={width} height={height} class="pannable" aria-label="A map of the airports" {...handlers}>
        <g transform={`translate(${zoom.x},${zoom.y}) scale(${zoom.k})`}>
          <Land projection={projection} states={points.some(nearUsa)} />
          <Threads about={about} routes={threads} projection={projection} zoom={zoom.k} />
        </g>
        {[...new Set([...byCode.keys(), ...ends, ...alerting])].map((code) => {
          const [airport, at, lit] = [byCode.get(code), locate(code), hovered?.lit.has(code)];
          const facts = () => (
            <Facts title={`${code}: ${about.places[code].name}`} rows={airport ? details(about, airport) : []} />
          );
          return (
            at && (
              <circle
                key={code}
                class={airport ? "airport" : "airport destination"}
                data-code={code}
                cx={at[0]}
                cy={at[1]}
                r={(lit ? 2 : 0) + radius(airport)}
                fill={lit ? "var(--accent)" : airport ? fill(airport) : "none"}
                {...tip(facts)}
                {...(airport && { ...pressable(code, () => set({ airport: code })), tabindex: -1 })}
              />
            )
          );
        })}
        {flowering.size > 0 && (
          <Flowers
            about={about}
            routes={routes}
            locate={locate}
            north={north}
            reach={reach}
            hovered={hovered}
            onHover={setHovered}
          />
        )}
        {alerting.map(
          (code) =>
            locate(code) && (
              <g key={code} data-alert={code} transform={`translate(${locate(code)})`}>
                <Rings
                  severity={marks.get(code)}
                  radius={Math.max(radius(byCode.get(code)), flowering.has(code) ? reach / 5 : 0)}
                />
              </g>
            ),
        )}
        {legible(named, locate, width, height).map(({ code, x, y }) => (
          <text key={code} class="halo" x={x} y={y} text-anchor="middle">
            {code}
          </text>
        ))}
      </svg>
      <ZoomButtons change={setZoom} x={width / 2} y={height / 2} />
    </>
  );
}

function Legend({ scene: { about, airports, routes }, unseen }: { scene: Scene; unseen: string[] }) {
  const means = parts(about, total(routes));
  const keys = about.causes.length ? causeKeys(about) : [[partColour(0), "departure delay"]];
  const signs = {
    [`size: departures, up to ${number(airports[0]?.count)}`]: <circle class="airport" r={6} fill="var(--line)" />,
    "no departures known": <circle class="airport destination" r={3} fill="none" />,
    warning: <Rings severity="warning" radius={2} />,
    "critical alert in this period": <Rings severity="critical" radius={2} />,
  };
  return (
    <>
      <div class="tools">
        {param("colour") === "anomaly" ? (
          <Key items={Z_COLOURS} />
        ) : (
          <Ramp colour={heat.value} low="Mean departure delay 0" high={`${WORST_DELAY} min`} />
        )}
        <ul class="key signs">
          {Object.entries(signs).map(([text, sign]) => (
            <li key={text}>
              <svg width={18} height={18} viewBox="-9 -9 18 18" aria-hidden="true">
                {sign}
              </svg>
              {text}
            </li>
          ))}
        </ul>
        {routes.length > 0 && (
          <Key items={keys.map(([colour, name], index) => [colour, `${name} ${number(means[index], "min")}`])} />
        )}
      </div>
      <p class="note">
        {about.has?.destinations === false
          ? `${NO_DESTINATIONS} So there are no petals or threads.`
          : `${about.causes.length ? "" : `${noCauses(about)} `}Petal length and thread width: ${partsName(about)}. Outlined threads have an anomaly z-score over 1. Click a petal to split it, Shift-click to merge it.`}
        {unseen.length > 0 &&
          ` Not on this map: ${unseen.slice(0, 8).join(", ")}${unseen.length > 8 ? ` and ${count(unseen.length - 8, "others")}` : ""}.`}
      </p>
    </>
  );
}

export function FlightMap({ about }: { about: About }) {
  const known = about.values.origin;
  const hub = param("airport") ?? (known.length === 1 ? known[0] : null);
  const placed = (groups: Group[]) =>
    groups.filter((group) => group.key.every((code) => about.places[code ?? ""])).sort((a, b) => b.count - a.count);
  const routes = placed(
    dataOf(useGroups("The routes", { ...filters(about), by: ["origin", "dest"], top: topCount() })) ?? [],
  );
  const airports = placed(
    dataOf(useGroups("The airports", { ...filters(about, { airport: false }), by: "origin", top: null })) ?? [],
  );
  const offerInsets = suitsInsets(Object.values(about.places).map(position));
  const hubShown = !hub || !about.places[hub] || nearUsa(position(about.places[hub]));
  const insets = offerInsets && hubShown && choice("shape", Object.keys(SHAPES)) === "insets";
  const scene = { about, hub, airports, routes, marks: useMarks(about), insets };
  const unseen = known.filter((code) => !about.places[code] || (insets && !nearUsa(position(about.places[code]))));
  const tools = (
    <>
      <Select name="layers" label="Show" options={LAYERS} />
      <Select name="colour" label="Colour" options={{ delay: "Delay", anomaly: "Anomaly" }} />
      {offerInsets && hubShown && <Select name="shape" label="Map" options={SHAPES} />}
      <Slider name="width" label="Thread width" fallback={10} step={1} />
      {param("petals") && (
        <button type="button" onClick={() => set({ petals: null })}>
          12 petals
        </button>
      )}
      <ExportGroups name="routes" about={about} keys={["origin", "dest"]} groups={routes} />
    </>
  );
  const from = hub ?? (known.length > topCount() ? `the ${topCount()} busiest airports` : "all airports");
  return (
    <div class="columns aside">
      <Panel title={`From ${from}`} note={hub ? about.places[hub]?.name : undefined} tools={tools} class="tall map">
        <Sized class="wall">{(width, height) => <Drawing scene={scene} width={width} height={height} />}</Sized>
        <Legend scene={scene} unseen={unseen} />
      </Panel>
      <div class="stack">
        <Panel title="Most disrupted" tools={<Export name="most disrupted" />} class="ranked">
          <Ranking about={about} marks={scene.marks} />
        </Panel>
        <Panel title="Most surprising flights" tools={<Export name="most surprising" />}>
          <Surprising about={about} />
        </Panel>
      </div>
    </div>
  );
}
