import { signal } from "@preact/signals";
import { useState } from "preact/hooks";
import { call, session, url } from "../core/api";
import { moment, words } from "../core/format";
import { firing } from "../core/live";
import { href } from "../core/route";
import type { Alert, Matcher } from "../core/types";
import { Empty } from "./controls";

const MARKS = { info: "●", warning: "▲", critical: "◆" };
const SHOWN = 30;

/** Counts the changes that this page has made to silences. */
export const silenceChanges = signal(0);

export function useAction(): [string, (address: string, method: string, body?: unknown) => Promise<boolean>] {
  const [error, setError] = useState("");
  const act = (address: string, method: string, body?: unknown) =>
    call(address, method, body).then(
      () => {
        setError("");
        silenceChanges.value++;
        return true;
      },
      (failure: Error) => {
        setError(failure.message);
        return false;
      },
    );
  return [error, act];
}

/** Each list of matchers becomes one silence. */
export function SilenceForm({ matchers, onDone }: { matchers: Matcher[][]; onDone: () => void }) {
  const [error, act] = useAction();
  const submit = async (event: SubmitEvent) => {
    event.preventDefault();
    const given = Object.fromEntries(new FormData(event.currentTarget as HTMLFormElement));
    const results = await Promise.all(
      matchers.map((one) => act(url("silences"), "POST", { ...given, matchers: one, created_by: "dashboard" })),
    );
    if (results.every(Boolean)) onDone();
  };
  return (
    <form class="tools" onSubmit={submit}>
      <select name="duration" aria-label="Silence for">
        {["2h", "8h", "1d", "7d", "30d"].map((one) => (
          <option key={one}>{one}</option>
        ))}
      </select>
      <input name="comment" placeholder="Why" aria-label="Comment" maxLength={2000} />
      <button type="submit">Add silence</button>
      {error && <p class="error">{error}</p>}
    </form>
  );
}

export function exactly(name: string, value: string): Matcher {
  return { name, value: value.replace(/[*?[]/g, "[$&]") };
}

function Actions({ alert }: { alert: Alert }) {
  const [[error, act], [silencing, setSilencing]] = [useAction(), useState(false)];
  const address = (action: string) => url(`alerts/${alert.id}/${action}`);
  const acknowledge = () =>
    alert.acknowledged ? act(address("ack"), "DELETE") : act(address("ack"), "POST", { created_by: "dashboard" });
  const accept = () =>
    confirm("Resolve this alert, and take the change as normal from now on?") && act(address("accept"), "POST");
  const stream = exactly("stream", alert.stream);
  const few = alert.entities.length > 0 && alert.entities.length <= 8;
  return (
    <>
      <div class="tools quiet">
        <button type="button" onClick={acknowledge}>
          {alert.acknowledged ? "Undo acknowledge" : "Acknowledge"}
        </button>
        <button type="button" aria-expanded={silencing} onClick={() => setSilencing(!silencing)}>
          Silence
        </button>
        {alert.kinds.some((kind) => ["degraded", "outlier", "fleet_shift", "silent"].includes(kind)) && (
          <button type="button" onClick={accept}>
            Accept as normal
          </button>
        )}
      </div>
      {silencing && (
        <SilenceForm
          matchers={few ? alert.entities.map((one) => [stream, exactly("entity", one)]) : [[exactly("id", alert.id)]]}
          onDone={() => setSilencing(false)}
        />
      )}
      {error && <p class="error">{error}</p>}
    </>
  );
}

export function AlertCard({ alert, actions = true }: { alert: Alert; actions?: boolean }) {
  const resolved = alert.state === "resolved";
  const muted = alert.silenced_by?.length ? "silenced" : alert.acknowledged ? "acknowledged" : "";
  const open = actions && session.value?.scope === "admin" && firing.value.some((one) => one.id === alert.id);
  return (
    <li class={`alert ${resolved ? "resolved" : alert.severity} ${muted && "muted"}`}>
      <p class="note">
        <b>{resolved ? "✓ resolved" : `${MARKS[alert.severity]} ${alert.severity}`}</b> {words(alert.kind)} ·{" "}
        <a href={href({ time: alert.time })}>{moment(alert.time)}</a>
        {muted && <span class="tag">{muted}</span>}
      </p>
      <p>{alert.summary}</p>
      {alert.entities.length > 0 && (
        <p class="tools">
          {alert.entities.slice(0, 16).map((entity) => (
            <a key={entity} class="tag" href={href({ view: "node", node: entity })}>
              {entity}
            </a>
          ))}
          {alert.entities.length > 16 && <span class="note">and {alert.entities.length - 16} more</span>}
        </p>
      )}
      {open && <Actions alert={alert} />}
    </li>
  );
}

export function AlertList({ alerts, none, actions }: { alerts: Alert[]; none: string; actions?: boolean }) {
  const [all, setAll] = useState(false);
  if (!alerts.length) return <Empty>{none}</Empty>;
  return (
    <ul class="alerts">
      {alerts.slice(0, all ? undefined : SHOWN).map((alert) => (
        <AlertCard
          key={alert.id + (actions === false ? alert.time + alert.state : "")}
          alert={alert}
          actions={actions}
        />
      ))}
      {!all && alerts.length > SHOWN && (
        <button type="button" onClick={() => setAll(true)}>
          Show all {alerts.length}
        </button>
      )}
    </ul>
  );
}
