/** This panel shows the surprisal of records as a heat map over two of their attributes. */

import { extent, max, range } from "d3-array";
import type { QcatSpec } from "../core/api.generated";
import { number } from "../core/format";
import { param, set } from "../core/route";
import { heat } from "../core/theme";
import { Sized } from "../ui/canvas";
import { Empty, Panel, pressable, Ramp } from "../ui/controls";
import { Export } from "../ui/export";
import { LETTER } from "../ui/ticks";
import { Facts, tip } from "../ui/tooltip";
import { type About, details, filters, type Group, topCount, useGroups } from "./data";
import { ExportGroups } from "./export";
import { Surprising } from "./tables";

export type Bins = QcatSpec["vary"][string];
const MOST_BINS = 30;

type Axis = { name: string; width?: number; keys: (string | number)[] };

function axis(name: string, bins: Bins, groups: Group[], index: number): Axis {
  const keys = groups.map((group) => group.key[index]).filter((key) => key !== null);
  const numbers = keys.filter((key) => typeof key === "number");
  const texts = [...new Set(keys.filter((key) => typeof key === "string"))].sort();
  const width = typeof bins === "number" ? bins : 1;
  const [low = 0, high = -1] = extent(numbers);
  // The first bins of a long tail are kept, since the rare few beyond them would flatten the rest.
  const start = Math.max(low, numbers.toSorted((a, b) => a - b)[numbers.length >> 1] - 20 * width || low);
  const steps = range(Math.min(Math.round((high - start) / width) + 1, MOST_BINS)).map((step) => start + step * width);
  return {
    name,
    width,
    keys: [
      ...steps.map((step) => numbers.find((key) => Math.abs(key - step) < width / 2) ?? step),
      ...texts.slice(0, MOST_BINS),
    ],
  };
}

/** Draw the heat map over the active QCAT's first two variants. If it has only one, the hour is the other axis. */
export function HeatMap({ about, name, vary }: { about: About; name: string; vary: Record<string, Bins> }) {
  const variants = Object.entries(vary).slice(0, 2);
  if (variants.length < 2) variants.unshift(variants[0][0] === "hour" ? ["weekday", 1] : ["hour", 2]);
  const by = variants.map(([attribute, bins]) => (typeof bins === "number" ? `${attribute}:${bins}` : attribute));
  const groups = useGroups({ ...filters(about), by, top: param("airport") ? null : topCount() }).filter(
    (group) => group.surprisal != null,
  );
  const [across, up] = variants.map(([attribute, bins], index) => axis(attribute, bins, groups, index));
  const [low = 0, high = 1] = extent(groups, (group) => group.surprisal ?? 0);
  const term = ({ name: attribute, width = 1 }: Axis, key: unknown) =>
    typeof key === "number" ? `${attribute}:${key}..${key + width}` : `${attribute}:${key}`;
  const label = (key: unknown) =>
    key === "failed" ? (about.failed ?? "") : typeof key === "number" ? number(key) : String(key);
  const chosen = [param("cell_x"), param("cell_y")]
    .filter((one) => one !== null)
    .filter((one) => by.some((name) => name.split(":")[0] === one.split(":")[0]));
  const longest = ({ keys }: Axis) => LETTER * (max(keys, (key) => label(key).length) ?? 0);
  const left = 26 + longest(up);
  const drawn = (width: number) => {
    const [wide, tall] = [
      (width - left - longest(across) / 2) / across.keys.length,
      Math.min(420 / up.keys.length, 30),
    ];
    const bottom = tall * up.keys.length;
    return (
      <svg width={width} height={bottom + 36} aria-label="A heat map of surprisal">
        {groups.map((group) => {
          const [column, row] = [across.keys.indexOf(group.key[0] ?? ""), up.keys.indexOf(group.key[1] ?? "")];
          const [x, y] = [term(across, group.key[0]), term(up, group.key[1])];
          return (
            column >= 0 &&
            row >= 0 && (
              <rect
                key={x + y}
                class={`cell ${chosen.join() === `${x},${y}` ? "chosen" : ""}`}
                x={left + wide * column}
                y={bottom - tall * (row + 1)}
                width={wide - 1}
                height={tall - 1}
                fill={heat.value(((group.surprisal ?? 0) - low) / (high - low || 1))}
                {...pressable(`${x}, ${y}`, () => set({ cell_x: x, cell_y: y }))}
                {...tip(() => <Facts title={`${x}, ${y}`} rows={details(about, group)} />)}
              />
            )
          );
        })}
        {up.keys.map(
          (key, row) =>
            (up.keys.length - 1 - row) % Math.ceil(15 / tall) === 0 && (
              <text key={key} x={left - 5} y={bottom - tall * (row + 0.5)} dy="0.32em" text-anchor="end">
                {label(key)}
              </text>
            ),
        )}
        {across.keys.map(
          (key, column) =>
            column % Math.ceil((longest(across) + 10) / wide) === 0 && (
              <text key={key} x={left + wide * (column + 0.5)} y={bottom + 14} text-anchor="middle">
                {label(key)}
              </text>
            ),
        )}
        <text x={(width + left) / 2} y={bottom + 31} text-anchor="middle">
          {across.name}
        </text>
        <text transform={`translate(11,${bottom / 2}) rotate(-90)`} text-anchor="middle">
          {up.name === about.measure ? `${up.name} (${about.unit})` : up.name}
        </text>
      </svg>
    );
  };
  return (
    <div class="grid halves">
      <Panel
        title="Surprisal heat map"
        note={`Under the active QCAT, ${name}. Click a cell for its ${about.noun}.`}
        tools={<ExportGroups name="surprisal" about={about} keys={by} groups={groups} />}
      >
        {groups.length ? <Sized>{drawn}</Sized> : <Empty>Nothing here has been scored yet.</Empty>}
        <Ramp
          colour={heat.value}
          low={`Mean surprisal ${number(low)}`}
          high={`${number(high, "bits")}; blank: no ${about.noun}`}
        />
      </Panel>
      <Panel
        title={`Most surprising ${about.noun}`}
        note={chosen.join(", ")}
        tools={
          <>
            {chosen.length > 0 && (
              <button type="button" onClick={() => set({ cell_x: null, cell_y: null })}>
                Clear
              </button>
            )}
            <Export name="most surprising" />
          </>
        }
      >
        <Surprising about={about} where={chosen} limit={16} />
      </Panel>
    </div>
  );
}
