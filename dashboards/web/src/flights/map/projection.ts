/** This module chooses a map projection that suits the airports of a stream, wherever on Earth they are. */
import { greatest, pairs } from "d3-array";
import {
  type GeoPermissibleObjects,
  type GeoProjection,
  geoAlbersUsa,
  geoAzimuthalEqualArea,
  geoCentroid,
  geoCircle,
  geoDistance,
  geoEqualEarth,
  geoPath,
} from "d3-geo";

/** A point is a longitude and a latitude, or a position in pixels. */
export type Point = [number, number];

export interface Projection {
  kind: "usa" | "region" | "world";
  /** The result is null for a point that is not on the map. */
  project: (point: Point) => Point | null;
  path: (shape: GeoPermissibleObjects) => string;
}

const LEAST_RADIUS = 3;
const WIDEST_REGION = 65;
const RADIAN = Math.PI / 180;
const states = geoAlbersUsa();

const inCaribbeanInset = ([lon, lat]: Point) => lon > -68.2 && lon < -64.5 && lat > 17.5 && lat < 18.7;
const inLower48 = ([lon, lat]: Point) => lon > -125 && lon < -66 && lat > 24 && lat < 50;

export function nearUsa(point: Point): boolean {
  return states(point) !== null || inCaribbeanInset(point);
}

/** Return whether a map with insets suits the points: nearly all are in the US, and some are far from its mainland. */
export function suitsInsets(points: Point[]): boolean {
  const shown = points.filter(nearUsa);
  return shown.length >= 0.97 * points.length && shown.some(inLower48) && !shown.every(inLower48);
}

/** Return d3's projection of the US, with a further inset for Puerto Rico and the Virgin Islands. */
export function usa(width: number, height: number): Projection {
  const scale = Math.min(1.12 * width, 1.9 * height);
  const main = geoAlbersUsa()
    .scale(scale)
    .translate([width / 2, height / 2]);
  const [x, y] = [width / 2 + 0.33 * scale, height / 2 + 0.21 * scale];
  const islands = geoAzimuthalEqualArea()
    .rotate([66, -18])
    .scale(1.5 * scale)
    .translate([x, y])
    .clipAngle(3);
  return {
    kind: "usa",
    project: (point) => (inCaribbeanInset(point) ? islands : main)(point),
    path: (shape) => [main, islands].map((one) => geoPath(one)(shape) ?? "").join(""),
  };
}

/** Return the longitude opposite the widest gap between the points, so that the map's edge falls in that gap. */
function middleLongitude(points: Point[]): number {
  const sorted = points.map(([lon]) => lon).sort((a, b) => a - b);
  const [west, east] = greatest(pairs([...sorted, sorted[0] + 360]), ([a, b]) => b - a) ?? [0, 0];
  return (west + east) / 2 - 180;
}

/**
 * Return a projection that shows every point at least `margin` pixels from the edge. A map of the world is centred on
 * `hub`, so that none of the hub's routes is cut.
 */
export function fitted(points: Point[], width: number, height: number, margin: number, hub?: Point): Projection {
  const centre = geoCentroid({ type: "MultiPoint", coordinates: points });
  const regional = points.length > 0 && points.every((point) => geoDistance(point, centre) < WIDEST_REGION * RADIAN);
  const projection: GeoProjection = regional
    ? geoAzimuthalEqualArea().rotate([-centre[0], -centre[1]]).clipAngle(120)
    : geoEqualEarth().rotate([-(hub?.[0] ?? (points.length && middleLongitude(points))), 0]);
  // A lone airport has no extent of its own, and a few close ones would fill the map with no coast in sight.
  const around = regional ? geoCircle().center(centre).radius(LEAST_RADIUS)().coordinates[0] : [];
  projection.fitExtent(
    [
      [margin, margin],
      [width - margin, height - margin],
    ],
    points.length ? { type: "MultiPoint", coordinates: [...points, ...around] } : { type: "Sphere" },
  );
  const beyond = (point: Point) => regional && geoDistance(point, centre) > 120 * RADIAN;
  return {
    kind: regional ? "region" : "world",
    project: (point) => (beyond(point) ? null : projection(point)),
    path: (shape) => geoPath(projection).digits(2)(shape) ?? "",
  };
}
