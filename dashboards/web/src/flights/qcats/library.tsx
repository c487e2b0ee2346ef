/** This panel lists a stream's QCATs, and lets an operator open, save, activate and delete them. */
import { useState } from "preact/hooks";
import type { Qcat } from "../../core/api.generated";
import { streamUrl } from "../../core/live";
import { Panel } from "../../ui/controls";
import { useAction, WhyOff } from "../../ui/useAction";
import { type Draft, draftOf, isUnsaved, keepDraft, keptDraft } from "./draft";
import { nameProblem, specProblem, specSummary } from "./spec";

function deleteQuestion(one: Qcat, library: Qcat[]): string {
  const successor = one.active ? ` “${library[0].name}” will become active.` : "";
  return `Delete the QCAT “${one.name}” (${specSummary(one.spec)}) for everyone?${successor}`;
}

export function Library({ library, draft }: { library: Qcat[]; draft: Draft }) {
  const [{ change, error, off }, [refusal, setRefusal]] = [useAction(), useState<string>()];
  const open = (one: Qcat) => {
    if (isUnsaved(draft, library) && !confirm(`The draft is not saved. Drop it, and open “${one.name}”?`)) return;
    setRefusal(undefined);
    keepDraft(draftOf(one));
  };
  const activate = (one: Qcat) => change(streamUrl("qcats/{qcat}/activate", { qcat: one.name }), "POST");
  const remove = (one: Qcat) =>
    confirm(deleteQuestion(one, library)) && change(streamUrl("qcats/{qcat}", { qcat: one.name }), "DELETE");
  const save = async (event: SubmitEvent) => {
    event.preventDefault();
    const name = draft.name.trim();
    const fixedNames = library.filter((one) => one.fixed).map((one) => one.name);
    const [problem, taken] = [nameProblem(name, fixedNames), library.find((one) => one.name === name)];
    setRefusal(problem);
    if (problem || (taken && !confirm(`“${name}” exists (${specSummary(taken.spec)}). Replace it?`))) return;
    // Someone else may have taken the name since the list was fetched, and the daemon then refuses.
    const saved = await change(streamUrl("qcats/{qcat}", { qcat: name, replace: Boolean(taken) }), "PUT", draft.spec);
    const present = keptDraft() ?? draft;
    if (saved && present.source === draft.source) keepDraft({ ...present, source: name });
  };
  return (
    <Panel title="Library" note="Click a name to open it in the designer.">
      {library.map((one) => (
        // Each button has a column of its own, so that none moves into the place of another.
        <div key={one.name} class="saved quiet">
          <span>
            <button type="button" aria-pressed={one.name === draft.source} onClick={() => open(one)}>
              <b>{one.name}</b>
            </button>{" "}
            <span class="note">{specSummary(one.spec)}</span>
          </span>
          {one.active ? (
            <span class="tag">active</span>
          ) : (
            <button type="button" aria-label={`Make active: ${one.name}`} disabled={off} onClick={() => activate(one)}>
              Make active
            </button>
          )}
          {!one.fixed && (
            <button type="button" aria-label={`Delete ${one.name}`} disabled={off} onClick={() => remove(one)}>
              Delete
            </button>
          )}
        </div>
      ))}
      <form class="tools" onSubmit={save}>
        <input
          aria-label="Name"
          placeholder="Name"
          value={draft.name}
          onInput={(event) => keepDraft({ ...draft, name: event.currentTarget.value })}
        />
        <button type="submit" disabled={off || specProblem(draft.spec) !== undefined}>
          Save
        </button>
      </form>
      <WhyOff />
      {(refusal ?? error) && (
        <p class="error" role="alert">
          {refusal ?? error}
        </p>
      )}
    </Panel>
  );
}
