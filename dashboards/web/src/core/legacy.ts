/** This module keeps the views that do not yet use fetching.ts working. */
import { type Address, get } from "./api";
import { useLoad } from "./fetching";
import { dataOf } from "./loader";

export interface Loaded<T> {
  data?: T;
  error?: string;
}

export function useLoaded<A extends string, T>(
  address: A | null,
  version: unknown,
  load: (address: A) => Promise<T>,
): Loaded<T> {
  const loaded = useLoad("Some data", address, () => load(address as A), version);
  return { data: dataOf(loaded), error: "failure" in loaded ? loaded.failure.reason : undefined };
}

export function useApi<T>(address: Address<T> | null, version?: unknown): Loaded<T> {
  return useLoaded(address, version, (asked) => get<T>(asked));
}
