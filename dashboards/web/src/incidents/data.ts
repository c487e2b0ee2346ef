/** This module fetches incidents, and keeps them up to date. */
import { useMemo } from "preact/hooks";
import { type Address, call, type Loaded, type Query, url, useApi } from "../core/api";
import { firing, tick } from "../core/live";
import type { Incident, Reply } from "../core/types";
import { changes } from "../ui/useAction";

/**
 * Fetch again after each alert event and each action. The store may lag behind an event, so also fetch periodically.
 */
export function useIncidents<T>(address: Address<T>): Loaded<T> {
  return useApi(
    address,
    useMemo(() => ({}), [firing.value, changes.value, tick.value]),
  );
}

export async function everyIncident(query: Query): Promise<Incident[]> {
  const all: Incident[] = [];
  let cursor: string | null = null;
  do {
    const page: Reply<"incidents"> = await call(url("incidents", { ...query, limit: 1000, cursor }));
    all.push(...page.incidents);
    cursor = page.next;
  } while (cursor);
  return all;
}
