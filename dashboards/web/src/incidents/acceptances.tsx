/** This panel lists what operators have accepted as normal, each with a button that undoes the acceptance. */
import { url } from "../core/api";
import { moment } from "../core/format";
import { name } from "../core/live";
import { Empty, Panel, useShown } from "../ui/controls";
import { ActBadge, incidentLink } from "../ui/marks";
import { useAction } from "../ui/useAction";
import { useIncidents } from "./data";

export function useAcceptances(stream?: string) {
  return useIncidents(url("acceptances", { stream }));
}

export function Acceptances() {
  const [{ data, error }, action] = [useAcceptances(name.value), useAction()];
  const [shown, more] = useShown(data ?? [], 10);
  return (
    <Panel
      title="Accepted as normal"
      note={`Of ${name.value}. After an undo, a fault that is still there fires again.`}
    >
      {error && <p class="error">The acceptances cannot be listed. {error}</p>}
      {data?.length === 0 && !error && <Empty>Nothing is accepted.</Empty>}
      <ul class="alerts">
        {shown.map((one) => (
          <li key={one.id} class="silence">
            <div>
              <a class="cause" href={incidentLink({ id: one.incident })}>
                {one.summary}
              </a>
              <p class="note">
                <ActBadge did="accepted" by={one.by} /> {moment(one.time)}
                {one.comment && ` · ${one.comment}`}
              </p>
            </div>
            <button type="button" disabled={action.off} onClick={() => action.undo(`acceptances/${one.id}`)}>
              Undo accept
            </button>
          </li>
        ))}
      </ul>
      {more}
      {action.error && <p class="error">{action.error}</p>}
    </Panel>
  );
}
