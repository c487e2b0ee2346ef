/** This view shows delay, causes and anomalies in matrices, such as origin by destination. */
import { groupSort, max, maxIndex, rollup } from "d3-array";
import type { ComponentChildren } from "preact";
import { natural, number } from "../core/format";
import { choice, param, set } from "../core/route";
import { heat } from "../core/theme";
import { Sized } from "../ui/canvas";
import { Empty, Key, Panel, pressable, Ramp, Select } from "../ui/controls";
import { Facts, tip } from "../ui/tooltip";
import {
  type About,
  causeKeys,
  details,
  filters,
  type Group,
  measureName,
  NO_DESTINATIONS,
  noCauses,
  partColour,
  partsName,
  topCount,
  total,
  useGroups,
  Z_COLOURS,
  zColour,
} from "./data";
import { ExportGroups } from "./export";

const SORTS = { measure: "Delay", count: "Traffic", failed: "Cancellations", z: "Anomaly", name: "Name" };
const AGE_YEARS = 5;

function ordered(groups: Group[], axis: number): (string | number)[] {
  const sort = choice("sort", Object.keys(SORTS));
  const rank = (own: Group[]) => {
    const { measure, count, failed = 0 } = total(own);
    return (
      { measure: measure ?? -1e9, count, failed: failed / count, z: max(own, (one) => one.z ?? -9) ?? 0 }[sort] ?? 0
    );
  };
  const ranks = rollup(
    groups.filter((one) => one.key[axis] !== null),
    rank,
    (one) => one.key[axis] as string | number,
  );
  return [...ranks.keys()].sort((a, b) =>
    typeof a === "number" ? a - Number(b) : (ranks.get(b) ?? 0) - (ranks.get(a) ?? 0) || natural(a, String(b)),
  );
}

interface Props {
  about: About;
  groups: Group[];
  /** A group whose colour is null is crossed out. */
  colour: (group: Group) => string | null;
  /** This text explains an empty matrix. */
  none?: string;
  children: ComponentChildren;
}

/** Draw one matrix, with the children as its legend. */
function Matrix({ about, groups, colour, none, children }: Props) {
  const [rows, columns] = [ordered(groups, 0), ordered(groups, 1)];
  if (!columns.length) return <Empty>{none ?? `No ${about.noun} match.`}</Empty>;
  const name = (key: unknown) => (typeof key === "number" ? `${key}–${key + AGE_YEARS - 1}` : String(key));
  const short = (key: unknown) => name(key).replace(/^(.{13})..+/, "$1…");
  const [left, top] = [rows, columns].map((keys) => 8 + 8 * (max(keys, (key) => short(key).length) ?? 0));
  const drawn = (width: number) => {
    const size = Math.max(Math.min((width - left) / Math.max(columns.length, Math.min(rows.length, 20)), 26), 11);
    const font = { fontSize: `${Math.min(size - 2, 11)}px` };
    return (
      <svg width={left + size * columns.length} height={top + size * rows.length} aria-label="A matrix">
        {rows.map((key, index) => (
          <text
            key={key}
            x={left - 4}
            y={top + size * (index + 0.5)}
            dy="0.32em"
            text-anchor="end"
            style={font}
            class={key === param("airport") ? "strong" : ""}
            {...pressable(`Choose ${key}`, () => set({ airport: key === param("airport") ? null : key }))}
          >
            {short(key)}
          </text>
        ))}
        {columns.map((key, index) => (
          <text
            key={key}
            transform={`translate(${left + size * (index + 0.5)},${top - 4}) rotate(-90)`}
            dy="0.32em"
            style={font}
          >
            {short(key)}
          </text>
        ))}
        {groups.map((group) => {
          const [row, column] = [rows.indexOf(group.key[0] ?? ""), columns.indexOf(group.key[1] ?? "")];
          const dimmed = param("airport") && group.key[0] !== param("airport");
          return (
            row >= 0 &&
            column >= 0 && (
              <g
                key={group.key.join()}
                transform={`translate(${left + size * column},${top + size * row})`}
                opacity={dimmed ? 0.35 : 1}
                {...tip(() => <Facts title={group.key.map(name).join(" · ")} rows={details(about, group)} />)}
              >
                <rect class="cell" width={size - 1} height={size - 1} fill={colour(group) ?? "var(--panel)"} />
                {!colour(group) && (
                  <path class="cross" d={`M2 2L${size - 3} ${size - 3}M2 ${size - 3}L${size - 3} 2`} />
                )}
              </g>
            )
          );
        })}
      </svg>
    );
  };
  return (
    <>
      <Sized class="overflowing">{drawn}</Sized>
      {children}
    </>
  );
}

