/** This module has the key of the map of flights, which also says what the map leaves out. */
import { count, number } from "../../core/format";
import { param, set } from "../../core/route";
import { heat } from "../../core/theme";
import { Key, Ramp } from "../../ui/controls";
import { causeKeys, NO_DESTINATIONS, noCauses, partColour, parts, partsName, size, total, Z_COLOURS } from "../data";
import { GroundedKey } from "../grounded";
import { markedWhen } from "../ranking";
import { Rings } from "./drawing";
import { nearUsa } from "./projection";
import { position, type Scene, WORST_DELAY } from "./scene";

const MOST_NAMED = 8;

function LeftOut({ scene: { about, routes, threads, unplaced, insets } }: { scene: Scene }) {
  const unseen = about.values.origin.filter(
    (code) => !about.places[code] || (insets && !nearUsa(position(about.places[code]))),
  );
  const others = unseen.length > MOST_NAMED ? ` and ${count(unseen.length - MOST_NAMED, "others")}` : "";
  return (
    <>
      {unseen.length > 0 && ` Not on this map: ${unseen.slice(0, MOST_NAMED).join(", ")}${others}.`}
      {unplaced > 0 &&
        about.has?.destinations !== false &&
        ` Left out for want of a position: ${count(unplaced, "flights")}.`}
      {threads.length > 0 && threads.length < routes.length && (
        <>
          {" "}
          Threads show {threads.length} of {count(routes.length, "routes")}: the most disrupted, the busiest and the
          oddest.{" "}
          <button type="button" onClick={() => set({ all_routes: 1 })}>
            Draw all routes
          </button>
        </>
      )}
      {param("all_routes") && threads.length > 0 && (
        <>
          {" "}
          <button type="button" onClick={() => set({ all_routes: null })}>
            Draw fewer routes
          </button>
        </>
      )}
    </>
  );
}

export function MapKey({ scene }: { scene: Scene }) {
  const { about, airports, routes } = scene;
  const means = parts(about, total(routes));
  const keys = about.causes.length ? causeKeys(about) : [[partColour(0), "departure delay"]];
  const signs = {
    [`size: departures, up to ${number(airports[0] && size(airports[0]))}`]: (
      <circle class="airport" r={6} fill="var(--line)" />
    ),
    "no departures known": <circle class="airport destination" r={3} fill="none" />,
    warning: <Rings severity="warning" radius={2} />,
    [`critical alert ${markedWhen()}`]: <Rings severity="critical" radius={2} />,
  };
  return (
    <>
      <div class="tools">
        {param("colour") === "anomaly" ? (
          <Key items={Z_COLOURS} />
        ) : (
          <Ramp
            colour={heat.value}
            low="Mean departure delay 0"
            high={`${WORST_DELAY} min${airports.some((one) => one.overdue) ? ", with the waits so far" : ""}`}
          />
        )}
        <ul class="key signs">
          {Object.entries(signs).map(([text, sign]) => (
            <li key={text}>
              <svg width={18} height={18} viewBox="-9 -9 18 18" aria-hidden="true">
                {sign}
              </svg>
              {text}
            </li>
          ))}
        </ul>
        {routes.length > 0 && (
          <Key items={keys.map(([colour, name], index) => [colour, `${name} ${number(means[index], "min")}`])} />
        )}
        <GroundedKey about={about} groups={airports} />
      </div>
      <p class="note">
        {about.has?.destinations === false
          ? `${NO_DESTINATIONS} So there are no petals or threads.`
          : `${about.causes.length ? "" : `${noCauses(about)} `}Petal length and thread width: ${partsName(about)}. Outlined threads have an anomaly z-score over 1. Click a petal to split it, Shift-click to merge it.`}
        <LeftOut scene={scene} />
      </p>
    </>
  );
}
