/**
 * This module corrects links into a records stream, which may name an airport by either code, a carrier as a node, or
 * only an incident.
 */
import { computed, effect, untracked } from "@preact/signals";
import { get, url } from "../../core/api";
import { stream, streamUrl } from "../../core/live";
import { dataOf, Loader } from "../../core/loader";
import { type Changes, href, param, replace, view } from "../../core/route";
import type { Alert } from "../../core/types";
import { ownCode } from "../airports";
import { columnOf, daysOf, disruptionAt, toRecords } from "./incidentDays";

interface Link {
  node: string | null;
  airport: string | null;
  /** The link leads to the records of the incident with this id. */
  incident: string | null;
  /** This is true if the link leads to the node's page. */
  opensNode: boolean;
}

/**
 * Only the first watched category is scored as a fleet, so only its values have a node's page. A link to a carrier's
 * page leads to the carrier's records, on the days of the incident that it was in at the link's time.
 */
async function corrections(link: Link, time: string | null, signal: AbortSignal): Promise<Changes> {
  const about = await get(streamUrl("records/about", { overdue: true }), signal);
  if (link.incident) {
    const incident = await get(url("incidents/{incident_id}", { incident_id: link.incident }), signal);
    const [entity] = incident.peak.entities;
    const days = await daysOf(about, incident, entity, signal);
    return { ...toRecords(about, entity, days, incident.ended && incident.peak.time), records_of: null };
  }
  const changes: Changes = {};
  for (const key of ["node", "airport"] as const) {
    const name = link[key];
    if (!name) continue;
    if (about.watch.length < 2 || columnOf(about, name) !== about.watch[1]) {
      if (ownCode(about.places, name) !== name) changes[key] = ownCode(about.places, name);
    } else if (key === "node" && link.opensNode) {
      const incident = await disruptionAt(name, time, signal);
      if (incident) return toRecords(about, name, await daysOf(about, incident, name, signal), time);
      return { view: about.preset ? "map" : "time", node: null, carrier: name };
    } else Object.assign(changes, { [key]: null, carrier: name });
  }
  return changes;
}

export function followLinks(): void {
  const records = computed(() => stream.value?.kind === "records" && stream.value.name);
  effect(() => {
    const link = {
      node: param("node"),
      airport: param("airport"),
      incident: param("records_of"),
      opensNode: view.value === "node",
    };
    if (!records.value || !(link.node || link.airport || link.incident)) return;
    const [loader, time] = [new Loader<Changes>("The target of this link"), untracked(() => param("time"))];
    loader.refresh((signal) => corrections(link, time, signal));
    const unsubscribe = loader.loaded.subscribe((loaded) => {
      const changes = dataOf(loaded) ?? {};
      if (Object.keys(changes).length) replace(changes);
    });
    return () => {
      unsubscribe();
      loader.stop();
    };
  });
}

/** Link to the records of a disruption, on the days that it hit. */
export function RecordsLink({ alert }: { alert: Alert }) {
  const isFlights = stream.value?.preset;
  const link = href({ view: isFlights ? "map" : "time", records_of: alert.id });
  return <a href={link}>{isFlights ? "Its flights" : "Its records"}</a>;
}
