/** This view ranks the nodes of a fleet over the period, least healthy first. */

import { max } from "d3-array";
import type { RankedNode } from "../core/api.generated";
import { checkName, isFailed } from "../core/checks";
import { useFetch } from "../core/fetching";
import { count, iso, moment, natural, number } from "../core/format";
import { firing, RANK, streamUrl } from "../core/live";
import { dataOf } from "../core/loader";
import { periodQuery, range } from "../core/range";
import { choice, href, param, set } from "../core/route";
import { frame } from "../core/step";
import { Await } from "../ui/await";
import { Panel, Select, useShown } from "../ui/controls";
import { Dated } from "../ui/dated";
import { Export, overPeriod } from "../ui/export";
import { SeverityMark } from "../ui/marks";
import { besideNeighbours } from "./compare";

type Ranked = RankedNode & { rank: number };

/** The daemon ranks at most this many nodes. */
const ALL = "200000";
const SIZES = ["25", "10", "100", "1000", ALL];
const FIELDS = [
  "rank",
  "entity",
  "score",
  "severity",
  "firing",
  "incidents",
  "sensor",
  "reason",
  "group",
  "rack",
  "slot",
  "firing_severity",
] as const;
const PRESENT_FIELDS = ["time", "sensor", "reading"] as const;

const CHECK_COLUMNS = ["checks_passed", "checks_failed", "failed_checks"];
const MOST_FAILURES = 3;

const failed = ({ checks }: Ranked) => checks?.failed ?? -1;
const alarm = (node: Ranked) => (node.severity ? RANK[node.severity] + 3 * Number(node.firing) : 0);
const place = ({ rack, slot }: Ranked) => [rack, slot].filter(Boolean).join(" / ");

/** A column's `order` is the one that the first click gives: the worst first, or names from A. */
const COLUMNS: Record<string, { title: string; order: (a: Ranked, b: Ranked) => number; falls?: boolean }> = {
  rank: { title: "#", order: (a, b) => a.rank - b.rank },
  node: { title: "Node", order: (a, b) => natural(a.entity, b.entity) },
  score: { title: "Score", order: (a, b) => b.score - a.score, falls: true },
  state: { title: "Alert", order: (a, b) => alarm(b) - alarm(a), falls: true },
  incidents: { title: "Incidents", order: (a, b) => b.incidents - a.incidents, falls: true },
  checks: { title: "Checks", order: (a, b) => failed(b) - failed(a), falls: true },
  place: { title: "Rack / slot", order: (a, b) => natural(place(a), place(b)) },
  reason: { title: "Reason", order: (a, b) => natural(a.sensor ?? "", b.sensor ?? "") || natural(a.reason, b.reason) },
};

/** This shows a node's worst severity in the period, and then what it is under now. */
function AlertState({ node: { severity, firing_severity: now } }: { node: RankedNode }) {
  if (!severity) return <span class="note">{now ? `none, now ${now}` : "none"}</span>;
  const since = now === severity ? "firing" : now ? `earlier, now ${now}` : "ended";
  return (
    <>
      <SeverityMark severity={severity} /> <span class="note">{since}</span>
    </>
  );
}

/** The daemon begins a reason with its time in RFC 3339, which the page shows in the chosen zone. */
function Reason({ text }: { text: string }) {
  const [, time, sentence] = /^At (\S+Z): (.*)/s.exec(text) ?? [];
  if (!time) return text;
  return (
    <Dated label="At its worst" time={time}>
      {sentence}
    </Dated>
  );
}

function Tally({ checks }: Pick<RankedNode, "checks">) {
  if (!checks) return <span class="note">none</span>;
  return (
    <>
      {checks.failed > 0 && <b class={`sign ${checks.failures[0].state}`}>{checks.failed} failed </b>}
      <span class="note">{checks.passed} passed</span>
    </>
  );
}

function Failures({ node: { entity, checks } }: { node: RankedNode }) {
  if (!checks?.failed) return null;
  return (
    <ul class="failures">
      {checks.failures
        .filter(isFailed)
        .slice(0, MOST_FAILURES)
        .map((check) => (
          <li key={`${check.check} ${check.part}`} class={check.state}>
            <b class="sign">Fails:</b>{" "}
            <a href={href({ view: "node", node: entity, sensor: check.sensors[0] })}>{checkName(check)}</a>
            {check.value && ` (${check.value})`}
          </li>
        ))}
      {checks.failed > MOST_FAILURES && (
        <li class="note">
          <a href={href({ view: "node", node: entity })}>and {checks.failed - MOST_FAILURES} more</a>
        </li>
      )}
    </ul>
  );
}

