/** This view lists past and present incidents, with filters and pages. */

import type { ComponentChildren } from "preact";
import { type Query, url } from "../core/api";
import type { IncidentPage } from "../core/api.generated";
import { clock, count, words, zoneName } from "../core/format";
import { nodesOf, OUTCOMES, peakOf } from "../core/incident";
import { name } from "../core/live";
import type { NameOf } from "../core/parameters";
import { useRemembered } from "../core/place";
import { period, periodQuery, setPreset } from "../core/range";
import { param, set } from "../core/route";
import type { Incident } from "../core/types";
import { Await } from "../ui/await";
import { Panel, Select } from "../ui/controls";
import type { Cell } from "../ui/csv";
import { Export, overPeriod } from "../ui/export";
import { Badges, incidentLink, lasted, lastedMs, NodeTags, SeverityMark } from "../ui/marks";
import { noIncident } from "../ui/present";
import { everyIncident, useIncidents } from "./data";

const KINDS = ["degraded", "outlier", "limit", "silent", "sensor_fault", "fleet_shift", "shape", "disruption"];

/** These changes to the address clear the list's filters. */
const NO_FILTERS = { q: null, state: null, severity: null, kind: null, rule: null, verdict: null, page: null };

function Row({ incident }: { incident: Incident }) {
  const { outcome } = incident;
  return (
    <tr class={incident.worst}>
      <td class="severity">
        <SeverityMark severity={incident.worst} />
      </td>
      <td class="cause">
        <a href={incidentLink(incident)}>{incident.cause}</a>
        <p class="tools">
          <span class="note">{words(incident.kind)}</span>
          <NodeTags event={peakOf(incident)} most={4} time={incident.ended && incident.started} />
          {outcome && !incident.decided && <span class="badge">{OUTCOMES[outcome]}</span>}
          <Badges alert={incident} />
        </p>
      </td>
      <td class="started">{clock(incident.started).slice(0, 16)}</td>
      <td class="ended">
        {incident.ended ? (
          clock(incident.ended).slice(0, 16)
        ) : (
          <b class={incident.severity}>firing{incident.severity !== incident.worst && ` as ${incident.severity}`}</b>
        )}
      </td>
      <td class="lasted">{lasted(incident)}</td>
    </tr>
  );
}

interface Paging {
  query: Query;
  limit: number;
  /** These are the cursors of the pages after the first, up to the page that is shown. */
  cursors: string[];
  onPage: (cursors: string[]) => void;
  none: ComponentChildren;
}

function Rows({ data, limit, cursors, onPage }: Paging & { data: IncidentPage }) {
  const [before, next] = [cursors.length * limit, data.next];
  return (
    <div class="incident-rows">
      <table>
        <thead>
          <tr>
            {["Severity", "What", `Start (${zoneName(data.incidents[0]?.started ?? 0)})`, "End", "Lasted"].map(
              (title) => (
                <th key={title}>{title}</th>
              ),
            )}
          </tr>
        </thead>
        <tbody>
          {data.incidents.map((incident) => (
            <Row key={incident.id} incident={incident} />
          ))}
        </tbody>
      </table>
      <p class="tools pager">
        <span class="note">
          {(next || before > 0) && `${before + 1} to ${before + data.incidents.length} of `}
          {count(data.total, "incidents")}
        </span>
        {before > 0 && (
          <button type="button" onClick={() => onPage(cursors.slice(0, -1))}>
            Newer
          </button>
        )}
        {next && (
          <button type="button" onClick={() => onPage([...cursors, next])}>
            Older
          </button>
        )}
      </p>
    </div>
  );
}

function Pages(paging: Paging) {
  const { query, limit, cursors, none } = paging;
  const loaded = useIncidents("The incidents", url("incidents", { ...query, limit, cursor: cursors.at(-1) }));
  return (
    <Await of={loaded} empty={none} isEmpty={({ total }) => !total}>
      {(data) => <Rows {...paging} data={data} />}
    </Await>
  );
}

