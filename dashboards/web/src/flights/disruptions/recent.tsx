/**
 * This module gives the present figures of a firing disruption. An alert's own text changes only with its events, and
 * so may be hours old.
 */
import { get } from "../../core/api";
import { useLoad } from "../../core/fetching";
import { count, iso, lapse, number } from "../../core/format";
import { firing, stream, streamUrl } from "../../core/live";
import { dataOf, type Loaded } from "../../core/loader";
import { newest } from "../../core/range";
import { href } from "../../core/route";
import type { Alert } from "../../core/types";
import { Dated } from "../../ui/dated";
import { badName, type Group, measureName, recordsVersion, size, total } from "../data";
import { mostDisruptedFirst, nameOf } from "../ranks";
import { columnOf } from "./incidentDays";

/** This is true of an alert whose present figures come from the stream's records, and not from a sensor. */
export const isDisruption = (alert: Alert) => alert.kind === "disruption" && alert.entities.length > 0;

async function loadRecent(entities: string[], signal: AbortSignal) {
  const [about, present] = await Promise.all([
    get(streamUrl("records/about", { overdue: true }), signal),
    stream.value?.preset ? get(streamUrl("present", { limit: 1 }), signal) : undefined,
  ]);
  // Half of the judged span has enough records for a small airport, and still follows a change.
  const [end, length] = [present?.now ?? iso(newest.value), (1000 * about.judged_seconds) / 2];
  const byAirport = new Map<string, Group[]>();
  for (const column of about.watch) {
    const own = entities.filter((entity) => columnOf(about, entity) === column);
    const query = { by: [...new Set([about.watch[0], column])], start: iso(Date.parse(end) - length), end };
    const groups = own.length ? await get(streamUrl("records/aggregate", { ...query, overdue: true }), signal) : [];
    for (const entity of own)
      byAirport.set(
        entity,
        groups.filter((group) => group.key.at(-1) === entity),
      );
  }
  return { about, end, length, feed: present?.feed, byAirport };
}

export type Recent = Loaded<Awaited<ReturnType<typeof loadRecent>> | undefined>;

/** Fetch the latest records of the airport or carrier that leads each of the alerts, for those that fire now. */
export function useRecent(alerts: Alert[]): Recent {
  const current = alerts.filter((alert) => isDisruption(alert) && firing.value.some(({ id }) => id === alert.id));
  const entities = current.map((alert) => alert.entities[0]);
  const subject = entities.length ? `recent ${stream.value?.name}` : null;
  const version = subject && `${recordsVersion()} ${entities}`;
  return useLoad("The present figures", subject, (signal) => loadRecent(entities, signal), version);
}

export function RecentFigures({ alert, recent }: { alert: Alert; recent: Recent }) {
  const [[entity], data] = [alert.entities, dataOf(recent)];
  const airports = isDisruption(alert) && data?.byAirport.get(entity);
  if (!data || !airports) return null;
  const [{ about, end, length, feed }, whole] = [data, total(airports)];
  const figures = [
    about.failed && `${number(whole.failed)} ${about.failed}`,
    whole.overdue
      ? `${number(whole.overdue)} overdue (by ${number(whole.overdue_minutes, "min")} on average)`
      : feed?.updates && !feed.stalled && "0 overdue",
    whole.measured && whole.bad !== undefined && `${number(whole.bad)} ${about.preset ? "left " : ""}${badName(about)}`,
    whole.measure != null && `mean ${measureName(about)} ${number(whole.measure, about.unit)}`,
  ].filter(Boolean);
  const [worst] = mostDisruptedFirst(airports);
  const board = columnOf(about, entity) === about.watch[0] ? entity : worst && nameOf(worst);
  const span = `${about.preset ? "due " : ""}in the last ${lapse(length)}`;
  return (
    <Dated label={feed?.stalled ? "When the feed stalled" : "Now"} time={end}>
      {size(whole)
        ? `of ${entity}'s ${count(size(whole), about.noun)} ${span}, ${figures.join(", ")}.`
        : `no ${about.noun} of ${entity} ${span} are known.`}{" "}
      {feed?.updates && board && <a href={href({ view: "now", airport: board })}>Departure board of {board}</a>}
    </Dated>
  );
}
