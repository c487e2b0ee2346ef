/** This module polls the routes that describe the present of a stream of flights. */
import { useEffect, useState } from "preact/hooks";
import type { Query } from "../core/api";
import { type Loaded, useApi } from "../core/legacy";
import { streamUrl } from "../core/live";
import type { StreamReply } from "../core/types";

/** Fetch a route every three seconds, since flights fall overdue and a feed ages even while no step arrives. */
export function usePolled<Path extends string>(path: Path, query: Query): Loaded<StreamReply<Path>> {
  const [round, setRound] = useState(0);
  useEffect(() => {
    const timer = setInterval(() => setRound((before) => before + 1), 3000);
    return () => clearInterval(timer);
  }, []);
  return useApi(streamUrl(path, query), round);
}
