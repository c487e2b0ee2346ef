/** This module draws one matrix of groups, whose keys are its rows and its columns. */
import { group as groupBy, max } from "d3-array";
import { natural } from "../../core/format";
import { choice, param, set } from "../../core/route";
import { Sized } from "../../ui/canvas";
import { pressable } from "../../ui/controls";
import { Facts, tip } from "../../ui/tooltip";
import { type About, details, type Group, size, total } from "../data";
import { GroundedCell, groundedShare, Hatching } from "../grounded";
import { badlyDisrupted } from "../ranks";

export type Heading = string | number;

export const SORTS = {
  trouble: "Disruption",
  measure: "Delay",
  count: "Traffic",
  failed: "Cancellations",
  z: "Anomaly",
  name: "Name",
};
export const AGE_YEARS = 5;
const LAST = -1e9;

/** Return a heading in words. Only the bins of an aircraft's age are numbers. */
export const headingName = (key: unknown) => (typeof key === "number" ? `${key}–${key + AGE_YEARS - 1}` : String(key));
const short = (key: Heading) => headingName(key).replace(/^(.{13})..+/, "$1…");

function rank(own: Group[], sort: string): number {
  const all = total(own);
  // A row from which nothing left has no delay, and is worse than any that has.
  const measure = all.measure ?? (groundedShare(all) > 0 ? -LAST : LAST);
  return (
    {
      trouble: badlyDisrupted(all) / size(all) || 0,
      measure,
      count: size(all),
      failed: groundedShare(all),
      z: max(own, (one) => one.z) ?? LAST,
    }[sort] ?? 0
  );
}

function ordered(headings: Heading[], groups: Group[], axis: number): Heading[] {
  const [sort, byHeading] = [choice("sort", Object.keys(SORTS)), groupBy(groups, ({ key }) => key[axis])];
  const ranks = new Map(headings.map((heading) => [heading, rank(byHeading.get(heading) ?? [], sort)]));
  return headings.toSorted((a, b) =>
    typeof a === "number" ? a - Number(b) : (ranks.get(b) ?? 0) - (ranks.get(a) ?? 0) || natural(a, String(b)),
  );
}

export interface Props {
  about: About;
  rows: Heading[];
  columns: Heading[];
  groups: Group[];
  /** A group whose colour is null has no fill. It is crossed out, unless its hatching says why. */
  colour: (group: Group) => string | null;
  /** This flag keeps the hatching to the edge of a cell, since failed records count in the cell's colour too. */
  hatchesEdge?: boolean;
}

export function Matrix({ about, groups, colour, hatchesEdge, ...headings }: Props) {
  const [rows, columns] = [ordered(headings.rows, groups, 0), ordered(headings.columns, groups, 1)];
  const [left, top] = [rows, columns].map((keys) => 8 + 8 * (max(keys, (key) => short(key).length) ?? 0));
  const chosen = param("airport");
  const drawn = (width: number) => {
    const side = Math.max(Math.min((width - left) / Math.max(columns.length, Math.min(rows.length, 20)), 26), 11);
    const [font, inner] = [{ fontSize: `${Math.min(side - 2, 11)}px` }, side - 1];
    const hatchWidth = hatchesEdge ? inner / 3 : inner;
    return (
      <svg width={left + side * columns.length} height={top + side * rows.length} aria-label="A matrix">
        <Hatching />
        {rows.map((key, index) => (
          <text
            key={key}
            x={left - 4}
            y={top + side * (index + 0.5)}
            dy="0.32em"
            text-anchor="end"
            style={font}
            class={key === chosen ? "strong" : ""}
            {...pressable(`Choose ${key}`, () => set({ airport: key === chosen ? null : key }))}
          >
            {short(key)}
          </text>
        ))}
        {columns.map((key, index) => (
          <text
            key={key}
            transform={`translate(${left + side * (index + 0.5)},${top - 4}) rotate(-90)`}
            dy="0.32em"
            style={font}
          >
            {short(key)}
          </text>
        ))}
        {groups.map((group) => {
          const [row, column] = [rows.indexOf(group.key[0] ?? ""), columns.indexOf(group.key[1] ?? "")];
          const [name, fill] = [group.key.map(headingName).join(" · "), colour(group)];
          return (
            <g
              key={name}
              data-cell={name}
              transform={`translate(${left + side * column},${top + side * row})`}
              opacity={chosen && group.key[0] !== chosen ? 0.35 : 1}
              {...tip(() => <Facts title={name} rows={details(about, group)} />)}
            >
              <rect class="cell" width={inner} height={inner} fill={fill ?? "var(--panel)"} />
              <GroundedCell group={group} x={inner - hatchWidth} width={hatchWidth} height={inner} />
              {!fill && !groundedShare(group) && (
                <path class="cross" d={`M2 2L${side - 3} ${side - 3}M2 ${side - 3}L${side - 3} 2`} />
              )}
            </g>
          );
        })}
      </svg>
    );
  };
  return <Sized class="overflowing">{drawn}</Sized>;
}
