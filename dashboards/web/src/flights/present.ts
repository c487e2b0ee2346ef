/** This module polls the routes that describe the present of a stream of flights. */
import { useEffect, useState } from "preact/hooks";
import type { Query } from "../core/api";
import { useFetch } from "../core/fetching";
import { streamUrl } from "../core/live";
import type { Loaded } from "../core/loader";
import type { StreamReply } from "../core/types";

const POLL_MS = 3000;

/**
 * Fetch a route every few seconds, since flights fall overdue and a feed ages even while no step arrives. A null query
 * asks for nothing.
 */
export function usePolled<Path extends string>(
  what: string,
  path: Path,
  query: Query | null,
): Loaded<StreamReply<Path> | undefined> {
  const [round, setRound] = useState(0);
  useEffect(() => {
    const timer = query ? setInterval(() => setRound((before) => before + 1), POLL_MS) : undefined;
    return () => clearInterval(timer);
  }, [query === null]);
  return useFetch(what, query && streamUrl(path, query), round);
}
