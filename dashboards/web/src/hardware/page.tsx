/** This view shows a period's faults by part and model, their time to repair, repeat offenders and replacements. */

import { useMemo } from "preact/hooks";
import type { HardwareReport } from "../core/api.generated";
import { useFetch } from "../core/fetching";
import { clock, count } from "../core/format";
import { firing, streamUrl } from "../core/live";
import { dataOf } from "../core/loader";
import { periodQuery } from "../core/range";
import { Await } from "../ui/await";
import { Panel } from "../ui/controls";
import { changes } from "../ui/useAction";
import { BY_MODEL, BY_PART, FAULTS, OFFENDERS, REPAIRS, REPLACEMENTS } from "./columns";
import "./hardware.css";
import { TablePanel } from "./tables";

function coverage({ start, end, recorded_from }: HardwareReport): string {
  if (!recorded_from || Date.parse(recorded_from) > Date.parse(end)) return "The daemon has no record of this period.";
  const isCut = Date.parse(recorded_from) > Date.parse(start);
  return isCut ? `The record begins at ${clock(recorded_from)}, so the figures cover only the time since.` : "";
}

function Summary({ report }: { report: HardwareReport }) {
  const { faults, replacements } = report.totals;
  return (
    <>
      <p>
        <b>
          {count(report.nodes, "nodes")} had {count(faults, "faults")} in {count(report.incidents, "incidents")}, and{" "}
          {count(replacements, "replacements")}.
        </b>{" "}
        {coverage(report)}
      </p>
      <p class="note">
        A fault is one node's share in a warning or critical incident that began or returned in the period. Left out are{" "}
        {count(report.marked_false, "incidents")} marked as false, and {report.without_node} that blamed no single node,
        such as an outage or a warm room.
      </p>
    </>
  );
}

function Tables({ report }: { report: HardwareReport }) {
  const noFault = "No fault in this period.";
  const hint = "Models come from the inventory's model column, or from exporters' series such as node_dmi_info.";
  return (
    <>
      <div class="hardware-pair">
        <TablePanel
          title="By model"
          note={report.by_model.some((row) => !row.model) ? hint : undefined}
          columns={BY_MODEL}
          rows={report.by_model}
          ifEmpty="No node is on record for this period."
        />
        <TablePanel
          title="Time to repair"
          note="From the first firing to the repair or the recovery."
          columns={REPAIRS}
          rows={report.totals.faults ? report.repairs : []}
          ifEmpty={noFault}
        />
      </div>
      <TablePanel
        title="By part and model"
        note="A fault counts under the part of its gravest finding. The nodes are all that had the model, faulty or not."
        columns={BY_PART}
        rows={report.by_part}
        ifEmpty={noFault}
      />
      <TablePanel
        title="Repeat offenders"
        columns={OFFENDERS}
        rows={report.repeat_offenders}
        total={report.totals.repeat_offenders}
        ifEmpty="No node had more than one fault."
      />
      <TablePanel
        title="Replacements"
        columns={REPLACEMENTS}
        rows={report.replacements}
        total={report.totals.replacements}
        ifEmpty="No serial has changed."
      />
      <TablePanel title="Faults" columns={FAULTS} rows={report.faults} total={report.totals.faults} ifEmpty={noFault} />
    </>
  );
}

export function Hardware() {
  const version = useMemo(() => ({}), [firing.value, changes.value]);
  const loaded = useFetch("The hardware report", streamUrl("hardware", periodQuery()), version);
  const report = dataOf(loaded);
  const download = (
    <a class="button" href={streamUrl("hardware/report", periodQuery())} download>
      Download as one page
    </a>
  );
  return (
    <div class="stack">
      <Panel title="Hardware" tools={report && download}>
        <Await of={loaded}>{(data) => <Summary report={data} />}</Await>
      </Panel>
      {report && <Tables report={report} />}
    </div>
  );
}
