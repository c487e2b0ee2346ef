/** This module chooses what the map of flights draws, and counts what it leaves out. */
import { sum } from "d3-array";
import type { Airport } from "../../core/api.generated";
import { choice, param } from "../../core/route";
import { type About, type Group, size, topCount } from "../data";
import { shownMarks } from "../ranking";
import { busiestFirst, type Marks, mostTelling, nameOf, worstFew } from "../ranks";
import { nearUsa, type Point, suitsInsets } from "./projection";

export const LAYERS = { both: "Petals and threads", petals: "Petals", threads: "Threads", none: "Airports only" };
export const SHAPES = { insets: "With insets", true: "True positions" };
/** The colour of an airport is deepest at this mean delay, in minutes. */
export const WORST_DELAY = 60;
/** Threads from one airport fan out, and so more of them can be told apart. */
const MOST_THREADS = { fromOne: 250, fromMany: 70 };

export interface Scene {
  about: About;
  /** If the routes of only one origin are drawn, the hub is that origin. */
  hub: string | null;
  /** These words name the airports whose routes are drawn. */
  from: string;
  /** The airports and the routes are sorted busiest first, and include only those with known positions. */
  airports: Group[];
  routes: Group[];
  /** These are the routes that are drawn as threads. */
  threads: Group[];
  hasPetals: boolean;
  /** This many flights from the drawn airports go to a place that is not known. */
  unplaced: number;
  marks: Marks;
  insets: boolean;
}

export const position = ({ lon, lat }: Airport): Point => [lon, lat];

export function hubOf(about: About): string | null {
  return param("airport") ?? (about.values.origin.length === 1 ? about.values.origin[0] : null);
}

export function offersInsets(about: About): boolean {
  const hub = about.places[hubOf(about) ?? ""];
  return suitsInsets(Object.values(about.places).map(position)) && (!hub || nearUsa(position(hub)));
}

export const showsInsets = (about: About) => offersInsets(about) && choice("shape", Object.keys(SHAPES)) === "insets";

/** Return the airports whose routes are drawn, and the words for them. */
function originsToDraw(about: About, airports: Group[]): [Set<string>, string] {
  const hub = hubOf(about);
  if (hub) return [new Set([hub]), hub];
  const codes = new Set([...airports.slice(0, topCount()), ...worstFew(airports)].map((airport) => nameOf(airport)));
  if (codes.size === airports.length) return [codes, "all airports"];
  const further = codes.size > topCount() ? ` and ${codes.size - topCount()} of the most disrupted` : "";
  return [codes, `the ${topCount()} busiest airports${further}`];
}

/** Return the scene, given all airports and all routes of the shown days and the chosen carrier. */
export function sceneOf(about: About, allAirports: Group[], allRoutes: Group[], marks: Marks): Scene {
  const isPlaced = (group: Group) => group.key.every((code) => about.places[code ?? ""]);
  const [hub, airports] = [hubOf(about), busiestFirst(allAirports.filter(isPlaced))];
  const [codes, from] = originsToDraw(about, airports);
  const own = allRoutes.filter((route) => codes.has(nameOf(route)));
  const routes = busiestFirst(own.filter(isPlaced));
  const layers = choice("layers", Object.keys(LAYERS));
  const most = param("all_routes") ? routes.length : MOST_THREADS[hub ? "fromOne" : "fromMany"];
  return {
    ...{ about, hub, from, airports, routes },
    threads: layers === "threads" || (layers === "both" && hub) ? mostTelling(routes, most) : [],
    hasPetals: layers === "both" || layers === "petals",
    unplaced: sum(own, size) - sum(routes, size),
    marks: shownMarks(allAirports, marks),
    insets: showsInsets(about),
  };
}
