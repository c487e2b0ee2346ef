/** This module draws the map of flights: the land, the airports with their rings and labels, and their routes. */
import { cumsum, max, sum } from "d3-array";
import { geoDistance } from "d3-geo";
import { useMemo, useState } from "preact/hooks";
import type { WaitingFlights } from "../../core/api.generated";
import type { Loaded } from "../../core/loader";
import { param, set } from "../../core/route";
import { heat } from "../../core/theme";
import { pressable } from "../../ui/controls";
import { Facts, tip } from "../../ui/tooltip";
import { panAndZoom, type Zoom, ZoomButtons } from "../../ui/zoom";
import { origins } from "../airports";
import { details, type Group, size, topCount, zColour } from "../data";
import { KnockOnThreads, waitingAirports } from "../disruptions/knockOn";
import { groundedShares, Hatching } from "../grounded";
import { nameOf, worstFew } from "../ranks";
import { Flowers, type Hovered, sector } from "./flowers";
import { legible } from "./labels";
import { Land } from "./land";
import { fitted, nearUsa, type Point, usa } from "./projection";
import { position, type Scene, WORST_DELAY } from "./scene";
import { Threads } from "./threads";

/**
 * Return the points to keep in view: every origin, or a hub and its destinations without the furthest 5% of flights.
 */
function inView({ about, hub, routes }: Scene): Point[] {
  if (!hub || !about.places[hub]) return origins(about).map(position);
  const home = position(about.places[hub]);
  const ends = routes
    .map((route) => ({ at: position(about.places[nameOf(route, 1)]), flights: size(route) }))
    .sort((a, b) => geoDistance(home, a.at) - geoDistance(home, b.at));
  const [reached, wanted] = [cumsum(ends, (end) => end.flights), 0.95 * sum(ends, (end) => end.flights)];
  return [home, ...ends.filter((end, index) => reached[index] - end.flights < wanted).map((end) => end.at)];
}

/** Draw two rings for a critical alert and one for a warning, so that the difference does not depend on colour. */
export function Rings({ severity, radius }: { severity?: string; radius: number }) {
  return (
    <g class={`rings ${severity}`}>
      <circle r={radius + 2} />
      {severity === "critical" && <circle r={radius + 5} />}
    </g>
  );
}

/** An overdue flight counts with its wait so far, or an airport in a ground stop would keep its usual colour. */
function airportColour({ measure, measured = 0, overdue = 0, overdue_minutes, z }: Group): string {
  if (param("colour") === "anomaly") return zColour(z);
  if (!measured && !overdue) return "var(--panel)";
  const delay = ((measure ?? 0) * measured + (overdue_minutes ?? 0) * overdue) / (measured + overdue);
  return heat.value(Math.min(Math.max(delay / WORST_DELAY, 0), 1));
}

/** Hatch a slice of an airport's dot, as large as its share of cancelled and overdue flights. */
function GroundedSlices({ airport, at, radius }: { airport: Group; at: Point; radius: number }) {
  return groundedShares(airport).map(({ field, fill, start, share }) => (
    <path
      key={field}
      data-grounded={field}
      data-at={nameOf(airport)}
      pointer-events="none"
      transform={`translate(${at})`}
      d={sector(0, radius, 2 * Math.PI * start, 2 * Math.PI * (start + share))}
      fill={fill}
    />
  ));
}

interface Props {
  scene: Scene;
  knockOn: Loaded<WaitingFlights | undefined>;
  zoom: Zoom;
  setZoom: (update: (zoom: Zoom) => Zoom) => void;
  width: number;
  height: number;
}

export function MapDrawing({ scene, knockOn, zoom, setZoom, width, height }: Props) {
  const { about, hub, airports, routes, threads, marks, insets } = scene;
  const [hovered, setHovered] = useState<Hovered>();
  const handlers = panAndZoom(setZoom);
  const points = insets ? [] : inView(scene);
  const projection = useMemo(
    () =>
      insets
        ? usa(width, height)
        : fitted(points, width, height, Math.min(width, height) / 9, hub ? points[0] : undefined),
    [width, height, insets, points.join()],
  );
  const locate = (code: string, north = 0): Point | undefined => {
    const place = about.places[code];
    const point = place && projection.project([place.lon, place.lat + north]);
    return point ? [point[0] * zoom.k + zoom.x, point[1] * zoom.k + zoom.y] : undefined;
  };
  const north = (code: string) => {
    const [here, above] = [locate(code), locate(code, 0.1)];
    return here && above ? (Math.atan2(above[0] - here[0], here[1] - above[1]) * 180) / Math.PI : 0;
  };
  const [busiest, few] = [max(airports, size) ?? 1, width < 600 ? 8 : topCount()];
  const radius = (airport?: Group) =>
    Math.max(width / 450, 1.5) + (width / 130) * Math.sqrt((airport ? size(airport) : 0) / busiest);
  const byCode = new Map(airports.map((airport) => [nameOf(airport), airport]));
  const ends = [...new Set([...threads.map((route) => nameOf(route, 1)), ...(hovered?.lit ?? [])])];
  const alerting = about.values.origin.filter((code) => marks.has(code));
  const critical = [...byCode.keys(), ...alerting].filter((code) => marks.get(code) === "critical");
  const named = [
    hub ?? [],
    [...(hovered?.lit ?? [])],
    param("carrier") ? worstFew(airports).map((airport) => nameOf(airport)) : [],
    [...new Set(critical)].slice(0, few),
    waitingAirports(knockOn).slice(0, few),
    (hub ? ends : []).slice(0, few),
    [...byCode.keys()].slice(0, few),
  ].flat();
  const reach = (width / (hub ? 11 : 34)) * Math.sqrt(zoom.k);
  const flowering = new Set(scene.hasPetals ? routes.map((route) => nameOf(route)) : []);
  return (
    <>
      <svg width={width} height={height} class="pannable" aria-label="A map of the airports" {...handlers}>
        <Hatching />
        <g transform={`translate(${zoom.x},${zoom.y}) scale(${zoom.k})`}>
          <Land projection={projection} states={points.some(nearUsa)} />
          <Threads about={about} routes={threads} projection={projection} zoom={zoom.k} />
          <KnockOnThreads of={knockOn} projection={projection} zoom={zoom.k} />
        </g>
        {[...new Set([...byCode.keys(), ...ends, ...alerting])].map((code) => {
          const [airport, at, lit] = [byCode.get(code), locate(code), hovered?.lit.has(code)];
          const facts = () => (
            <Facts title={`${code}: ${about.places[code].name}`} rows={airport ? details(about, airport) : []} />
          );
          return (
            at && (
              <g key={code}>
                <circle
                  class={airport ? "airport" : "airport destination"}
                  data-code={code}
                  cx={at[0]}
                  cy={at[1]}
                  r={(lit ? 2 : 0) + radius(airport)}
                  fill={lit ? "var(--accent)" : airport ? airportColour(airport) : "none"}
                  {...tip(facts)}
                  {...(airport && { ...pressable(code, () => set({ airport: code })), tabindex: -1 })}
                />
                {airport && !lit && <GroundedSlices airport={airport} at={at} radius={radius(airport)} />}
              </g>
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
