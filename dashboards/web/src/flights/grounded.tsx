/**
 * This module draws the records that have no measure: those that failed, such as cancelled flights, and flights that
 * are overdue. Every view hatches them in the same way, so that they are never taken for a delay, or for no delay.
 */
import { Key } from "../ui/controls";
import { type About, type Group, grounded, size } from "./data";

/** `colour` is for lines and text. `fill` is for shapes, and needs `Hatching` in the same drawing. */
export const GROUNDED = [
  { field: "failed", colour: "var(--critical)", fill: "url(#hatch-failed)", degrees: 45 },
  { field: "overdue", colour: "var(--above)", fill: "url(#hatch-overdue)", degrees: -45 },
] as const;
type Kind = (typeof GROUNDED)[number];

const [STRIPE_PX, PERIOD_PX] = [2.5, 4];

export const groundedName = (about: About, { field }: Kind) => (field === "failed" && about.failed) || field;

/** Return the kinds that a group has, each with its share of the group and the share that comes before it. */
export function groundedShares(group: Group): (Kind & { start: number; share: number })[] {
  const [failed, overdue] = GROUNDED.map(({ field }) => (group[field] ?? 0) / (size(group) || 1));
  return [
    { ...GROUNDED[0], start: 0, share: failed },
    { ...GROUNDED[1], start: failed, share: overdue },
  ].filter(({ share }) => share > 0);
}

/** Return the share of a group that failed or is overdue. */
export const groundedShare = (group: Group) => grounded(group) / (size(group) || 1);

/** Define the fills. Each drawing needs its own copy, since it may be exported alone. */
export function Hatching() {
  return (
    <defs>
      {GROUNDED.map(({ field, colour, degrees }) => (
        <pattern
          key={field}
          id={`hatch-${field}`}
          width={PERIOD_PX}
          height={PERIOD_PX}
          patternUnits="userSpaceOnUse"
          patternTransform={`rotate(${degrees})`}
        >
          <rect width={PERIOD_PX} height={PERIOD_PX} fill="var(--panel)" />
          <rect width={STRIPE_PX} height={PERIOD_PX} fill={colour} />
        </pattern>
      ))}
    </defs>
  );
}

/** Hatch a cell from its foot upwards, as far as the group's share of failed and overdue records. */
export function GroundedCell(props: { group: Group; x?: number; y?: number; width: number; height: number }) {
  const { group, x = 0, y = 0, width, height } = props;
  return groundedShares(group).map(({ field, fill, start, share }) => (
    <rect
      key={field}
      data-grounded={field}
      pointer-events="none"
      {...{ x, width, fill }}
      y={y + height * (1 - start - share)}
      height={height * share}
    />
  ));
}

/** Return the items of a `Key` for the kinds that occur among the groups. */
export function groundedKeys(about: About, groups: Group[]): [string, string][] {
  return GROUNDED.filter(({ field }) => groups.some((group) => group[field])).map((kind) => [
    `repeating-linear-gradient(${90 + kind.degrees}deg, ${kind.colour} 0 ${STRIPE_PX}px, var(--panel) 0 ${PERIOD_PX}px), ${kind.colour}`,
    `share ${groundedName(about, kind)}`,
  ]);
}

export function GroundedKey({ about, groups }: { about: About; groups: Group[] }) {
  const items = groundedKeys(about, groups);
  return items.length ? <Key items={items} /> : null;
}
