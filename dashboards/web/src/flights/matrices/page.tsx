/** This view shows delay, causes and anomalies in matrices, such as origin by destination. */
import { groupSort, max, maxIndex, sum } from "d3-array";
import type { ComponentChildren } from "preact";
import { count, number, words } from "../../core/format";
import { dataOf, type Loaded, mapped, together } from "../../core/loader";
import { useRemembered } from "../../core/place";
import { param } from "../../core/route";
import { heat } from "../../core/theme";
import { Await } from "../../ui/await";
import { Empty, Key, Panel, Ramp, Select } from "../../ui/controls";
import {
  type About,
  causeKeys,
  filters,
  type Group,
  measureName,
  NO_DESTINATIONS,
  noCauses,
  partColour,
  parts,
  partsName,
  size,
  topCount,
  useGroups,
  Z_COLOURS,
  zColour,
} from "../data";
import { ALL_ROUTES, ExportGroups } from "../export";
import { GroundedKey, groundedShare } from "../grounded";
import { useMarks } from "../marks";
import { notable, shownMarks, useAirports } from "../ranking";
import { AGE_YEARS, type Heading, headingName, Matrix, type Props as MatrixProps, SORTS } from "./matrix";

/** A `Part` is what one matrix shows of the groups that were fetched for it. */
interface Part extends Pick<MatrixProps, "rows" | "columns" | "groups"> {
  /** These words name the rows' and the columns' attributes. */
  keys: string[];
  /** These words say what a group's z-score compares it with. */
  among: string;
  /** This sentence says how much is shown. */
  extent: string;
}

/** The API takes 64 terms, and the filters need up to two. */
const MOST_NAMED_ROWS = 62;

/** Return the values at one place of the groups' keys, the busiest first. */
function headings(groups: Group[], axis: number): Heading[] {
  return groupSort(
    groups.filter((group) => group.key[axis] !== null),
    (own) => -sum(own, size),
    (group) => group.key[axis] as Heading,
  );
}

/** Return the busiest destinations of the rows, and those of the chosen airport, which may be quite others. */
function keptDestinations(routes: Group[]): Heading[] {
  const own = routes.filter(({ key }) => key[0] === param("airport"));
  return [...new Set([routes, own].flatMap((some) => headings(some, 1).slice(0, topCount())))];
}

/** Fetch the groups of each matrix, and cut them to the rows and columns that are shown. */
function useParts(about: About, showsAll: boolean) {
  const [[place, second], marks] = [about.watch, useMarks(about)];
  const query = { ...filters(about, { airport: false }), top: null };
  const places = useAirports(about);
  const shownRows = (all: Group[]) => {
    const kept = notable(all, shownMarks(all, marks));
    return headings(all, 0).filter((name) => showsAll || kept.has(String(name)));
  };
  const usePart = (across: string | null, among: string): Loaded<Part> => {
    // Flights are fetched whole, so that a route has the z-score that it has on the map. Other streams may have too
    // many pairs for that.
    const named = about.preset
      ? []
      : shownRows(dataOf(places) ?? [])
          .map((row) => `${place}:${row}`)
          .sort();
    const where = [...query.where, ...(named.length <= MOST_NAMED_ROWS ? named : [])];
    const isKnown = across && (about.preset || dataOf(places));
    const loaded = useGroups("The matrices", isKnown ? { ...query, where, by: [place, across] } : null);
    return mapped(together(places, loaded), ([all, pairs]) => {
      const [rows, attribute] = [shownRows(all), across?.split(":")[0] ?? ""];
      const inRows = pairs.filter(({ key }) => rows.includes(key[0] ?? ""));
      const every = headings(inRows, 1);
      const columns = attribute === "dest" && about.preset && !showsAll ? keptDestinations(inRows) : every;
      const groups = inRows.filter(({ key }) => columns.includes(key[1] ?? ""));
      const cut =
        columns.length < every.length
          ? ` They go to ${columns.length} of these origins' ${every.length} destinations.`
          : "";
      const extent = `The cells hold ${number(sum(groups, size))} of ${count(sum(all, size), about.noun)}.${cut}`;
      return { rows, columns, groups, extent, among, keys: [place, attribute] };
    });
  };
  return {
    rows: mapped(places, (all) => ({ shown: shownRows(all).length, whole: headings(all, 0).length })),
    routes: usePart(about.preset ? "dest" : second, about.preset ? ALL_ROUTES : `the pairs of ${place} and ${second}`),
    carriers: usePart(about.preset && "carrier", "all pairs of origin and carrier"),
    ages: usePart(about.preset && `age:${AGE_YEARS}`, "all pairs of origin and age"),
  };
}

interface PanelProps extends Pick<MatrixProps, "about" | "colour" | "hatchesEdge"> {
  title: string;
  note?: string;
  /** The exported files have this name. */
  name: string;
  of: Loaded<Part>;
  /** This text explains a matrix that has rows and no columns. */
  none?: string;
  /** The children are the legend. */
  children: ComponentChildren;
}

