/** This module derives the facts about an alert that several views show, so that all of those views agree. */
import type { Alert, AlertEvent, Outcome } from "./types";

export const OUTCOMES: Record<Outcome, string> = {
  recovered: "back to normal",
  repaired: "marked as repaired",
  accepted: "accepted as normal",
  expired: "expired, not recovered",
  removed: "no longer watched",
};

/** Return an alert's peak. An alert of an earlier release may have no peak, and is then returned itself. */
export function peakOf(alert: Alert): AlertEvent {
  return alert.peak ?? alert;
}

/** Return the nodes that an event covers. An event of an earlier release names only its entities. */
export function nodesOf({ nodes, entities }: Pick<AlertEvent, "nodes" | "entities">): string[] {
  return nodes?.length ? nodes : entities;
}

/** Return a sentence's words, sorted and without its figures. Digits within a name such as `cpu2_temp` stay. */
function wording(sentence: string): string {
  const words = sentence.split(/[\s.,;()]+/).filter((word) => !/^-?\d*%?$/.test(word));
  return words.sort().join(" ");
}

/** Return whether the latest event says something that the peak does not, other than a milder reading. */
export function differsFromPeak(alert: Alert): boolean {
  const peak = peakOf(alert);
  return (
    alert.severity !== peak.severity ||
    nodesOf(alert).length !== nodesOf(peak).length ||
    wording(alert.summary) !== wording(peak.summary)
  );
}
