/** This module draws each airport on the map as a flower, whose petals sum up its flights by direction. */
import { cumsum, group as groupBy, max, sum } from "d3-array";
import { arc, pie } from "d3-shape";
import { number } from "../../core/format";
import { param, set } from "../../core/route";
import { pressable } from "../../ui/controls";
import { Facts, hideTip, showTip, tip } from "../../ui/tooltip";
import { type About, completed, details, type Group, partColour, parts, total } from "../data";
import { groundedShare, groundedShares } from "../grounded";
import { bearing, evenStarts, mergeWithNext, petalOf, span, split } from "./petals";
import type { Point } from "./projection";

export const sector = (innerRadius: number, outerRadius: number, startAngle: number, endAngle: number) =>
  arc()({ innerRadius, outerRadius, startAngle, endAngle }) ?? "";
const radians = (degrees: number) => (degrees * Math.PI) / 180;

/** A petal is at most this many times the flower's reach, which is its length if none of its flights left. */
const LONGEST = 1.2;
/** The hatched part of a petal takes at least this share of its width, so that it can be seen. */
const NARROWEST_HATCH = 0.35;
const MOST_IN_TOOLTIP = 8;

function destinations(routes: Group[]): string {
  const more = routes.length > MOST_IN_TOOLTIP ? ` and ${routes.length - MOST_IN_TOOLTIP} more` : "";
  return (
    routes
      .slice(0, MOST_IN_TOOLTIP)
      .map((route) => route.key[1])
      .join(" ") + more
  );
}

function petalStarts(): number[] {
  const given = (param("petals") ?? "")
    .split("_")
    .map(Number.parseFloat)
    .filter((start) => start >= 0 && start < 360);
  return given.length > 1 ? [...new Set(given)].sort((a, b) => a - b) : evenStarts(12);
}

export interface Hovered {
  length: number;
  lit: Set<string>;
  key: string;
}

/** Draw each airport's petals around a pie of its causes of delay. */
export function Flowers(props: {
  about: About;
  routes: Group[];
  locate: (code: string) => Point | undefined;
  north: (code: string) => number;
  reach: number;
  hovered?: Hovered;
  onHover: (hovered?: Hovered) => void;
}) {
  const { about, routes, locate, north, reach, hovered, onHover } = props;
  const starts = petalStarts();
  const minutes = (group: Group) => sum(parts(about, group));
  const flowers = [...groupBy(routes, (route) => String(route.key[0]))].map(([origin, own]) => {
    const sectors = groupBy(own, (route) =>
      petalOf(starts, bearing(about.places[origin], about.places[route.key[1] ?? ""])),
    );
    return {
      origin,
      whole: total(own),
      petals: [...sectors].map(([index, members]) => ({ index, members, sums: total(members) })),
    };
  });
  // A petal of a few flights can have a wild mean, so it is cut off rather than allowed to set the scale.
  const lengths = flowers.flatMap((flower) => flower.petals.map((petal) => petal.sums));
  const longest =
    max(
      lengths.filter((one) => completed(one) >= 5),
      minutes,
    ) ||
    max(lengths, minutes) ||
    1;
  const core = reach / 5;
  const radius = (length: number) => core + 1 + reach * Math.min(length / longest, LONGEST);
  return flowers.map(({ origin, whole, petals }) => {
    const at = locate(origin);
    if (!at) return null;
    return (
      <g key={origin} transform={`translate(${at}) rotate(${north(origin)})`}>
        {hovered && <circle class="guide" r={radius(hovered.length)} />}
        {petals.map(({ index, members, sums }) => {
          const [[from, to], key] = [span(starts, index), `${origin} ${index}`];
          const ends = cumsum(parts(about, sums));
          // The flights that left and those that did not share the petal's width, so that neither hides the other.
          const [grounded, angle] = [
            groundedShare(sums),
            (share: number) => radians(from + 1.5 + share * (to - from - 3)),
          ];
          const hatchAngle = angle(1 - Math.max(grounded, NARROWEST_HATCH));
          const hatchRadius = (share: number) => radius(share * LONGEST * longest);
          const label = `${origin}, bearing ${number(from)}° to ${number(to % 360)}°`;
          const change = (event: MouseEvent | KeyboardEvent) =>
            set({ petals: (event.shiftKey ? mergeWithNext : split)(starts, index).join("_") });
          const enter = (event: MouseEvent) => {
            showTip(event, <Facts title={label} rows={[["to", destinations(members)], ...details(about, sums)]} />);
            if (hovered?.key !== key)
              onHover({ key, length: minutes(sums), lit: new Set(members.map((route) => String(route.key[1]))) });
          };
          const leave = (event: PointerEvent) => {
            hideTip(event);
            onHover();
          };
          return (
            <g
              key={key}
              class="petal"
              {...pressable(label, change)}
              tabindex={flowers.length === 1 ? 0 : -1}
              onPointerMove={enter}
              onPointerLeave={leave}
            >
              {hovered?.key === key && <path class="guide" d={sector(core, 600, radians(from), radians(to))} />}
              {[...ends].map((end, cause) => (
                <path
                  key={partColour(cause)}
                  fill={partColour(cause)}
                  d={sector(radius(cause ? ends[cause - 1] : 0), radius(end), angle(0), angle(1 - grounded))}
                />
              ))}
              {groundedShares(sums).map(({ field, fill, start, share }) => (
                <path
                  key={field}
                  data-grounded={field}
                  fill={fill}
                  d={sector(hatchRadius(start), hatchRadius(start + share), hatchAngle, angle(1))}
                />
              ))}
            </g>
          );
        })}
        {sum(whole.causes) > 0 && (
          <g
            {...tip(() => <Facts title={about.places[origin].name} rows={details(about, whole)} />)}
            {...pressable(`Choose ${origin}`, () => set({ airport: origin === param("airport") ? null : origin }))}
          >
            <circle r={core + 1} fill="var(--panel)" />
            {pie()
              .sort(null)(whole.causes)
              .map((slice) => (
                <path
                  key={slice.index}
                  fill={partColour(slice.index)}
                  d={sector(0, core, slice.startAngle, slice.endAngle)}
                />
              ))}
          </g>
        )}
      </g>
    );
  });
}