function Row({ node, worst, checked }: { node: Ranked; worst: number; checked: boolean }) {
  const isListed = node.checks?.failures.some((check) => check.sensors.includes(node.present?.sensor ?? ""));
  return (
    <tr>
      <td class="rank">{node.rank}</td>
      <td class="node">
        <a href={href({ view: "node", node: node.entity, sensor: node.sensor })}>{node.entity}</a>
      </td>
      <td class="score">
        <span class="gauge" style={{ "--share": node.score / worst }} />
        {number(node.score)}
      </td>
      <td class="state">
        <AlertState node={node} />
      </td>
      <td class="incidents">
        {node.incidents}
        <span class="narrow"> {node.incidents === 1 ? "incident" : "incidents"}</span>
      </td>
      {checked && (
        <td class="checks">
          <Tally checks={node.checks} />
        </td>
      )}
      <td class="place">{place(node)}</td>
      <td class="reason">
        <Reason text={node.reason} />
        <Failures node={node} />
        {node.present && !isListed && (
          <Dated label="Latest step" time={node.present.time}>
            {node.present.summary}
          </Dated>
        )}
      </td>
      <td class="action">
        <a
          href={besideNeighbours(frame.value, node.entity, node.sensor)}
          aria-label={`Compare ${node.entity} with its neighbours`}
        >
          Compare
        </a>
      </td>
    </tr>
  );
}

/** Name the nodes that are under a warning or a critical alert now, and yet rank too low over the period to be listed. */
function Unlisted({ nodes }: { nodes: Ranked[] }) {
  const listed = new Set(nodes.map(({ entity }) => entity));
  const alerting = new Set(firing.value.flatMap(({ severity, entities }) => (severity === "info" ? [] : entities)));
  const [shown, more] = useShown("unlisted nodes", [...alerting].filter((one) => !listed.has(one)).sort(natural));
  if (!shown.length) return null;
  return (
    <p class="tools">
      <span class="note">Not listed, but under an alert now:</span>
      {shown.map((node) => (
        <a key={node} href={href({ view: "node", node })}>
          {node}
        </a>
      ))}
      {more}
    </p>
  );
}

export function Health() {
  const [{ start, end }, limit] = [range.value, choice("worst", SIZES)];
  const address = streamUrl("health", { ...periodQuery(), start: iso(start), limit });
  const loaded = useFetch("The ranking", address, `${end} ${firing.value.map(({ id, time }) => id + time)}`);
  const data = dataOf(loaded);
  const reversed = param("reversed") !== null;
  const by = choice("sort", Object.keys(COLUMNS));
  const nodes = (data?.nodes ?? [])
    .map((node, index) => ({ ...node, rank: index + 1 }))
    .sort((a, b) => (reversed ? -1 : 1) * COLUMNS[by].order(a, b));
  const worst = max(nodes, (node) => node.score) || 1;
  const checked = nodes.some((node) => node.checks);
  const columns = Object.entries(COLUMNS).filter(([key]) => checked || key !== "checks");
  const table = () => ({
    columns: [...FIELDS, ...PRESENT_FIELDS.map((field) => `present_${field}`), ...(checked ? CHECK_COLUMNS : [])],
    rows: nodes.map((node) => [
      ...FIELDS.map((field) => node[field]),
      ...PRESENT_FIELDS.map((field) => node.present?.[field]),
      ...(checked ? [node.checks?.passed, node.checks?.failed, node.checks?.failures.map(checkName).join("; ")] : []),
    ]),
  });
  const tools = (
    <>
      <Select
        name="worst"
        label="Worst"
        fallback={SIZES[0]}
        options={SIZES.toSorted(natural).map((size) => [size, size === ALL ? "All" : size])}
      />
      {nodes.length > 0 && <Export name="health" scope={overPeriod()} table={table} />}
    </>
  );
  const note =
    data &&
    `${nodes.length} of ${count(data.total, "nodes")}, from ${moment(start)} to ${moment(end)}.${checked ? " Checks are as of the last step." : ""}`;
  return (
    <Panel title="Least healthy nodes" note={note} tools={tools}>
      <Await of={loaded} empty="No node has readings in this period." isEmpty={() => !nodes.length}>
        {({ sampled }) => (
          <>
            <table class="health">
              <thead>
                <tr>
                  {columns.map(([key, { title, falls = false }]) => (
                    <th
                      key={key}
                      class={key}
                      aria-sort={key !== by ? undefined : falls === reversed ? "ascending" : "descending"}
                    >
                      <button
                        type="button"
                        onClick={() => set({ sort: key, reversed: key === by && !reversed ? 1 : null })}
                      >
                        {title}
                      </button>
                    </th>
                  ))}
                  <td />
                </tr>
              </thead>
              <tbody>
                {nodes.map((node) => (
                  <Row key={node.entity} node={node} worst={worst} checked={checked} />
                ))}
              </tbody>
            </table>
            {sampled && <p class="note">The scores rest on a sample of the period's steps.</p>}
            <Unlisted nodes={nodes} />
          </>
        )}
      </Await>
    </Panel>
  );
}
