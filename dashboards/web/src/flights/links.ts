/**
 * This module corrects links into a records stream, which may name an airport by either code or a carrier as a node.
 */
import { computed, effect } from "@preact/signals";
import { get } from "../core/api";
import { stream, streamUrl } from "../core/live";
import { type Changes, param, replace } from "../core/route";
import { ownCode } from "./airports";
import type { About } from "./data";

/** Only the first watched category is scored as a fleet, so only its values have a node's page. */
function corrections(about: About, given: Record<"view" | "node" | "airport", string | null>) {
  const [places = [], carriers = []] = about.watch.map((column) => about.values[column]);
  const changes: Changes = {};
  for (const key of ["node", "airport"] as const) {
    const [name, code] = [given[key], ownCode(about.places, given[key] ?? "")];
    if (name && carriers.includes(name) && !places.includes(name)) {
      Object.assign(changes, { [key]: null, carrier: name });
      if (key === "node" && (given.view ?? "node") === "node")
        Object.assign(changes, { view: about.preset ? "map" : "time", airport: null, first: null, last: null });
    } else if (name && code !== name) changes[key] = code;
  }
  return changes;
}

export function followLinks(): void {
  const records = computed(() => stream.value?.kind === "records" && streamUrl("records/about"));
  effect(() => {
    const given = { view: param("view"), node: param("node"), airport: param("airport") };
    if (!records.value || !(given.node || given.airport)) return;
    let wanted = true;
    get(records.value).then(
      (about) => {
        const changes = corrections(about, given);
        if (wanted && Object.keys(changes).length) replace(changes);
      },
      () => undefined,
    );
    return () => {
      wanted = false;
    };
  });
}
