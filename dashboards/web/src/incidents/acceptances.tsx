/** This panel lists what operators have accepted as normal, each with a button that undoes the acceptance. */

import { url } from "../core/api";
import type { Acceptance } from "../core/api.generated";
import { moment } from "../core/format";
import { name } from "../core/live";
import { Await } from "../ui/await";
import { Panel, useShown } from "../ui/controls";
import { ActBadge, incidentLink } from "../ui/marks";
import { useAction } from "../ui/useAction";
import { useIncidents } from "./data";

export function useAcceptances(stream?: string) {
  return useIncidents("The acceptances", url("acceptances", { stream }));
}

function List({ acceptances }: { acceptances: Acceptance[] }) {
  const [[shown, more], action] = [useShown("acceptances", acceptances, 10), useAction()];
  return (
    <>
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
    </>
  );
}

export function Acceptances() {
  return (
    <Panel
      title="Accepted as normal"
      note={`Of ${name.value}. After an undo, a fault that is still there fires again.`}
    >
      <Await of={useAcceptances(name.value)} empty="Nothing is accepted.">
        {(acceptances) => <List acceptances={acceptances} />}
      </Await>
    </Panel>
  );
}
