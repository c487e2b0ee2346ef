/** This module draws the routes between airports on the map, as curved threads. */
import { cumsum, max, sum } from "d3-array";
import { param } from "../../core/route";
import { Facts, tip } from "../../ui/tooltip";
import { type About, details, type Group, partColour, parts } from "../data";
import { groundedShare, groundedShares } from "../grounded";
import type { Point, Projection } from "./projection";

/** The dashed strand of a route whose flights all stayed on the ground has this share of the greatest width. */
const GROUNDED_WIDTH = 0.5;
/** A route is not faded if this share of its flights stayed on the ground. */
const NOTABLE_SHARE = 0.2;

/** Draw the routes in the map's own coordinates, which are shown `zoom` times as large. */
export function Threads(props: { about: About; routes: Group[]; projection: Projection; zoom: number }) {
  const { about, routes, projection, zoom } = props;
  const odd = (route: Group) => (route.z ?? 0) > 1;
  const standsOut = (route: Group) => odd(route) || groundedShare(route) >= NOTABLE_SHARE;
  const [widest, someStandOut] = [param("width") ?? 10, routes.some(standsOut)];
  const scale = widest / (max(routes, (route) => sum(parts(about, route))) || 1);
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
      const strands = [
        ...parts(about, route).map((minutes, part) => ({
          width: scale * minutes,
          colour: partColour(part),
          field: undefined,
        })),
        ...groundedShares(route).map(({ share, colour, field }) => ({
          width: GROUNDED_WIDTH * widest * share,
          colour,
          field,
        })),
      ];
      const widths = strands.map((strand) => strand.width);
      const edges = cumsum(widths);
      return (
        <g
          key={route.key.join()}
          class="thread"
          data-route={route.key.join(" ")}
          opacity={standsOut(route) ? 1 : someStandOut ? 0.3 : 0.8}
          {...tip(() => <Facts title={route.key.join(" → ")} rows={details(about, route)} />)}
        >
          <path
            d={line}
            stroke={odd(route) ? "var(--ink)" : "var(--muted)"}
            stroke-width={odd(route) ? sum(widths) + 2.5 : 0.5}
          />
          {strands.map(
            ({ width, colour, field }, part) =>
              width > 0.05 && (
                <path
                  key={part}
                  data-grounded={field}
                  d={line}
                  transform={aside(edges[part] - width / 2 - sum(widths) / 2)}
                  stroke={colour}
                  stroke-dasharray={field && "3 2"}
                  stroke-width={width}
                />
              ),
          )}
        </g>
      );
    });
}