export function Matrices({ about }: { about: About }) {
  const [origin, second] = about.watch;
  const query = { ...filters(about, { airport: false }), top: topCount() };
  // A feed of a few airports has few routes among them, so its busiest destinations go across.
  const square = (about.values[origin]?.length ?? 0) >= topCount();
  const pairs = useGroups(
    about.preset
      ? { ...query, by: ["origin", "dest"], top_in: square ? ["origin", "dest"] : null }
      : second
        ? { ...query, by: [origin, second] }
        : null,
  );
  const busiest = groupSort(
    pairs,
    (own) => -total(own).count,
    (one) => one.key[1],
  ).slice(0, topCount());
  const routes = about.preset ? pairs.filter((one) => busiest.includes(one.key[1])) : pairs;
  const carriers = useGroups(about.preset ? { ...query, by: ["origin", "carrier"] } : null);
  const ages = useGroups(about.preset ? { ...query, by: ["origin", `age:${AGE_YEARS}`] } : null);
  if (!second) return <Empty>Matrices need two watched categories.</Empty>;
  const worst = about.preset ? 60 : max(routes, (one) => one.measure ?? 0) || 1;
  const delay = (group: Group) =>
    group.measure == null ? null : heat.value(Math.min(Math.max(group.measure / worst, 0), 1));
  const cause = (group: Group) => (group.causes.some(Boolean) ? partColour(maxIndex(group.causes)) : "var(--line)");
  const ramp = (
    <div class="tools">
      <Ramp colour={heat.value} low="0" high={`${number(worst, about.unit)} or more`} />
      <p class="key">
        ✕ all {about.failed ? `${about.failed}, or ` : ""}without a {measureName(about)}
      </p>
    </div>
  );
  const none = about.has?.destinations === false ? NO_DESTINATIONS : undefined;
  const noAges = about.has?.aircraft
    ? "None of these flights' aircraft has a known age."
    : "Aircraft ages need tail numbers in the feed, and a table of aircraft in the config.";
  const exported = (name: string, groups = routes, across = about.preset ? "dest" : second) => (
    <ExportGroups name={name} about={about} keys={[origin, across]} groups={groups} />
  );
  const axes = about.preset ? "Origins down, destinations across." : `${origin} down, ${second} across.`;
  return (
    <>
      <div class="tools">
        <Select name="sort" label="Sort by" options={SORTS} />
        <p class="note">
          {axes} A blank cell has no {about.noun}.
        </p>
      </div>
      <div class={`grid ${topCount() > 30 ? "halves" : "thirds"}`}>
        <Panel title={`Mean ${measureName(about)}`} tools={exported("means")}>
          <Matrix about={about} groups={routes} colour={delay} none={none}>
            {ramp}
          </Matrix>
        </Panel>
        <Panel title="Main cause" tools={exported("causes")}>
          {about.causes.length ? (
            <Matrix about={about} groups={routes} colour={cause} none={none}>
              <Key items={[...causeKeys(about), ["var(--line)", "none recorded"]]} />
              <p class="note">By {partsName(about)}.</p>
            </Matrix>
          ) : (
            <Empty>{noCauses(about)}</Empty>
          )}
        </Panel>
        <Panel title="Anomaly" tools={exported("anomalies")} note="Mean surprisal under the active QCAT.">
          <Matrix about={about} groups={routes} colour={(group) => zColour(group.z)} none={none}>
            <Key items={Z_COLOURS} />
          </Matrix>
        </Panel>
        {about.preset && (
          <>
            <Panel title="Departure delay by carrier" tools={exported("carriers", carriers, "carrier")}>
              <Matrix about={about} groups={carriers} colour={delay} none="No flight that matches names its carrier.">
                {ramp}
              </Matrix>
            </Panel>
            <Panel title="Departure delay by aircraft age in years" tools={exported("ages", ages, "age")}>
              <Matrix about={about} groups={ages} colour={delay} none={noAges}>
                {ramp}
              </Matrix>
            </Panel>
          </>
        )}
      </div>
    </>
  );
}
