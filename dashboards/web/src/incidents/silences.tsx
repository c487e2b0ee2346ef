/** This view lists the present and planned silences and the acceptances, and has the form for a new silence. */

import { useState } from "preact/hooks";
import { url } from "../core/api";
import { clock, DAY, iso, natural, parseClock, zoneName } from "../core/format";
import { firing, latest, name } from "../core/live";
import { param } from "../core/route";
import type { Matcher } from "../core/types";
import { Await } from "../ui/await";
import { Panel } from "../ui/controls";
import { exactly, LengthSelect, Preview, SilenceList, useSilences } from "../ui/silence";
import { Remark, useAction, WhyOff } from "../ui/useAction";
import { Acceptances } from "./acceptances";

function TimeBox({ label, value, onInput }: { label: string; value: string; onInput: (text: string) => void }) {
  return (
    <label class="field">
      {label} ({zoneName(parseClock(value) || Date.now())})
      <input type="datetime-local" required value={value} onInput={(event) => onInput(event.currentTarget.value)} />
    </label>
  );
}

function blankForm(nodes = "") {
  const ahead = (days: number) => `${clock(Date.now() + days * DAY).slice(0, 10)}T08:00`;
  return {
    by: "entity",
    nodes,
    rack: "",
    rule: "",
    starts: "now",
    start: ahead(1),
    length: "2h",
    end: ahead(2),
    comment: "",
  };
}

function NewSilence() {
  const racks = [...new Set(latest.value?.labels.rack?.flatMap((rack) => rack ?? []))].sort(natural);
  const firingRules = [...new Set(firing.value.flatMap((alert) => alert.rules ?? []))].sort();
  const [form, setForm] = useState(() => blankForm(param("node") ?? ""));
  const change = (part: Partial<typeof form>) => setForm((before) => ({ ...before, ...part }));
  const { act, error, off } = useAction();
  // People separate names with spaces as often as with commas.
  const nodes = form.nodes.trim().replace(/\s*,\s*|\s+/g, ",");
  const own: Record<string, Matcher[] | ""> = {
    entity: nodes && [{ name: "entity", value: nodes }],
    rack: form.rack && [exactly("rack", form.rack)],
    stream: [],
  };
  const chosen = own[form.by];
  const rule: Matcher[] = form.rule.trim() ? [{ name: "rule", value: form.rule.trim() }] : [];
  const matchers = chosen && [exactly("stream", name.value ?? ""), ...chosen, ...rule];
  const submit = async (event: SubmitEvent) => {
    event.preventDefault();
    const at = (text: string) => (parseClock(text) ? iso(parseClock(text)) : text);
    const times = {
      ...(form.starts === "later" && { starts_at: at(form.start) }),
      ...(form.length === "until" ? { ends_at: at(form.end) } : { duration: form.length }),
    };
    if (await act(url("silences"), { matchers, ...times, comment: form.comment })) setForm(blankForm());
  };
  return (
    <Panel title="New silence" note="Its alerts are still shown, but page no one.">
      <form class="actions" onSubmit={submit}>
        <WhyOff />
        <fieldset disabled={off} class="fields">
          <label class="field">
            Cover
            <select aria-label="Cover" value={form.by} onChange={(event) => change({ by: event.currentTarget.value })}>
              <option value="entity">Nodes</option>
              {racks.length > 0 && <option value="rack">A rack</option>}
              <option value="stream">All of {name.value}</option>
            </select>
          </label>
          {form.by === "entity" && (
            <label class="field">
              Names, list or pattern
              <input
                required
                placeholder="n[01-04],g7 or gpu-*"
                autocapitalize="off"
                spellcheck={false}
                value={form.nodes}
                onInput={(event) => change({ nodes: event.currentTarget.value })}
              />
            </label>
          )}
          {form.by === "rack" && (
            <label class="field">
              Rack
              <select
                aria-label="Rack"
                required
                value={form.rack}
                onChange={(event) => change({ rack: event.currentTarget.value })}
              >
                {["", ...racks].map((rack) => (
                  <option key={rack} value={rack}>
                    {rack || "Choose…"}
                  </option>
                ))}
              </select>
            </label>
          )}
          <label class="field whole">
            Only this rule
            <input
              list="firing-rules"
              placeholder="Every rule"
              autocapitalize="off"
              spellcheck={false}
              value={form.rule}
              onInput={(event) => change({ rule: event.currentTarget.value })}
            />
            <datalist id="firing-rules">
              {firingRules.map((one) => (
                <option key={one} value={one} />
              ))}
            </datalist>
          </label>
          <label class="field first">
            Starts
            <select
              aria-label="Starts"
              value={form.starts}
              onChange={(event) => change({ starts: event.currentTarget.value })}
            >
              <option value="now">Now</option>
              <option value="later">Later</option>
            </select>
          </label>
          {form.starts === "later" && (
            <TimeBox label="From" value={form.start} onInput={(start) => change({ start })} />
          )}
          <div class="field first">
            Lasts
            <LengthSelect value={form.length} onChange={(length) => change({ length })} more={{ until: "Until…" }} />
          </div>
          {form.length === "until" && <TimeBox label="Until" value={form.end} onInput={(end) => change({ end })} />}
        </fieldset>
        {matchers && <Preview matchers={matchers} />}
        <Remark comment={form.comment} onComment={(comment) => change({ comment })} />
        <div class="buttons">
          <button type="submit" class="main" disabled={off}>
            Add silence
          </button>
        </div>
        {error && <p class="error">{error}</p>}
      </form>
    </Panel>
  );
}

export function Silences() {
  return (
    <div class="columns aside">
      <div class="stack">
        <Panel title="Silences" note="Of every stream.">
          <Await of={useSilences()} empty="None is in force or planned.">
            {(all) => <SilenceList silences={all.toSorted((a, b) => a.starts_at.localeCompare(b.starts_at))} />}
          </Await>
        </Panel>
        <Acceptances />
      </div>
      <NewSilence />
    </div>
  );
}
