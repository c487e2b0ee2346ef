/** This module fetches incidents, and keeps them up to date. */

import { useMemo } from "preact/hooks";
import { type Address, get, type Query, url } from "../core/api";
import { useFetch } from "../core/fetching";
import { firing, tick } from "../core/live";
import type { Loaded } from "../core/loader";
import type { Incident, Reply } from "../core/types";
import { changes } from "../ui/useAction";

/**
 * Fetch again after each alert event and each action. The store may lag behind an event, so also fetch periodically.
 */
export function useIncidents<T>(what: string, address: Address<T>): Loaded<T> {
  return useFetch(
    what,
    address,
    useMemo(() => ({}), [firing.value, changes.value, tick.value]),
  );
}

export async function everyIncident(query: Query): Promise<Incident[]> {
  const all: Incident[] = [];
  let cursor: string | null = null;
  do {
    const page: Reply<"incidents"> = await get(url("incidents", { ...query, limit: 1000, cursor }));
    all.push(...page.incidents);
    cursor = page.next;
  } while (cursor);
  return all;
}
