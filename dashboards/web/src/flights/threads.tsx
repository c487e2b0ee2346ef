/** This module draws the routes between airports on the map, as curved threads. */
import { cumsum, max, sum } from "d3-array";
import { param } from "../core/route";
import { Facts, tip } from "../ui/tooltip";
import { type About, details, type Group, partColour, parts } from "./data";
import type { Point, Projection } from "./projection";

/** Draw the routes in the map's own coordinates, which are shown `zoom` times as large. */
export function Threads(props: { about: About; routes: Group[]; projection: Projection; zoom: number }) {
  const { about, routes, projection, zoom } = props;
  const odd = (route: Group) => (route.z ?? 0) > 1;
  const scale = (param("width") ?? 10) / (max(routes, (route) => sum(parts(about, route))) || 1);
  return routes
    .toSorted((a, b) => (a.z ?? -9) - (b.z ?? -9))
    .map((route) => {
      const ends = route.key.map((code): Point => [about.places[code ?? ""].lon, about.places[code ?? ""].lat]);
      const [from, to] = ends.map((end) => projection.project(end));
      if (!from || !to) return null;
      const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
      // The bend separates a route from its return. On a world map, a route may leave by one edge and enter by the
      // other.
      const line =
        projection.kind === "world"
          ? projection.path({ type: "LineString", coordinates: ends })
          : `M${from}q${dx / 2 + dy / 7} ${dy / 2 - dx / 7} ${dx} ${dy}`;
      const aside = (by: number) =>
        `translate(${[dy, -dx].map((part) => (by * part) / zoom / (Math.hypot(dx, dy) || 1))})`;
      const widths = parts(about, route).map((minutes) => scale * minutes);
      const edges = cumsum(widths);
      return (
        <g
          key={route.key.join()}
          class="thread"
          data-route={route.key.join(" ")}
          opacity={odd(route) ? 1 : routes.some(odd) ? 0.3 : 0.8}
          {...tip(() => <Facts title={route.key.join(" → ")} rows={details(about, route)} />)}
        >
          <path
            d={line}
            stroke={odd(route) ? "var(--ink)" : "var(--muted)"}
            stroke-width={odd(route) ? sum(widths) + 2.5 : 0.5}
          />
          {widths.map(
            (width, part) =>
              width > 0.05 && (
                <path
                  key={partColour(part)}
                  d={line}
                  transform={aside(edges[part] - width / 2 - sum(widths) / 2)}
                  stroke={partColour(part)}
                  stroke-width={width}
                />
              ),
          )}
        </g>
      );
    });
}
