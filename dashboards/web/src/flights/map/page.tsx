/** This view shows airports and routes on a map, beside the most disrupted airports and the most surprising flights. */
import { useEffect, useState } from "preact/hooks";
import { dataOf, mapped, together } from "../../core/loader";
import { param, set } from "../../core/route";
import { Await } from "../../ui/await";
import { Sized } from "../../ui/canvas";
import { Panel, Select, Slider } from "../../ui/controls";
import { FITTED } from "../../ui/zoom";
import { type About, filters, useGroups } from "../data";
import { KnockOnKey, useMapKnockOn } from "../disruptions/knockOn";
import { ExportGroups } from "../export";
import { useMarks } from "../marks";
import { RankingPanel, useAirports } from "../ranking";
import { SurprisingPanel } from "../tables";
import { MapDrawing } from "./drawing";
import { MapKey } from "./key";
import { hubOf, LAYERS, offersInsets, SHAPES, sceneOf, showsInsets } from "./scene";

export function FlightMap({ about }: { about: About }) {
  const [airports, marks, knockOn] = [useAirports(about), useMarks(about), useMapKnockOn(about)];
  // All routes are fetched, so that a route's z-score compares it with the same routes as in the matrices.
  const routes = useGroups("The routes", { ...filters(about, { airport: false }), by: ["origin", "dest"], top: null });
  const loaded = mapped(together(airports, routes), (groups) => sceneOf(about, ...groups, marks));
  const [scene, hub, listed] = [dataOf(loaded), hubOf(about), dataOf(airports)];
  // The zoom is kept here, so that it lasts while another day loads.
  const [zoom, setZoom] = useState(FITTED);
  useEffect(() => setZoom(FITTED), [showsInsets(about) || hub]);
  const tools = (
    <>
      <Select name="layers" label="Show" options={LAYERS} />
      <Select name="colour" label="Colour" options={{ delay: "Delay", anomaly: "Anomaly" }} />
      {offersInsets(about) && <Select name="shape" label="Map" options={SHAPES} />}
      <Slider name="width" label="Thread width" fallback={10} step={1} />
      {param("petals") && (
        <button type="button" onClick={() => set({ petals: null })}>
          12 petals
        </button>
      )}
      {scene &&
        (scene.routes.length ? (
          <ExportGroups name="routes" about={about} keys={["origin", "dest"]} groups={scene.routes} />
        ) : (
          <ExportGroups name="airports" about={about} keys={["origin"]} groups={scene.airports} among="all airports" />
        ))}
    </>
  );
  const note = [param("carrier") && `Flights of ${param("carrier")}`, hub && about.places[hub]?.name].filter(Boolean);
  return (
    <div class="columns aside">
      <Panel
        title={`From ${scene?.from ?? hub ?? "the busiest airports"}`}
        note={note.join(", ")}
        tools={tools}
        class="tall map"
      >
        <Await of={loaded} empty="No flights match." isEmpty={() => !listed?.length}>
          {(drawn) => (
            <>
              {hub && !drawn.routes.length && !drawn.unplaced && <p class="note">No flights from {hub} match.</p>}
              <Sized class="wall">
                {(width, height) => <MapDrawing scene={drawn} {...{ knockOn, zoom, setZoom, width, height }} />}
              </Sized>
              <MapKey scene={drawn} />
              <KnockOnKey of={knockOn} />
            </>
          )}
        </Await>
      </Panel>
      <div class="stack">
        <RankingPanel about={about} airports={airports} marks={marks} />
        <SurprisingPanel about={about} />
      </div>
    </div>
  );
}
