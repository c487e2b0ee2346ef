/** This view is the first page of a stream, with its firing incidents, a wall of glyphs and its trends. */
import { count, duration } from "../core/format";
import { nodesOf } from "../core/incident";
import { connected, firing, stream, streams, worstFirst } from "../core/live";
import { href } from "../core/route";
import { alerts, isPast } from "../core/step";
import type { Alert, Frame, StreamStatus } from "../core/types";
import { chosenReference, defaultReference, REFERENCES, useGlyphValues } from "../glyphs/values";
import { AlertList } from "../ui/alerts";
import { streamLink, trouble } from "../ui/banner";
import { Panel, Select } from "../ui/controls";
import { FleetTrend } from "./fleetTrend";
import { PLAIN } from "./legend";
import { Wall, WallExport } from "./wall";

const STATES = {
  empty: "Waiting for data",
  warming_up: "Warming up",
  live: "Live",
  stale: "Stale",
  finished: "Replay finished",
};

const loudOf = (all: Alert[]) => all.filter((alert) => alert.severity !== "info").sort(worstFirst);

/** Return the text and the tone to show when there is no alert. Only a present that is known to be quiet is green. */
function calm(frame: Frame): [text: string, tone: string] {
  const [status, [worst]] = [stream.value, loudOf(firing.value)];
  if (connected.value === false) return ["Not known", "info"];
  if (frame.unscored) return ["Came too late to score", "info"];
  if (isPast.value) return worst ? ["Quiet then, but not now", worst.severity] : ["Quiet at that time", "info"];
  if (status?.stuck) return ["Not scoring", "critical"];
  if (status?.state === "stale") return ["No fresh data", "info"];
  return status?.state === "warming_up" ? ["Warming up", "info"] : ["All quiet", "resolved"];
}

function Verdict({ frame, noun }: { frame: Frame; noun: string }) {
  const loud = loudOf(alerts.value);
  const named = new Set(loud.flatMap(nodesOf)).size;
  const warming = !isPast.value && stream.value?.state === "warming_up";
  const [text, tone] = loud.length ? [count(loud.length, "incidents"), loud[0].severity] : calm(frame);
  return (
    <div class={`verdict ${tone}`} role="status">
      <h1>{text}</h1>
      <p>
        {loud.length ? `${named.toLocaleString("en")} under alert · ` : ""}
        {frame.entities.toLocaleString("en")} of {count(frame.names.length, noun)} reporting
        {warming && " · peers are compared already; baselines need a few more steps"}
      </p>
    </div>
  );
}

function StreamCard({ status }: { status: StreamStatus }) {
  const down = status.collectors.filter((collector) => collector.state === "disconnected");
  const unanswered = status.slurm?.state === "disconnected";
  const [worst, ailing] = [trouble(status), unanswered || down.length > 0 || status.failing.length > 0];
  const sound = status.state === "empty" || !connected.value ? "info" : "resolved";
  return (
    <li class={`alert ${worst?.tone ?? (ailing ? "warning" : sound)}`}>
      <p>
        <a class="stream" href={streamLink(status.name, worst ? "overview" : "sources")}>
          {status.name}
        </a>{" "}
        <b>
          {STATES[status.state]}
          {worst && worst.text !== status.state && ` · ${worst.text}`}
        </b>
        {status.simulated && <span class="tag">simulated</span>}
      </p>
      <p class="note">
        {status.entities.toLocaleString("en")} in the last step · a step every {duration(status.interval)}
        {status.lag !== null &&
          !status.simulated &&
          status.state !== "finished" &&
          ` · data ${duration(status.lag)} old`}
        {down.map((collector) => ` · ${collector.name} is disconnected`)}
        {unanswered && " · Slurm does not answer"}
        {status.failing.map((scorer) => ` · ${scorer} is failing`)}
      </p>
    </li>
  );
}

export function Overview({ frame }: { frame: Frame }) {
  const values = useGlyphValues(frame);
  const [title, noun] =
    stream.value?.preset === "flights"
      ? ["Airports", "airports"]
      : stream.value?.kind === "records"
        ? ["Places", "places"]
        : ["Nodes", "nodes"];
  return (
    <div class="stack">
      <div class="columns overview">
        <div class="stack">
          <Verdict frame={frame} noun={noun} />
          <Panel title="Incidents" class="scrolling">
            <AlertList
              alerts={alerts.value}
              none={isPast.value ? "None was firing at this time." : "Nothing needs attention."}
            />
          </Panel>
        </div>
        <Panel
          title={title}
          note={`A plain circle is ${PLAIN[chosenReference()]}.`}
          tools={
            <>
              <Select name="reference" label="Against" options={REFERENCES} fallback={defaultReference()} />
              <a href={href({ view: "glyphs" })}>Legend and options</a>
              <WallExport name={noun} frame={frame} values={values} />
            </>
          }
          class="tall"
        >
          <Wall frame={frame} values={values} method="boxes" />
        </Panel>
      </div>
      <div class="stack extra">
        <FleetTrend frame={frame} />
        <Panel title="Streams">
          <ul class="grid wide">
            {streams.value.map((status) => (
              <StreamCard key={status.name} status={status} />
            ))}
          </ul>
        </Panel>
      </div>
    </div>
  );
}
