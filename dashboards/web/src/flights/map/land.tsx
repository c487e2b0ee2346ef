/** This module draws the land and the borders under the map of flights. */
import { useMemo } from "preact/hooks";
import { feature, mesh } from "topojson-client";
import statesFile from "us-atlas/states-10m.json?url";
import fineFile from "world-atlas/countries-50m.json?url";
import coarseFile from "world-atlas/countries-110m.json?url";
import { useFetch } from "../../core/fetching";
import { dataOf } from "../../core/loader";
import type { Projection } from "./projection";

type Topology = Parameters<typeof feature>[0];

const FILES = { usa: statesFile, region: fineFile, world: coarseFile };

/** Draw the land. `states` adds the borders within the US to a map of countries. */
export function Land({ projection, states }: { projection: Projection; states: boolean }) {
  const shapes = dataOf(useFetch<Topology>("The map's land", FILES[projection.kind]));
  const inner = dataOf(
    useFetch<Topology>("The map's borders", states && projection.kind === "region" ? statesFile : null),
  );
  const land = useMemo(
    () => shapes && projection.path(feature(shapes, shapes.objects.countries ?? shapes.objects.states)),
    [shapes, projection],
  );
  const borders = useMemo(
    () => inner && projection.path(mesh(inner, inner.objects.states as Parameters<typeof mesh>[1], (a, b) => a !== b)),
    [inner, projection],
  );
  return (
    <>
      <path class="land" d={land} />
      {borders && <path class="borders" d={borders} />}
    </>
  );
}
