/** These panels show the surprisal of records as a heat map over two of their attributes, and list a cell's records. */

import { extent, groups as groupBy, max, min, pairs, sum } from "d3-array";
import type { Query } from "../../core/api";
import type { Qcat } from "../../core/api.generated";
import { count, number, words } from "../../core/format";
import { dataOf, type Loaded, mapped, together } from "../../core/loader";
import { useRemembered } from "../../core/place";
import { param, set } from "../../core/route";
import { heat } from "../../core/theme";
import { Await } from "../../ui/await";
import { Sized } from "../../ui/canvas";
import { Key, Panel, pressable, Ramp } from "../../ui/controls";
import { Export } from "../../ui/export";
import { LETTER } from "../../ui/ticks";
import { Facts, tip } from "../../ui/tooltip";
import { type About, details, filters, type Group, size, total, useGroups, useRecords } from "../data";
import { ExportGroups, recordScope } from "../export";
import { GroundedCell, GroundedKey, Hatching } from "../grounded";
import { useMarks } from "../marks";
import { RecordTable } from "../tables";
import { type Axis, axisOf, MOST_BINS, type Variant } from "./cells";

interface Cell {
  column: number;
  row: number;
  /** These `where` terms select the cell's records. */
  terms: string[];
  group: Group;
}

interface Grid {
  axes: Axis[];
  cells: Cell[];
  /** This group sums up all records that pass the filters, whether or not they are in a cell. */
  all: Group;
  /** This query selects those records. */
  query: Query & { where: string[] };
}

const [FIRST_LISTED, MOST_LISTED] = [16, 1000];
const UNSCORED = "var(--line)";

/** Return the QCAT's first two variants. If it has only one, the hour is the other. */
function variantsOf(about: About, { spec }: Qcat): Variant[] {
  const variants = Object.entries(spec.vary).slice(0, 2);
  if (variants.length < 2) variants.unshift(variants[0][0] === "hour" ? ["weekday", 1] : ["hour", 2]);
  return variants.map(([name, bins]) => {
    if (about.categories.includes(name)) return { name };
    // The daemon groups by equal widths, so a list of edges is drawn with the width of its narrowest bin.
    const width = Array.isArray(bins) ? min(pairs(bins, (low, high) => high - low)) : bins;
    return { name, width: typeof width === "number" ? width : 1 };
  });
}

function cellsOf(groups: Group[], [across, up]: Axis[]): Cell[] {
  const placed = groups
    .map((group) => ({ group, column: across.place(group.key[0]), row: up.place(group.key[1]) }))
    .filter(({ column, row }) => column >= 0 && row >= 0);
  return groupBy(placed, ({ column, row }) => `${column} ${row}`).map(([, own]) => {
    const [{ column, row, group }] = own;
    const bins = [across.bins[column], up.bins[row]];
    const joined = own.length > 1 ? total(own.map((one) => one.group)) : group;
    return {
      column,
      row,
      terms: bins.map(({ term }) => term),
      group: { ...joined, key: bins.map(({ label }) => label) },
    };
  });
}

/**
 * Return the query of the filters, with the busiest airports named. The daemon would find other airports the busiest
 * among the records of one cell, whose list would then differ from its count.
 */
function useNamedFilters(about: About): Loaded<Grid["query"]> {
  const [query, [place]] = [filters(about), about.watch];
  const asksBusiest = query.top && place && !param("airport");
  const busiest = useGroups("The heat map", asksBusiest ? { ...query, by: place } : null);
  return mapped(busiest, (groups) => ({
    ...query,
    top: null,
    where: [...query.where, ...groups.map(({ key }) => `${place}:${key[0] ?? ""}`)],
  }));
}

const chosenTerms = () => [param("cell_x"), param("cell_y")].filter((term) => term !== null);
const isChosen = ({ terms }: Cell) => terms.join() === chosenTerms().join();
const cellName = ({ axes }: Grid, { group }: Cell) =>
  axes.map(({ name }, index) => `${words(name)} ${group.key[index]}`).join(", ");

