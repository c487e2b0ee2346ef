/** This view shows every node as a glyph, with controls for the glyphs' form and placement. */
import { dataOf } from "../core/loader";
import { choice, param, set } from "../core/route";
import type { Frame } from "../core/types";
import { GLYPHS, isStandardised } from "../glyphs/draw";
import {
  chosenReference,
  chosenType,
  defaultReference,
  LOCATIONS,
  REFERENCES,
  setBaselines,
  useGlyphValues,
} from "../glyphs/values";
import { Panel, Select, Slider, Toggle } from "../ui/controls";
import { axisSensors, type Method, ORDERED, PLACEMENTS } from "./arrange";
import { GroupSelect, groupOf } from "./groups";
import { NodeGlyph } from "./legend";
import { measuredNames, useSensorPage } from "./sensors";
import { Wall, WallExport } from "./wall";

function PlacementControls({ frame, method }: { frame: Frame; method: Method }) {
  const sensors = measuredNames(frame).map((name): [string, string] => [name, name]);
  const [x, y] = axisSensors(frame);
  const ordered = ORDERED.includes(method);
  return (
    <>
      <Select name="placement" label="Placement" options={PLACEMENTS} />
      {(method === "boxes" || method === "tree") && (
        <Select name="hierarchy" label="Hierarchy" options={{ racks: "Racks", clusters: "Clustering" }} />
      )}
      {ordered && (
        <Select name="order" label="Order" options={[["(name)", "Name"], ["(oddness)", "Oddness"], ...sensors]} />
      )}
      {(ordered || method === "tree") && (
        <Slider
          name="gaps"
          label={ordered ? "Gaps by distance" : "Sibling gaps"}
          fallback={ordered ? 0 : 1}
          step={0.25}
        />
      )}
      {method === "sensors" && <Select name="x" label="Across" options={sensors} fallback={x} />}
      {method === "sensors" && <Select name="y" label="Up" options={sensors} fallback={y} />}
      {["sensors", "pca", "mds", "radial"].includes(method) && (
        <>
          <Slider name="jitter" label="Jitter" fallback={0} step={0.25} />
          <Slider name="relax" label="Push apart" fallback={20} step={5} />
        </>
      )}
      <Toggle name="apart" label="Never merge" />
    </>
  );
}

function BaselineInputs({ frame }: { frame: Frame }) {
  const change = (name: string, value: string) =>
    set({ baselines: String(new URLSearchParams([...setBaselines().set(name, value)].filter(([, one]) => one))) });
  const { shown, finder, more } = useSensorPage(measuredNames(frame));
  const inputs = frame.sensors
    .filter(({ name }) => shown.includes(name))
    .map(({ name, unit }) => (
      <label class="control baseline" key={name}>
        {name}
        <input
          type="number"
          step="any"
          placeholder={`median ${unit}`}
          value={setBaselines().get(name) ?? ""}
          onInput={(event) => change(name, event.currentTarget.value)}
        />
      </label>
    ));
  return [finder, inputs, more];
}

export function Glyphs({ frame }: { frame: Frame }) {
  const [values, method] = [useGlyphValues(frame), choice("placement", Object.keys(PLACEMENTS) as Method[])];
  const row = frame.names.indexOf(param("node") ?? "");
  const [drawn, group] = [dataOf(values), groupOf(frame)];
  const isExample = row < 0 || frame.labels.group[row] !== group;
  return (
    <div class="columns glyph-view">
      <div class="stack">
        <Panel title="Glyphs" class="form">
          <Select name="glyph" label="Type" options={GLYPHS} />
          {isStandardised(chosenType()) && (
            <>
              <Select name="reference" label="Against" options={REFERENCES} fallback={defaultReference()} />
              {chosenReference() !== "expected" && (
                <>
                  <Select name="baseline" label="Baseline" options={LOCATIONS} />
                  {param("baseline") === "set" && <BaselineInputs frame={frame} />}
                  <Toggle name="boxcox" label="Box-Cox" />
                </>
              )}
              <Slider name="belt" label={`Base belt ±${param("belt") ?? 0}`} fallback={0} step={0.5} />
            </>
          )}
          <PlacementControls frame={frame} method={method} />
        </Panel>
        <Panel title="Legend" note={isExample ? "an example" : frame.names[row]}>
          <GroupSelect frame={frame} />
          {drawn && (
            <NodeGlyph values={drawn} row={isExample ? frame.labels.group.indexOf(group) : row} isExample={isExample} />
          )}
        </Panel>
      </div>
      <Panel
        title={PLACEMENTS[method]}
        note="Scroll to zoom, drag to pan, click to open."
        tools={<WallExport name="glyphs" frame={frame} values={values} />}
        class="tall"
      >
        <Wall frame={frame} values={values} method={method} zoomable />
      </Panel>
    </div>
  );
}
