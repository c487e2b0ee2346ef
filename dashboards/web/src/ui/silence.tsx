/** This module has the components that preview, create, list and end silences. */

import { useState } from "preact/hooks";
import { url } from "../core/api";
import type { Replies } from "../core/api.generated";
import { useFetch, usePreview } from "../core/fetching";
import { count, moment } from "../core/format";
import { tick } from "../core/live";
import type { CoveredAlert, Matcher, Silence } from "../core/types";
import { Await } from "./await";
import { useShown } from "./controls";
import { incidentLink, SeverityMark } from "./marks";
import { changes, Remark, useAction, WhyOff } from "./useAction";

const LENGTHS = { "2h": "2 hours", "8h": "8 hours", "1d": "1 day", "7d": "7 days", "30d": "30 days" };

export function exactly(name: Matcher["name"], value: string): Matcher {
  return { name, value: value.replace(/[*?[]/g, "[$&]") };
}

export function LengthSelect(props: { value: string; onChange: (key: string) => void; more?: Record<string, string> }) {
  return (
    <select
      aria-label="Silence for"
      value={props.value}
      onChange={(event) => props.onChange(event.currentTarget.value)}
    >
      {Object.entries({ ...LENGTHS, ...props.more }).map(([key, text]) => (
        <option key={key} value={key}>
          {text}
        </option>
      ))}
    </select>
  );
}

/** This lists the firing alerts that a silence mutes, after the daemon's warnings about the silence. */
function Coverage({ name, alerts, warnings }: { name: string; alerts: CoveredAlert[]; warnings: string[] }) {
  const [shown, more] = useShown(`alerts under ${name}`, alerts, 5);
  return (
    <>
      {warnings.map((warning) => (
        <p key={warning} class="error">
          {warning}
        </p>
      ))}
      {alerts.length > 0 && (
        <ul class="alerts covered" aria-label="Alerts covered">
          {shown.map((alert) => (
            <li key={alert.id} class={`alert ${alert.severity}`}>
              <p>
                <SeverityMark severity={alert.severity} />{" "}
                {!alert.whole && <span class="badge">other findings still page</span>}{" "}
                <a class="cause" href={incidentLink(alert)}>
                  {alert.summary}
                </a>
              </p>
            </li>
          ))}
        </ul>
      )}
      {more}
    </>
  );
}

type PreviewReply = Replies["POST silences/preview"];

function Covered({ data }: { data: PreviewReply }) {
  const examples = data.examples.slice(0, 4).join(", ") + (data.nodes > 4 ? "…" : "");
  return (
    <div class="preview" aria-live="polite">
      <p>{data.covers}</p>
      <p class={data.nodes ? "note" : "error"}>
        {data.nodes ? `${count(data.nodes, "nodes")}: ${examples}` : "No known node matches"} ·{" "}
        {count(data.covered.length, "alerts")} firing now
      </p>
      <Coverage name="the preview" alerts={data.covered} warnings={data.warnings} />
    </div>
  );
}

/** Show what a silence would cover, before it is made. */
export function Preview({ matchers }: { matchers: Matcher[] }) {
  const body = { matchers, duration: "2h" };
  const loaded = usePreview<PreviewReply>("What the silence would cover", url("silences/preview"), body);
  return <Await of={loaded}>{(data) => <Covered data={data} />}</Await>;
}

export function SilenceForm({ matchers, onDone }: { matchers: Matcher[]; onDone: () => void }) {
  const [{ act, error, off }, [duration, setDuration], [comment, setComment]] = [
    useAction(),
    useState("2h"),
    useState(""),
  ];
  const submit = async (event: SubmitEvent) => {
    event.preventDefault();
    if (await act(url("silences"), { matchers, duration, comment })) onDone();
  };
  return (
    <form class="actions" onSubmit={submit}>
      <WhyOff />
      <Remark comment={comment} onComment={setComment} />
      <div class="buttons">
        <LengthSelect value={duration} onChange={setDuration} />
        <button type="submit" disabled={off}>
          Add silence
        </button>
      </div>
      {error && <p class="error">{error}</p>}
    </form>
  );
}

/** Fetch the silences periodically, since they start and end by the clock and other people make them too. */
export function useSilences(version?: unknown) {
  return useFetch("The silences", url("silences"), `${changes.value} ${tick.value} ${version}`);
}

/** An incident's page asks for the `brief` list, which leaves out the alerts that each silence covers. */
export function SilenceList({ silences, brief }: { silences: Silence[]; brief?: boolean }) {
  const { undo, error, off } = useAction();
  const planned = (silence: Silence) => Date.parse(silence.starts_at) > Date.now() + 5000;
  const endQuestion = (silence: Silence) => `${planned(silence) ? "Call off" : "End"} this silence? ${silence.covers}`;
  return (
    <ul class="alerts">
      {silences.map((silence) => (
        <li key={silence.id} class="silence">
          <div>
            <p>
              <span class="badge">{planned(silence) ? "planned" : "in force"}</span> {silence.covers}
            </p>
            <p class="note">
              {planned(silence) ? `From ${moment(silence.starts_at)} until` : "Until"} {moment(silence.ends_at)}
              {silence.created_by && ` · by ${silence.created_by}`}
              {silence.comment && ` · ${silence.comment}`}
            </p>
            {!brief && <Coverage name={silence.id} alerts={silence.alerts} warnings={silence.warnings} />}
            {!brief && !planned(silence) && !silence.alerts.length && <p class="note">It covers no firing alert.</p>}
          </div>
          <button
            type="button"
            disabled={off}
            onClick={() => confirm(endQuestion(silence)) && undo(`silences/${silence.id}`)}
          >
            {planned(silence) ? "Call off" : "End now"}
          </button>
        </li>
      ))}
      {error && <li class="error">{error}</li>}
    </ul>
  );
}
