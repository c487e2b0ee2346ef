/** This panel shows a proposed `[[stream.rule]]` table, with the incidents that it would have spared and lost. */
import { useEffect, useRef, useState } from "preact/hooks";
import type { AffectedIncident, Proposal } from "../core/api.generated";
import { count, moment } from "../core/format";
import { stream as shownStream } from "../core/live";
import { Panel, useShown } from "../ui/controls";
import { incidentLink } from "../ui/marks";

/** Show text with a button that copies it. Browsers offer the clipboard only over HTTPS, so it is also selected. */
function Snippet({ text, label }: { text: string; label: string }) {
  const [box, [state, setState]] = [useRef<HTMLPreElement>(null), useState("")];
  useEffect(() => setState(""), [text]);
  const copy = async () => {
    if (box.current) getSelection()?.selectAllChildren(box.current);
    try {
      await navigator.clipboard.writeText(text);
      setState("Copied");
    } catch {
      setState("Selected");
    }
  };
  return (
    <div class="snippet">
      <pre ref={box}>{text}</pre>
      <button type="button" aria-label={`${state || "Copy"} ${label}`} onClick={copy}>
        {state || "Copy"}
      </button>
    </div>
  );
}

interface AffectedProps {
  title: string;
  tone?: string;
  incidents: AffectedIncident[];
  /** These words come before the rules that would have raised an incident all the same. */
  remaining: string;
}

function Affected({ title, tone, incidents, remaining }: AffectedProps) {
  const [shown, more] = useShown(`${title} ${incidents[0]?.id}`, incidents, 4);
  if (!incidents.length) return null;
  return (
    <>
      <h3 class={tone && "error"}>{title}</h3>
      <ul class="alerts">
        {shown.map((one) => (
          <li key={one.id} class={`alert ${tone ?? ""}`}>
            <a class="cause" href={incidentLink(one)}>
              {one.summary}
            </a>
            <p class="note">
              {moment(one.started)}
              {one.remaining_rules.length > 0 && ` · ${remaining} ${one.remaining_rules.join(", ")}`}
            </p>
          </li>
        ))}
      </ul>
      {more}
    </>
  );
}

export function ProposalPanel({ rule, proposal }: { rule: string; proposal: Proposal }) {
  const { stream, summary, toml, before_table, spares, loses, weakens } = proposal;
  // The store's history can be scored again only for a fleet.
  const isFleet = shownStream.value?.kind !== "records";
  const past = isFleet ? "--store --since 30d" : "FILE";
  const command = `oddwatch score ${past} \\\n  --stream ${stream} \\\n  --config NEW --against OLD`;
  return (
    <Panel title={`Proposal for ${rule}`} note="Nothing changes until you edit the config.">
      <div class="proposal">
        <div class="stack">
          <p>
            <b>{summary}</b>
          </p>
          <p>
            In a copy of the config, put this{" "}
            {before_table ? `before [[stream.rule]] number ${before_table}` : "after the last table"} of the stream{" "}
            {stream}:
          </p>
          <Snippet text={toml} label="the table" />
          <p>
            Then try it on {isFleet ? "last month" : "a FILE of past records"}, since this page judges each finding only
            by its peak. NEW is the copy, and OLD the config in use:
          </p>
          <Snippet text={command} label="the command" />
        </div>
        <div class="stack">
          <Affected
            title={`Loses ${count(loses.length, "real incidents")}`}
            tone="critical"
            incidents={loses}
            remaining="only together with the proposal for"
          />
          {!loses.length && <h3>Loses no incident that is marked real</h3>}
          <Affected
            title={`Takes findings from ${count(weakens.length, "real incidents")}`}
            incidents={weakens}
            remaining="still raised by"
          />
          <Affected
            title={`Spares ${count(spares.length, "false incidents")}`}
            incidents={spares}
            remaining="only together with a change to"
          />
        </div>
      </div>
    </Panel>
  );
}
