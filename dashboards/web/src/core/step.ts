/** This module holds the step that views show, with its alerts: the latest step, or the stored one at the time cursor. */
import { computed, effect, signal } from "@preact/signals";
import { get, getBytes, Refusal, url } from "./api";
import { iso } from "./format";
import { decodeFrame } from "./frame";
import { nodesOf } from "./incident";
import { firing, latest, name, RANK, streamUrl, worstFirst } from "./live";
import { dataOf, followed, type Loaded } from "./loader";
import { cursor, period } from "./range";
import { param } from "./route";
import type { Alert, Frame } from "./types";

/** `frame` is missing if no step is stored in the period. `alerts` is missing for the present, which has `firing`. */
interface Step {
  frame?: Frame;
  alerts?: Alert[];
}

/** A drag of the slider rests this long at a step before the step is fetched. */
const SETTLE_MS = 30;
/** The step before stays on screen, under its own time, for at most this long while the next one loads. */
const HOLD_MS = 1500;

async function frameAt(time: number, signal: AbortSignal): Promise<Frame | undefined> {
  try {
    return decodeFrame(await getBytes(streamUrl("frame", { time: iso(time), format: "binary" }), signal));
  } catch (error) {
    if (error instanceof Refusal && error.status === 404) return undefined;
    throw error;
  }
}

/** Fetch the last step at or before a time. If that lies before the period, fetch the period's first step instead. */
async function loadStep(time: number, signal: AbortSignal): Promise<Step> {
  const { start, end } = period.value;
  const alertsAt = (at: number) => get(url("alerts", { stream: name.value, time: iso(at) }), signal);
  const [frame, alerts] = await Promise.all([frameAt(time, signal), alertsAt(time)]);
  if (frame && Date.parse(frame.time) >= start) return { frame, alerts };
  const [first] = await get(streamUrl("times", { start: iso(time), end: iso(Math.max(end, time)) }), signal);
  return first === undefined ? { alerts } : { frame: await frameAt(first, signal), alerts: await alertsAt(first) };
}

const stored = followed(
  "The step",
  () => name.value && cursor.value !== undefined && [name.value, cursor.value, param("from"), param("to")].join(),
  (signal) => loadStep(cursor.value ?? 0, signal),
  SETTLE_MS,
);
const fetched = computed((): Loaded<Step> => stored.value ?? { state: "ready", data: { frame: latest.value } });
const held = signal<Step | undefined>(undefined);
effect(() => {
  if (fetched.value.state !== "loading") {
    held.value = dataOf(fetched.value);
    return;
  }
  const timer = setTimeout(() => {
    held.value = undefined;
  }, HOLD_MS);
  return () => clearTimeout(timer);
});

/** This is the step to show. It is always inside the period. */
export const step = computed((): Loaded<Step> => {
  if (fetched.value.state !== "loading" || !held.value?.frame) return fetched.value;
  const time = Date.parse(held.value.frame.time);
  const fits = held.value.frame.stream === name.value && period.value.start <= time && time <= period.value.end;
  return fits ? { state: "ready", data: held.value } : fetched.value;
});
export const frame = computed(() => dataOf(step.value)?.frame);

/** This is true while the page shows a stored step, and not the present. */
export const isPast = computed(() => cursor.value !== undefined);

/**
 * This gives an alert as it was at `time`, from its stored event and from how it stands now. A worse reading stores no
 * event, so the present alert is used if it is no newer than `time`, and so is a peak that had been reached by then.
 */
function asItWas(event: Alert, now: Alert | undefined, time: number): Alert {
  const known = (one: Alert) => Date.parse(one.time) <= time;
  if (now && known(now)) return now;
  const peak = now?.peak;
  const reached =
    peak && known(peak) && peak.severity === event.severity && peak.entities.length === event.entities.length;
  return { ...now, ...event, peak: reached ? peak : null };
}

/** These are the alerts at the shown step, worst first. There are none while the step is not known. */
export const alerts = computed(() => {
  const shown = dataOf(step.value);
  if (!shown?.alerts) return shown ? firing.value.toSorted(worstFirst) : [];
  const now = new Map(firing.value.map((alert) => [alert.id, alert]));
  const time = shown.frame ? Date.parse(shown.frame.time) : (cursor.value ?? 0);
  return shown.alerts.map((event) => asItWas(event, now.get(event.id), time)).sort(worstFirst);
});

export const ranks = computed(
  () => new Map(alerts.value.toReversed().flatMap((a) => a.entities.map((e) => [e, RANK[a.severity]] as const))),
);

/**
 * Return the worst alert on each node. An alert about a rack or a whole group names no node, and counts for all that
 * it covers.
 */
export function alertsByNode({ names, labels }: Frame): Map<string, Alert> {
  const covered = (alert: Alert) => {
    const inRack = !nodesOf(alert).length && alert.labels.rack;
    return inRack ? names.filter((_, row) => labels.rack?.[row] === inRack) : nodesOf(alert);
  };
  return new Map(alerts.value.toReversed().flatMap((alert) => covered(alert).map((node) => [node, alert] as const)));
}