/** List all stored incidents, whatever the period, so that a node that fails repeatedly stands out. */
export function IncidentTable({ entity }: { entity?: string }) {
  const [cursors, setCursors] = useRemembered<string[]>(`incidents of ${entity}`, []);
  const query = { stream: name.value, entity };
  return <Pages query={query} limit={10} cursors={cursors} onPage={setCursors} none="None is stored." />;
}

const CSV_COLUMNS: Record<string, (incident: Incident) => Cell> = {
  id: (one) => one.id,
  stream: (one) => one.stream,
  worst: (one) => one.worst,
  kind: (one) => one.kind,
  started: (one) => one.started,
  ended: (one) => one.ended,
  seconds: (one) => Math.round(lastedMs(one) / 1000),
  entities: (one) => nodesOf(peakOf(one)).join(" "),
  sensors: (one) => peakOf(one).sensors.join(" "),
  cause: (one) => one.cause,
  repaired_by: (one) => one.repaired?.by,
  peak_time: (one) => one.peak?.time,
  outcome: (one) => one.outcome,
  acknowledged_by: (one) => one.acknowledged?.by,
  accepted_by: (one) => (one.decided?.type === "accepted" ? one.decided.by : null),
  comment: (one) => (one.decided ?? one.repaired ?? one.acknowledged)?.comment,
  verdict: (one) => one.verdict?.verdict,
  verdict_by: (one) => one.verdict?.by,
};

const cells = (incident: Incident) => Object.values(CSV_COLUMNS).map((cell) => cell(incident));

function Filter({ name, label, options }: { name: NameOf<string>; label: string; options: string[] }) {
  const entries = options.map((one): [string, string] => [one, words(one).replace(",", " or ")]);
  return <Select name={name} label={label} options={[["", "Any"], ...entries]} also={{ page: null }} />;
}

export function Incidents() {
  const filters = {
    q: param("q"),
    state: param("state"),
    worst: param("severity"),
    kind: param("kind"),
    rule: param("rule"),
    verdict: param("verdict"),
  };
  const query = { stream: name.value, ...periodQuery(), ...filters };
  const filtered = Object.values(filters).some(Boolean);
  const table = async () => ({ columns: Object.keys(CSV_COLUMNS), rows: (await everyIncident(query)).map(cells) });
  const none = (
    <>
      {filtered ? "No incident of this period matches." : noIncident()}{" "}
      {filtered && (
        <button type="button" onClick={() => set(NO_FILTERS)}>
          Clear the filters
        </button>
      )}{" "}
      {period.value.preset !== "all" && (
        <button type="button" onClick={() => setPreset("all")}>
          Look in all that is stored
        </button>
      )}
    </>
  );
  return (
    <Panel
      title="Incident history"
      note="The newest first."
      tools={
        <Export
          name={`incidents of ${name.value}`}
          scope={{
            ...overPeriod(),
            ...Object.fromEntries(Object.entries(filters).map(([key, value]) => [`filter_${key}`, value])),
          }}
          table={table}
        />
      }
    >
      <div class="tools incident-filters">
        <input
          type="search"
          aria-label="Search incidents"
          placeholder="Node, sensor or any words"
          maxLength={200}
          value={filters.q ?? ""}
          onInput={(event) => set({ q: event.currentTarget.value, page: null })}
        />
        <Filter name="state" label="State" options={["firing", "resolved"]} />
        <Filter name="severity" label="Severity" options={["critical", "warning,critical", "warning", "info"]} />
        <Filter name="kind" label="Kind" options={KINDS} />
        <Filter name="verdict" label="Verdict" options={["real", "false", "none"]} />
        {filters.rule && (
          <button type="button" title="Show every rule" onClick={() => set({ rule: null, page: null })}>
            Rule {filters.rule} ×
          </button>
        )}
      </div>
      <Pages
        query={query}
        limit={25}
        cursors={param("page")?.split(" ").map(decodeURIComponent) ?? []}
        onPage={(cursors) => set({ page: cursors.map(encodeURIComponent).join(" ") })}
        none={none}
      />
    </Panel>
  );
}