function useGrid(about: About, qcat: Qcat, showsAll: boolean): Loaded<Grid> {
  const [variants, named, marks] = [variantsOf(about, qcat), useNamedFilters(about), useMarks(about)];
  const by = variants.map(({ name, width }) => (width ? `${name}:${width}` : name));
  const asked = dataOf(named);
  const loaded = useGroups("The heat map", asked ? { ...asked, by, qcat: qcat.name } : null);
  const alerting = [...marks.keys()].flatMap((value) => about.watch.map((column) => `${column}:${value}`));
  const options = {
    most: showsAll ? Infinity : MOST_BINS,
    wanted: new Set([...chosenTerms(), ...alerting]),
    failedName: about.failed ?? undefined,
  };
  return mapped(together(named, loaded), ([query, groups]) => {
    const axes = variants.map((variant, index) => axisOf(variant, groups, index, options));
    return { axes, cells: cellsOf(groups, axes), all: total(groups), query };
  });
}

function Cells({ about, grid }: { about: About; grid: Grid }) {
  const [{ cells }, [across, up]] = [grid, grid.axes];
  const [low = 0, high = 0] = extent(cells, ({ group }) => group.surprisal);
  const fill = ({ surprisal }: Group) =>
    surprisal == null ? UNSCORED : heat.value((surprisal - low) / (high - low || 1));
  // Where the failed records have a row or a column of their own, hatching would only hide its colours.
  const hasFailedBin = grid.axes.some(({ name }) => name === about.measure);
  const hatched = (group: Group) => (hasFailedBin ? { ...group, failed: 0 } : group);
  const longest = ({ bins }: Axis) => LETTER * (max(bins, ({ label }) => label.length) ?? 0);
  const title = ({ name }: Axis) => (name === about.measure && about.unit ? `${name} (${about.unit})` : words(name));
  const left = Math.max(26 + longest(up), longest(across) / 2);
  const drawn = (room: number) => {
    const wide = Math.max((room - left - longest(across) / 2) / across.bins.length, 8);
    const tall = Math.max(Math.min(450 / up.bins.length, 30), 14);
    const [width, bottom] = [
      left + wide * across.bins.length + longest(across) / 2,
      Math.max(tall * up.bins.length, 90),
    ];
    return (
      <svg width={width} height={bottom + 36} aria-label="A heat map of surprisal">
        <Hatching />
        {cells.map((cell) => {
          const { column, row, terms, group } = cell;
          const box = { x: left + wide * column, y: bottom - tall * (row + 1), width: wide - 1, height: tall - 1 };
          return (
            <g key={terms.join()}>
              <rect
                class={`cell ${isChosen(cell) ? "chosen" : ""}`}
                {...box}
                fill={fill(group)}
                {...pressable(terms.join(", "), () => set({ cell_x: terms[0], cell_y: terms[1] }))}
                {...tip(() => <Facts title={cellName(grid, cell)} rows={details(about, group)} />)}
              />
              <GroundedCell group={hatched(group)} {...box} />
            </g>
          );
        })}
        {up.bins.map(({ label, term }, row) => (
          <text key={term} x={left - 5} y={bottom - tall * (row + 0.5)} dy="0.32em" text-anchor="end">
            {label}
          </text>
        ))}
        {across.bins.map(
          ({ label, term }, column) =>
            column % Math.ceil((longest(across) + 10) / wide) === 0 && (
              <text key={term} x={left + wide * (column + 0.5)} y={bottom + 14} text-anchor="middle">
                {label}
              </text>
            ),
        )}
        <text x={(Math.min(width, room) + left) / 2} y={bottom + 31} text-anchor="middle">
          {title(across)}
        </text>
        <text transform={`translate(11,${bottom / 2}) rotate(-90)`} text-anchor="middle">
          {title(up)}
        </text>
      </svg>
    );
  };
  const groups = cells.map(({ group }) => hatched(group));
  return (
    <>
      <Sized class="overflowing">{drawn}</Sized>
      <div class="tools">
        {groups.some(({ surprisal }) => surprisal != null) && (
          <Ramp
            colour={heat.value}
            low={`Mean surprisal ${number(low)}`}
            high={`${number(high, "bits")}; blank: no ${about.noun}`}
          />
        )}
        {groups.some(({ surprisal }) => surprisal == null) && <Key items={[[UNSCORED, "none is scored yet"]]} />}
        <GroundedKey about={about} groups={groups} />
      </div>
    </>
  );
}

