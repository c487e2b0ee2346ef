/** This view lists the audit log: who changed what, and how the daemon knew them. */

import { get, url } from "../core/api";
import type { AuditEntry } from "../core/api.generated";
import { clock, zoneName } from "../core/format";
import { param, set } from "../core/route";
import { useIncidents } from "../incidents/data";
import { Await } from "../ui/await";
import { Panel } from "../ui/controls";
import { Export } from "../ui/export";
import { incidentLink } from "../ui/marks";

const PAGE_ENTRIES = 50;
const EXPORTED_PAGE_ENTRIES = 2000;
const CSV_COLUMNS = [
  "time",
  "by",
  "identified_by",
  "token",
  "peer",
  "action",
  "summary",
  "comment",
  "details",
  "outcome",
] as const;
const OUTCOMES = { done: "", failed: "failed", unknown: "outcome unknown" };

function identification({ identified_by, token, by, peer }: AuditEntry): string {
  if (identified_by === "signal") return "by a signal to the daemon";
  if (identified_by === "proxy") return token ? `signed in, with the ${token} token` : "signed in";
  return `${by ? "typed name, " : ""}${token ? `${token} token` : "no login"}, from ${peer}`;
}

function Row({ entry }: { entry: AuditEntry }) {
  const { time, by, summary, incident, comment, details, outcome } = entry;
  return (
    <tr>
      <td class="when">{clock(time)}</td>
      <td class="who">
        {by && <b>{by}</b>} <p class="note">{identification(entry)}</p>
      </td>
      <td class="what">
        {incident ? (
          <a class="cause" href={incidentLink({ id: incident })}>
            {summary}
          </a>
        ) : (
          summary
        )}{" "}
        {OUTCOMES[outcome] && <span class="badge">{OUTCOMES[outcome]}</span>}
        {comment && <p class="written">“{comment}”</p>}
        {details && (
          <details class="note">
            <summary>Request</summary>
            <code>{details}</code>
          </details>
        )}
      </td>
    </tr>
  );
}

async function everyEntry(q: string | null): Promise<AuditEntry[]> {
  const all: AuditEntry[] = [];
  for (;;) {
    const page = await get(url("audit", { q, limit: EXPORTED_PAGE_ENTRIES, before: all.at(-1)?.id }));
    all.push(...page);
    if (page.length < EXPORTED_PAGE_ENTRIES) return all;
  }
}

function Entries({ data, cursors }: { data: AuditEntry[]; cursors: string[] }) {
  const shown = data.slice(0, PAGE_ENTRIES);
  const turn = (text: string, to: string[]) => (
    <button type="button" onClick={() => set({ before: to.join(" ") })}>
      {text}
    </button>
  );
  return (
    <>
      <table class="audit-rows">
        <thead>
          <tr>
            <th>When ({zoneName(shown[0].time)})</th>
            <th>Who</th>
            <th>What</th>
          </tr>
        </thead>
        <tbody>
          {shown.map((entry) => (
            <Row key={entry.id} entry={entry} />
          ))}
        </tbody>
      </table>
      <p class="tools pager">
        {cursors.length > 0 && turn("Newer", cursors.slice(0, -1))}
        {data.length > PAGE_ENTRIES && turn("Older", [...cursors, shown[PAGE_ENTRIES - 1].id])}
      </p>
    </>
  );
}

export function Audit() {
  const [q, cursors] = [param("change"), param("before")?.split(" ") ?? []];
  // One entry more than is shown tells whether there is an older page.
  const loaded = useIncidents("The audit log", url("audit", { q, limit: PAGE_ENTRIES + 1, before: cursors.at(-1) }));
  const table = async () => ({
    columns: [...CSV_COLUMNS],
    rows: (await everyEntry(q)).map((entry) => CSV_COLUMNS.map((column) => entry[column])),
  });
  return (
    <Panel
      title="Audit log"
      note="Of every stream, the newest first."
      tools={<Export name="audit log" scope={{ filter: q }} table={table} />}
    >
      <div class="tools incident-filters">
        <input
          type="search"
          aria-label="Search the audit log"
          placeholder="Name, id or any words"
          maxLength={200}
          value={q ?? ""}
          onInput={(event) => set({ change: event.currentTarget.value, before: null })}
        />
      </div>
      <Await of={loaded} empty={q ? "No change matches." : "Nothing has been changed yet."}>
        {(data) => <Entries data={data} cursors={cursors} />}
      </Await>
    </Panel>
  );
}
