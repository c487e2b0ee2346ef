/** This module fetches one job, with the readings of its nodes over its run. */
import { get, type Query } from "../core/api";
import { useLoad } from "../core/fetching";
import { iso } from "../core/format";
import { streamUrl } from "../core/live";
import { period, type Range, range } from "../core/range";
import { param } from "../core/route";
import { slurmMoment } from "./slurm";

/** Return the period that the visitor has fixed. Without one, a job's charts show its whole run. */
export function chartedPeriod(): Range | undefined {
  return period.value.preset || period.value.implied ? undefined : range.value;
}

/**
 * Fetch the job with this id. The time cursor, the period and the chosen node only refine the reply, which names its
 * own run, times and nodes. So the job stays on screen while they change.
 */
export function useJobRun(what: string, id: string | null, query: Query = {}) {
  const [{ time, version }, span] = [slurmMoment(), chartedPeriod()];
  const ends = span && { start: iso(Math.floor(span.start)), end: iso(Math.ceil(span.end)) };
  const subject = { job_id: id, ...query };
  const address = streamUrl("jobs/{job_id}", { ...subject, time, ...ends, entity: param("node") });
  return useLoad(
    what,
    id && streamUrl("jobs/{job_id}", subject),
    (signal) => get(address, signal),
    `${address} ${version}`,
  );
}
