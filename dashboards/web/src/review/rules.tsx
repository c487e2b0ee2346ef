/** This view shows how often each rule was right at this site, and what would have spared its false incidents. */

import { url } from "../core/api";
import type { RuleQuality } from "../core/api.generated";
import { name } from "../core/live";
import { dataOf } from "../core/loader";
import { period, periodQuery, setPreset } from "../core/range";
import { href, param } from "../core/route";
import { useIncidents } from "../incidents/data";
import { Await } from "../ui/await";
import { Empty, Panel } from "../ui/controls";
import { Export, overPeriod } from "../ui/export";
import { noIncident } from "../ui/present";
import { ProposalPanel } from "./proposal";

function Count({ rule, verdict, value }: { rule: RuleQuality; verdict: string | null; value: number }) {
  const link = href({
    view: "incidents",
    rule: rule.rule,
    verdict,
    from: param("from") ?? period.value.preset ?? null,
  });
  return <td>{value ? <a href={link}>{value}</a> : 0}</td>;
}

function Row({ rule }: { rule: RuleQuality }) {
  const marked = rule.real + rule.false;
  return (
    <tr>
      <th scope="row">
        <code>{rule.rule}</code>
        <p class="note for-desks">{rule.description}</p>
      </th>
      <Count rule={rule} verdict={null} value={rule.incidents} />
      <Count rule={rule} verdict="real" value={rule.real} />
      <Count rule={rule} verdict="false" value={rule.false} />
      <Count rule={rule} verdict="none" value={rule.incidents - marked} />
      <td>{marked ? <b>{Math.round((100 * rule.real) / marked)}%</b> : "–"}</td>
    </tr>
  );
}

function RuleTable({ rules }: { rules: RuleQuality[] }) {
  if (!rules.length)
    return (
      <Empty>
        {noIncident()}{" "}
        {period.value.preset !== "all" && (
          <button type="button" onClick={() => setPreset("all")}>
            Look in all that is stored
          </button>
        )}
      </Empty>
    );
  return (
    <table class="rule-rows">
      <thead>
        <tr>
          {["Rule", "Incidents", "Real", "False", "Not marked", "Right"].map((title) => (
            <th key={title}>{title}</th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rules.map((rule) => (
          <Row key={rule.rule} rule={rule} />
        ))}
      </tbody>
    </table>
  );
}

export function Rules() {
  const loaded = useIncidents("The rules' record", url("quality", { stream: name.value, ...periodQuery() }));
  const rules = dataOf(loaded)?.rules;
  const table = () => ({
    columns: ["rule", "incidents", "real", "false"],
    rows: (rules ?? []).map((one) => [one.rule, one.incidents, one.real, one.false]),
  });
  return (
    <div class="stack">
      <Panel
        title="How often each rule was right"
        note="Of the incidents that were marked real or false on their pages. One with several rules counts for each."
        tools={rules && <Export name={`rules of ${name.value}`} scope={overPeriod()} table={table} />}
      >
        <Await of={loaded}>{(data) => <RuleTable rules={data.rules} />}</Await>
      </Panel>
      {rules?.map((rule) =>
        rule.proposals.length ? (
          <ProposalPanel key={rule.rule} rule={rule.rule} proposal={rule.proposals[0]} />
        ) : (
          rule.false > 0 && (
            <Panel key={rule.rule} title={`No proposal for ${rule.rule}`}>
              <p>
                The present config would already have spared its false incidents, or an earlier release stored them
                without their findings.
              </p>
            </Panel>
          )
        ),
      )}
    </div>
  );
}
