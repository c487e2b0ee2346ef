/** This module shows banners that warn when the page may look better than things are, as when its data is stale. */
import { count, duration, moment } from "../core/format";
import { peakOf } from "../core/incident";
import { alerts, connected, firing, latest, past, RANK, starting, stream, streams, worstFirst } from "../core/live";
import { present } from "../core/range";
import { href, param } from "../core/route";
import type { Severity, StreamStatus } from "../core/types";
import { Dated, LeadReading } from "./dated";
import { incidentLink, SIGNS } from "./marks";

/** Return the address of another stream. Only the settings for how a stream is shown carry over to it. */
export function streamLink(name: string, view?: string | null): string {
  const kept = Object.entries({ stream: name, view, zone: param("zone"), wall: param("wall") });
  return `#${new URLSearchParams(kept.filter((pair): pair is [string, string] => Boolean(pair[1])))}`;
}

/** Return the worst that can be said of a stream in two words, or undefined if all is well. */
export function trouble({ alerts, stuck, state }: StreamStatus): { tone: Severity; text: string } | undefined {
  if (alerts.critical) return { tone: "critical", text: `${SIGNS.critical} ${alerts.critical} critical` };
  if (stuck) return { tone: "critical", text: "stuck" };
  if (alerts.warning) return { tone: "warning", text: `${SIGNS.warning} ${count(alerts.warning, "warnings")}` };
  return state === "stale" ? { tone: "warning", text: "stale" } : undefined;
}

function outOfDate(): [Severity, string] | undefined {
  const [status, time] = [stream.value, latest.value?.time];
  if (starting.value)
    return [
      "critical",
      `Disconnected: the daemon is starting again, so this page is out of date. It is ${starting.value}.`,
    ];
  if (connected.value === false)
    return ["critical", "Disconnected: the daemon does not answer, so this page is out of date. Trying again…"];
  if (status?.stuck)
    return [
      "critical",
      `Stuck: the daemon answers, but has stopped scoring${time ? ` after ${moment(time)}` : ""}. No new alert can fire.`,
    ];
  if (status?.state === "stale" && time)
    return [
      "warning",
      `Stale: nothing has come since ${moment(time)}, though a step is due every ${duration(status.interval)}.`,
    ];
  if (status?.slurm?.state === "disconnected")
    return ["warning", "Slurm does not answer, so its jobs and states may be out of date. Scoring goes on."];
}

/**
 * Point to alerts that fire now, and that a view of the past hides or shows as milder. This goes below the slider,
 * which must not move when it appears.
 */
export function Meanwhile() {
  if (!past.value) return null;
  if (!past.value.frame) return <p class="banner">No step can be had for that time, so the latest is shown.</p>;
  const shown = new Map(alerts.value.map((alert) => [alert.id, RANK[alert.severity]]));
  const unseen = firing.value.filter((alert) => RANK[alert.severity] > (shown.get(alert.id) ?? RANK.info));
  const [worst] = unseen.toSorted(worstFirst);
  if (!worst) return null;
  const peak = peakOf(worst);
  return (
    <p class={`banner ${worst.severity}`} role="alert">
      This is the past. Firing now:{" "}
      <a href={incidentLink(worst)}>
        {SIGNS[worst.severity]} {worst.severity}, {worst.entities[0] ?? "the fleet"}
      </a>
      {unseen.length > 1 && `, and ${unseen.length - 1} more`}. <a href={href(present())}>Show the present</a>
      <Dated label={worst.peak ? "Peak" : "Last change"} time={peak.time}>
        {peak.summary}
      </Dated>
      <LeadReading alert={worst} frame={latest.value} />
    </p>
  );
}

export function Banners() {
  const [tone, text] = outOfDate() ?? [];
  const others = streams.value.filter((one) => one !== stream.value && trouble(one)?.tone === "critical");
  return (
    <>
      {text && (
        <p class={`banner ${tone}`} role="alert">
          {text}
        </p>
      )}
      {stream.value && others.length > 0 && (
        <p class="elsewhere critical">
          In other streams:
          {others.map((one) => (
            <a key={one.name} href={streamLink(one.name)}>
              {one.name} {trouble(one)?.text}
            </a>
          ))}
        </p>
      )}
    </>
  );
}
