/** This module draws a view of one step, or says why there is no step to draw. */
import type { ComponentChildren } from "preact";
import { moment } from "../core/format";
import { connected, firing, latest, name, stream } from "../core/live";
import { cursor, isAfterHistory, isBeforeHistory, newest, oldest, present, streamClock } from "../core/range";
import { href } from "../core/route";
import { alerts, step } from "../core/step";
import type { Frame } from "../core/types";
import { AlertList } from "./alerts";
import { Await, Loading } from "./await";
import { Empty, Panel } from "./controls";

type View = (props: { frame: Frame }) => ComponentChildren;

interface Props {
  view: View;
  /**
   * These are the view's charts of the period, which rollups can fill where no single step is stored any more. They are
   * given the latest frame, for the names of the nodes and the sensors.
   */
  charts?: View;
}

function NoStoredStep({ time, charts: Charts }: { time: number; charts?: View }) {
  const mayHaveRollups = !isBeforeHistory.value && !isAfterHistory.value;
  return (
    <div class="stack">
      <div class="verdict info" role="status">
        <h1>Not known</h1>
        <p>
          No step of this period is stored.{" "}
          {isBeforeHistory.value && `The history begins at ${moment(oldest.value ?? 0)}. `}
          {isAfterHistory.value && `The latest is of ${moment(newest.value)}. `}
          <a href={href(present())}>Go to the latest step</a>
        </p>
      </div>
      {alerts.value.length > 0 && (
        <Panel title="Incidents" note={`Firing at ${moment(Math.min(time, streamClock()))}.`}>
          <AlertList alerts={alerts.value} none="" />
        </Panel>
      )}
      {Charts && latest.value && mayHaveRollups && <Charts frame={latest.value} />}
    </div>
  );
}

function NoStep({ charts }: Pick<Props, "charts">) {
  const hasSteps = stream.value?.state !== "empty" && stream.value?.time;
  if (hasSteps && cursor.value !== undefined) return <NoStoredStep time={cursor.value} charts={charts} />;
  if (hasSteps && connected.value === false) return <Empty>Not known, since the daemon does not answer.</Empty>;
  if (hasSteps) return <Loading />;
  return (
    <Panel title="Waiting for data">
      <p>No step has closed yet. Sources shows what each collector has heard, and what it has refused.</p>
      <AlertList alerts={firing.value} none={`Readings can also be posted to api/v1/streams/${name.value}/ingest.`} />
    </Panel>
  );
}

export function Framed({ view: Drawn, charts }: Props) {
  return <Await of={step.value}>{({ frame }) => (frame ? <Drawn frame={frame} /> : <NoStep charts={charts} />)}</Await>;
}