function MatrixPanel({ title, note, name, of: loaded, none, children, ...drawing }: PanelProps) {
  const [{ about }, part] = [drawing, dataOf(loaded)];
  const tools = part && part.groups.length > 0 && (
    <ExportGroups
      {...{ name, about }}
      keys={part.keys}
      groups={part.groups.map((group) => ({ ...group, key: group.key.map(headingName) }))}
      among={part.among}
      scope={{ [about.watch[0]]: null, busiest: null }}
    />
  );
  const empty = (part?.rows.length && none) || `No ${about.noun} match.`;
  return (
    <Panel title={title} tools={tools}>
      <Await of={loaded} empty={empty} isEmpty={({ groups }) => !groups.length}>
        {({ rows, columns, groups, extent }) => (
          <>
            <Matrix {...drawing} {...{ rows, columns, groups }} />
            <div class="tools">
              {children}
              <GroundedKey about={about} groups={groups} />
              {groups.some((group) => !drawing.colour(group) && !groundedShare(group)) && (
                <p class="key">✕ no {measureName(about)} is known</p>
              )}
            </div>
            <p class="note">
              {note} {extent}
            </p>
          </>
        )}
      </Await>
    </Panel>
  );
}

function rowsNote(about: About, { shown, whole }: { shown: number; whole: number }): string {
  if (shown === whole) return "";
  const whose = param("carrier") ? ` of ${param("carrier")}` : "";
  const names = about.preset ? "origins" : `values of ${words(about.watch[0])}`;
  return `${shown} of ${whole} ${names}: the ${topCount()} busiest${whose}, the most disrupted, the alerting and the chosen.`;
}

function AllMatrices({ about }: { about: About }) {
  const [showsAll, setShowsAll] = useRemembered("all rows and columns", false);
  const { rows, routes, carriers, ages } = useParts(about, showsAll);
  const worst = about.preset ? 60 : max(dataOf(routes)?.groups ?? [], (one) => one.measure) || 1;
  const delay = ({ measure }: Group) =>
    measure == null ? null : heat.value(Math.min(Math.max(measure / worst, 0), 1));
  const cause = (group: Group) => {
    const means = parts(about, group);
    if (!means.length) return null;
    return means.some(Boolean) ? partColour(maxIndex(means)) : "var(--line)";
  };
  const ramp = <Ramp colour={heat.value} low="0" high={`${number(worst, about.unit)} or more`} />;
  const ofRoutes = { about, of: routes, none: about.has?.destinations === false ? NO_DESTINATIONS : undefined };
  const noAges = about.has?.aircraft
    ? "None of these flights' aircraft has a known age."
    : "Aircraft ages need tail numbers in the feed, and a table of aircraft in the config.";
  const [down, across] = about.preset ? ["Origins", "destinations"] : about.watch;
  const counted = dataOf(rows);
  return (
    <>
      <div class="tools">
        <Select name="sort" label="Sort by" options={SORTS} />
        <p class="note">
          {down} down, {across} across. A blank cell has no {about.noun}. {counted && rowsNote(about, counted)}
        </p>
        <button type="button" aria-pressed={showsAll} onClick={() => setShowsAll(!showsAll)}>
          All rows and columns
        </button>
      </div>
      <div class={`grid ${showsAll || topCount() > 30 ? "halves" : "thirds"}`}>
        <MatrixPanel title={`Mean ${measureName(about)}`} name="means" colour={delay} {...ofRoutes}>
          {ramp}
        </MatrixPanel>
        {about.causes.length ? (
          <MatrixPanel title="Main cause" note={`By ${partsName(about)}.`} name="causes" colour={cause} {...ofRoutes}>
            <Key items={[...causeKeys(about), ["var(--line)", "none recorded"]]} />
          </MatrixPanel>
        ) : (
          <Panel title="Main cause">
            <Empty>{noCauses(about)}</Empty>
          </Panel>
        )}
        <MatrixPanel
          title="Anomaly"
          note={`Mean surprisal under the active QCAT${about.preset ? `, among ${ALL_ROUTES}` : ""}.`}
          name="anomalies"
          colour={(group) => zColour(group.z)}
          hatchesEdge
          {...ofRoutes}
        >
          <Key items={Z_COLOURS} />
        </MatrixPanel>
        {about.preset && (
          <>
            <MatrixPanel
              title="Departure delay by carrier"
              name="carriers"
              none="No flight that matches names its carrier."
              {...{ about, of: carriers, colour: delay }}
            >
              {ramp}
            </MatrixPanel>
            <MatrixPanel
              title="Departure delay by aircraft age in years"
              name="ages"
              none={noAges}
              {...{ about, of: ages, colour: delay }}
            >
              {ramp}
            </MatrixPanel>
          </>
        )}
      </div>
    </>
  );
}

export function Matrices({ about }: { about: About }) {
  return about.watch.length > 1 ? <AllMatrices about={about} /> : <Empty>Matrices need two watched categories.</Empty>;
}
