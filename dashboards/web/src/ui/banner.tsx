/** This module shows banners that warn when the page may look better than things are, as when its data is stale. */
import { signal } from "@preact/signals";
import { count, duration, moment } from "../core/format";
import { connected, latest, starting, stream, streams } from "../core/live";
import { changed, format, type View } from "../core/parameters";
import { param } from "../core/route";
import type { Severity, StreamStatus } from "../core/types";
import { otherFailures } from "./await";
import { SIGNS } from "./marks";
import { PresentState } from "./present";

/** The header, which shows the present state, has left the screen once the page is scrolled this far. */
const HEADER_PX = 40;
const isScrolled = signal(false);
addEventListener("scroll", () => {
  isScrolled.value = scrollY > HEADER_PX;
});

/** Return the address of another stream. Only the settings for how a stream is shown carry over to it. */
export function streamLink(name: string, view: View = "overview"): string {
  return format(changed({ view }, { stream: name, zone: param("zone"), wall: param("wall") && 1 }));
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

/** Show the banners. Those about this page stay in sight while it scrolls, and so does the present state. */
export function Banners() {
  const [tone, text] = outOfDate() ?? [];
  const others = streams.value.filter((one) => one !== stream.value && trouble(one)?.tone === "critical");
  return (
    <>
      <div class="in-sight">
        {text && (
          <p class={`banner ${tone}`} role="alert">
            {text}
          </p>
        )}
        {connected.value !== false && otherFailures.value.length > 0 && (
          <p class="banner warning failure">This page is incomplete. {otherFailures.value.join(" ")}</p>
        )}
        {isScrolled.value && <PresentState />}
      </div>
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