/** Return sentences that say which bins and which records the heat map shows. */
function coverage(about: About, { axes, cells, all }: Grid): string {
  const shown = sum(cells, ({ group }) => size(group));
  const cuts = axes
    .filter(({ bins, whole }) => bins.length < whole)
    .map(({ name, bins, whole }) =>
      about.categories.includes(name)
        ? `Of ${number(whole)} values of ${words(name)}, ${bins.length} are shown: ${about.watch.includes(name) ? "the alerting and " : ""}the most surprising.`
        : `The outer bins of ${words(name)} are joined.`,
    );
  const part = shown < size(all) ? `${number(shown)} of` : "all";
  return [...cuts, `The cells hold ${part} ${count(size(all), about.noun)}.`].join(" ");
}

function CellRecords({ about, qcat, loaded }: { about: About; qcat: Qcat; loaded: Loaded<Grid> }) {
  const [grid, terms] = [dataOf(loaded), chosenTerms()];
  const cell = grid?.cells.find(isChosen);
  const [limit, setLimit] = useRemembered(`listed in ${terms}`, FIRST_LISTED);
  const group = terms.length ? cell?.group : grid?.all;
  // Terms on one attribute are alternatives, so a cell's terms take the place of the filters' on the same attribute.
  const isReplaced = (term: string) => terms.some((own) => own.split(":")[0] === term.split(":")[0]);
  const where = [...(grid?.query.where ?? []).filter((term) => !isReplaced(term)), ...terms];
  const query = grid && group ? { ...grid.query, where, limit, qcat: qcat.name } : null;
  const listed = together(loaded, useRecords(`The most surprising ${about.noun}`, "records", query));
  const [rows, name] = [dataOf(listed)?.[1], grid && cell && cellName(grid, cell)];
  const extent = rows && group && `${number(rows.length)} of ${count(Math.max(group.count, rows.length), about.noun)}`;
  const overdue = group?.overdue ? `, and ${number(group.overdue)} overdue, which are not scored until they leave` : "";
  return (
    <Panel
      title={`Most surprising ${about.noun}`}
      note={extent && `${name ? `${name}: ` : ""}${extent}${overdue}.`}
      tools={
        <>
          {terms.length > 0 && (
            <button type="button" onClick={() => set({ cell_x: null, cell_y: null })}>
              Clear
            </button>
          )}
          {rows && <Export name="most surprising" scope={{ ...recordScope(about), QCAT: qcat.name, cell: name }} />}
        </>
      }
    >
      <Await of={listed} empty="The heat map no longer has the chosen cell." isEmpty={() => !group}>
        {([, records = []]) => <RecordTable about={about} rows={records} />}
      </Await>
      {rows && group && rows.length < Math.min(group.count, MOST_LISTED) && (
        <button type="button" class="unprinted" onClick={() => setLimit(Math.min(5 * limit, MOST_LISTED))}>
          Show more
        </button>
      )}
    </Panel>
  );
}

export function HeatMap({ about, qcat }: { about: About; qcat: Qcat }) {
  const [showsAll, setShowsAll] = useRemembered("all bins", false);
  const loaded = useGrid(about, qcat, showsAll);
  const grid = dataOf(loaded);
  const tools = grid && grid.cells.length > 0 && (
    <ExportGroups
      name="surprisal"
      about={about}
      keys={grid.axes.map(({ name }) => name)}
      groups={grid.cells.map(({ group }) => group)}
      among="the heat map's cells"
      scope={{ QCAT: qcat.name }}
    />
  );
  return (
    <div class="grid halves">
      <Panel
        title="Surprisal heat map"
        note={`Under the active QCAT, ${qcat.name}. Click a cell for its ${about.noun}.`}
        tools={tools}
      >
        <Await
          of={loaded}
          empty={`No ${about.noun} that match have both attributes.`}
          isEmpty={({ cells }) => !cells.length}
        >
          {(shown) => (
            <>
              <Cells about={about} grid={shown} />
              <p class="note quiet">
                {coverage(about, shown)}{" "}
                {(showsAll || shown.axes.some(({ bins, whole }) => bins.length < whole)) && (
                  <button type="button" class="unprinted" onClick={() => setShowsAll(!showsAll)}>
                    {showsAll ? "Show fewer bins" : "Show all bins"}
                  </button>
                )}
              </p>
            </>
          )}
        </Await>
      </Panel>
      <CellRecords {...{ about, qcat, loaded }} />
    </div>
  );
}
