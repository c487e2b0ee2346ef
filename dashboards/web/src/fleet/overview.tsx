import { useApi } from "../core/api";
import { count, duration } from "../core/format";
import { alerts, columnsByKind, stream, streams, streamUrl } from "../core/live";
import { href, param, set } from "../core/route";
import { CATEGORIES } from "../core/theme";
import type { Frame, StreamStatus, Summary } from "../core/types";
import { useGlyphValues } from "../glyphs/values";
import { AlertList } from "../ui/alerts";
import { Chart } from "../ui/chart";
import { Key, Panel, Select } from "../ui/controls";
import { GlyphKey } from "./legend";
import { Wall } from "./wall";

export const STATES = {
  empty: "Waiting for data",
  warming_up: "Warming up",
  live: "Live",
  stale: "Stale",
  finished: "Replay finished",
};

export const pickTime = (time: number) => set({ time: new Date(time).toISOString().replace(".000", "") });

export function groupOf(frame: Frame): string {
  const groups = Object.keys(frame.quantiles);
  return groups.find((group) => group === param("group")) ?? groups[0];
}

export function GroupSelect({ frame }: { frame: Frame }) {
  const groups = Object.keys(frame.quantiles);
  return groups.length > 1 ? (
    <Select name="group" label="Group" options={groups.map((group) => [group, group])} />
  ) : null;
}

function Verdict({ frame, noun }: { frame: Frame; noun: string }) {
  const loud = alerts.value.filter((alert) => alert.severity !== "info");
  const named = new Set(loud.flatMap((alert) => alert.entities)).size;
  const state = param("time") ? "live" : stream.value?.state;
  const scored = state === "warming_up" ? "Warming up" : state === "stale" ? "No fresh data" : "All quiet";
  const calm = frame.unscored ? "Came too late to score" : scored;
  return (
    <div class={`verdict ${loud[0]?.severity ?? (calm === "All quiet" ? "resolved" : "info")}`} role="status">
      <h1>{loud.length ? count(loud.length, "incidents") : calm}</h1>
      <p>
        {loud.length ? `${named.toLocaleString("en")} under alert · ` : ""}
        {frame.entities.toLocaleString("en")} of {count(frame.names.length, noun)} reporting
        {state === "warming_up" && " · peers are compared already; baselines need a few more steps"}
      </p>
    </div>
  );
}

function Trends({ frame }: { frame: Frame }) {
  const steps = useApi<Summary[]>(streamUrl("steps", { end: frame.time, brief: true, limit: 120 })).data ?? [];
  const [xs, group, entropy] = [
    steps.map((step) => Date.parse(step.time)),
    groupOf(frame),
    param("trend") === "entropy",
  ];
  const band = (sensor: string, index: number) => steps.map((step) => step.quantiles[group]?.[sensor]?.[index]);
  const sensors = columnsByKind(frame.sensors)
    .map((column) => frame.sensors[column])
    .filter((sensor) => frame.quantiles[group]?.[sensor.name])
    .slice(0, 16);
  const qcats = Object.keys(frame.qcats ?? {});
  const shared = { xs, onPick: pickTime };
  const each = (names: string[], value: (step: Summary, name: string) => number | null | undefined) =>
    names.map((name, index) => ({
      name,
      colour: CATEGORIES[index % 8],
      values: steps.map((step) => value(step, name)),
    }));
  const main = qcats.length ? qcats : sensors.slice(0, 8).map((sensor) => sensor.name);
  const tools = [
    <GroupSelect key="group" frame={frame} />,
    <Select key="trend" name="trend" label="Show" options={{ readings: "Readings", entropy: "Entropy" }} />,
  ];
  return (
    <Panel
      title="Trends"
      note={
        entropy
          ? "Higher entropy means a more varied fleet."
          : "The median, in the middle 50% and 90%. Click to go to a time."
      }
      tools={tools}
    >
      <div class="grid">
        <div class="double">
          {qcats.length ? (
            <div class="grid">
              <Chart
                title="Entropy of each QCAT"
                unit="bits"
                lines={each(qcats, (step, name) => step.qcats?.[name]?.entropy)}
                {...shared}
              />
              <Chart
                title="Mean surprisal"
                unit="bits"
                lines={each(qcats, (step, name) => step.qcats?.[name]?.surprisal)}
                {...shared}
              />
            </div>
          ) : (
            <Chart title="Entropy" unit="bits" lines={each(main, (step, name) => step.entropy[name])} {...shared} />
          )}
          <Key items={main.map((name, index) => [CATEGORIES[index % 8], name])} />
        </div>
        {sensors.map(({ name, unit }) =>
          entropy ? (
            <Chart
              key={name}
              title={name}
              unit="bits"
              lines={[{ name: "entropy", values: steps.map((step) => step.entropy[name]) }]}
              {...shared}
            />
          ) : (
            <Chart
              key={name}
              title={name}
              unit={unit}
              lines={[{ name: "median", values: band(name, 2) }]}
              bands={[
                { name: "middle 90%", low: band(name, 0), high: band(name, 4) },
                { name: "middle 50%", low: band(name, 1), high: band(name, 3) },
              ]}
              {...shared}
            />
          ),
        )}
      </div>
    </Panel>
  );
}

function Health({ status }: { status: StreamStatus }) {
  const down = status.collectors.filter((collector) => collector.state === "disconnected");
  const troubled = status.state === "stale" || down.length > 0 || status.failing.length > 0;
  return (
    <li class={`alert ${troubled ? "warning" : status.state === "empty" ? "info" : "resolved"}`}>
      <p>
        <a href={href({ stream: status.name, view: "sources", time: null })}>{status.name}</a>{" "}
        <b>{STATES[status.state]}</b>
        {status.simulated && <span class="tag">simulated</span>}
      </p>
      <p class="note">
        {status.entities.toLocaleString("en")} in the last step · a step every {duration(status.interval)}
        {status.lag !== null &&
          !status.simulated &&
          status.state !== "finished" &&
          ` · data ${duration(status.lag)} old`}
        {down.map((collector) => ` · ${collector.name} is disconnected`)}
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
            <AlertList alerts={alerts.value} none="Nothing needs attention." />
          </Panel>
        </div>
        <Panel
          title={title}
          note="One that is like its peers is a plain circle."
          tools={<a href={href({ view: "glyphs" })}>Legend and options</a>}
          class="tall"
        >
          <Wall frame={frame} values={values} method="boxes" />
          <GlyphKey style={values.style} />
        </Panel>
      </div>
      <div class="stack extra">
        <Trends frame={frame} />
        <Panel title="Streams">
          <ul class="grid">
            {streams.value.map((status) => (
              <Health key={status.name} status={status} />
            ))}
          </ul>
        </Panel>
      </div>
    </div>
  );
}
