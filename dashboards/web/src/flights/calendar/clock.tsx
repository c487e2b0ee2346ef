/** This panel draws the hours of the day as a clock. Radii follow the square root, so that area shows the value. */
import { cumsum, max, range, sum } from "d3-array";
import { arc } from "d3-shape";
import { number } from "../../core/format";
import { dataOf } from "../../core/loader";
import { Await } from "../../ui/await";
import { Sized } from "../../ui/canvas";
import { Key, Panel } from "../../ui/controls";
import { Facts, tip } from "../../ui/tooltip";
import {
  type About,
  causeKeys,
  details,
  filters,
  type Group,
  hourName,
  noCauses,
  partColour,
  parts,
  partsName,
  size,
  useGroups,
} from "../data";
import { ExportGroups } from "../export";
import { GroundedKey, groundedShare, groundedShares, Hatching } from "../grounded";

/** An hour with less than this share of the busiest hour's records sets no scale, or one late flight would dwarf the day. */
const THIN_SHARE = 0.02;
/** The band that shows failed and overdue records is this wide, and the labels around it need this margin. */
const [BAND, MARGIN] = [26, 24];

function Face({ about, hours }: { about: About; hours: Group[] }) {
  const isThin = (group: Group) => size(group) < THIN_SHARE * (max(hours, size) ?? 0);
  const largestOf = (some: Group[]) => max(some, (group) => sum(parts(about, group)));
  const largest = largestOf(hours.filter((group) => !isThin(group))) || largestOf(hours) || 0;
  const band = hours.some(groundedShare) ? BAND : 0;
  const drawn = (width: number) => {
    const height = Math.min(width, 330);
    const [rim, ring] = [height / 2 - MARGIN, height / 2 - MARGIN - band];
    const radius = (value: number) => ring * Math.sqrt(Math.min(Math.max(value / (largest || 1), 0), 1));
    return (
      <svg
        {...{ width, height }}
        viewBox={`${-width / 2} ${-height / 2} ${width} ${height}`}
        role="img"
        aria-label="A 24-hour clock"
      >
        <Hatching />
        <circle class="grid" r={ring} />
        <circle class="grid" r={rim} />
        {range(0, 24, 3).map((hour) => (
          <text
            key={hour}
            x={(height / 2 - 11) * Math.sin((hour * Math.PI) / 12)}
            y={(11 - height / 2) * Math.cos((hour * Math.PI) / 12)}
            dy="0.32em"
            text-anchor="middle"
          >
            {hour}
          </text>
        ))}
        {hours.map((group) => {
          const [hour, ends] = [Number(group.key[0]), [...cumsum(parts(about, group))]];
          const angles = { startAngle: (hour * Math.PI) / 12 + 0.01, endAngle: ((hour + 1) * Math.PI) / 12 - 0.01 };
          const sector = (innerRadius: number, outerRadius: number) =>
            arc()({ ...angles, innerRadius, outerRadius }) ?? "";
          // An hour in which nothing left has no delay to draw, and its hatching takes the whole sector.
          const foot = groundedShare(group) === 1 ? 0 : ring;
          const hatchRadius = (share: number) => foot + (rim - foot) * share;
          return (
            <g
              key={hour}
              data-hour={hour}
              opacity={isThin(group) ? 0.35 : 1}
              {...tip(() => <Facts title={hourName(hour)} rows={details(about, group)} />)}
            >
              <path fill="transparent" d={sector(0, rim)} />
              {ends.map((end, cause) => (
                <path key={cause} fill={partColour(cause)} d={sector(radius(ends[cause - 1] ?? 0), radius(end))} />
              ))}
              {groundedShares(group).map(({ field, fill, start, share }) => (
                <path
                  key={field}
                  data-grounded={field}
                  fill={fill}
                  d={sector(hatchRadius(start), hatchRadius(start + share))}
                />
              ))}
            </g>
          );
        })}
      </svg>
    );
  };
  return (
    <>
      <Sized>{drawn}</Sized>
      <div class="tools">
        <Key items={causeKeys(about)} />
        <GroundedKey about={about} groups={hours} />
      </div>
      <p class="note">
        Area shows {partsName(about)}.{" "}
        {largest > 0 && `The ${band ? "inner " : ""}ring is ${number(largest, about.unit)}. `}
        {band > 0 && `Hatching up to the outer ring is all ${about.noun}. `}
        {hours.some(isThin) && `Faint hours have few ${about.noun}, and are cut off at the ring. `}
        {!about.causes.length && noCauses(about)}
      </p>
    </>
  );
}

export function Clock({ about }: { about: About }) {
  const loaded = useGroups("The clock", { ...filters(about), by: "hour" });
  const groups = dataOf(loaded);
  const tools = groups && groups.length > 0 && (
    <ExportGroups name="clock" about={about} keys={["hour"]} groups={groups} among="the hours" />
  );
  return (
    <Panel title="Clock" note="By local hour." tools={tools}>
      <Await of={loaded} empty={`No ${about.noun} match.`}>
        {(hours) => <Face about={about} hours={hours} />}
      </Await>
    </Panel>
  );
}
