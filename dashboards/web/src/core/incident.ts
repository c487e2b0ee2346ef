/** What every view derives from an alert, so that all of them tell the same story. */
import type { Alert, AlertEvent, Outcome } from "./types";

export const OUTCOMES: Record<Outcome, string> = {
  recovered: "back to normal",
  repaired: "marked as repaired",
  accepted: "accepted as normal",
  expired: "expired, not recovered",
  removed: "no longer watched",
};

/** An alert of an earlier release may have no peak, and then its own event stands in. */
export function peakOf(alert: Alert): AlertEvent {
  return alert.peak ?? alert;
}

/** An event of an earlier release names only its entities. */
export function nodesOf({ nodes, entities }: Pick<AlertEvent, "nodes" | "entities">): string[] {
  return nodes?.length ? nodes : entities;
}

/** This drops the order of a sentence's words, and its figures. Digits within a name such as `cpu2_temp` stay. */
function wording(sentence: string): string {
  const words = sentence.split(/[\s.,;()]+/).filter((word) => !/^-?\d*%?$/.test(word));
  return words.sort().join(" ");
}

/** Whether the latest event says something that the peak does not. A milder reading of the same fault does not count. */
export function differsFromPeak(alert: Alert): boolean {
  const peak = peakOf(alert);
  return (
    alert.severity !== peak.severity ||
    nodesOf(alert).length !== nodesOf(peak).length ||
    wording(alert.summary) !== wording(peak.summary)
  );
}
