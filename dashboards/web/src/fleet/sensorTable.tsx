/** These panels show a stream's peer groups, the margins learned in each, and what the daemon has taken each sensor for. */
import { extent, groups, median } from "d3-array";
import { bySubsystem, subsystemTitle } from "../core/checks";
import { count, moment, natural, number, words } from "../core/format";
import { latest } from "../core/live";
import { useRemembered } from "../core/place";
import { href } from "../core/route";
import type { Frame, StreamStatus } from "../core/types";
import { readings } from "../glyphs/values";
import { Panel } from "../ui/controls";
import { trimmed } from "../ui/csv";
import { asOfNow, atStep, Export } from "../ui/export";

const BAD = { high: "high", low: "low", both: "high or low", none: "never" };

type Sensors = StreamStatus["sensor_table"];

/** Name a few of a peer group's nodes, and all of them on request. */
function PeerGroup({ group: { name, nodes, examples } }: { group: StreamStatus["groups"][number] }) {
  const [isOpen, setOpen] = useRemembered(`members of ${name}`, false);
  const frame = isOpen ? latest.value : undefined;
  const members = frame?.names.filter((_, row) => frame.labels.group?.[row] === name).sort(natural);
  const isWhole = examples.length >= nodes;
  return (
    <div>
      <p class="written">
        <b>{name}</b>: {count(nodes, "nodes")}, {isWhole ? "namely" : "such as"} {examples.join(", ")}.{" "}
        {!isWhole && (
          <button
            type="button"
            aria-expanded={isOpen}
            aria-label={`Members of ${name}`}
            onClick={() => setOpen(!isOpen)}
          >
            Members
          </button>
        )}
      </p>
      {isOpen && (
        <p class="tools members">
          {members?.map((node) => (
            <a key={node} href={href({ view: "node", node })}>
              {node}
            </a>
          )) ?? "They are not known until the latest step has come."}
        </p>
      )}
    </div>
  );
}

/** Return how many nodes have a reading of a sensor in a frame, and the least, the median and the greatest of those. */
function sampleOf(frame: Frame, column: number) {
  const values = column < 0 ? [] : readings(frame, column);
  const [least, most] = extent(values);
  return { nodes: values.length, figures: [least, median(values), most] };
}

/** List the sensors that are not of checks, each with the reason for its role and with what it reads. */
function MeasuredSensors({ stream, sensors }: { stream: string; sensors: Sensors }) {
  const frame = latest.value;
  const columns = new Map(frame?.sensors.map(({ name }, column) => [name, column]));
  const rows = sensors.map((one) => ({ ...one, sample: frame && sampleOf(frame, columns.get(one.name) ?? -1) }));
  const titles = ["Sensor", "Role", "Part", "Unit", "Bad", "From", "Reason"];
  const cells = (one: Sensors[number]) => [one.name, one.role, one.part || "node", one.unit, BAD[one.bad], one.source];
  const table = () => ({
    columns: [...titles, "Least", "Median", "Greatest", "Nodes"],
    rows: rows.map(({ sample, ...one }) => [
      ...cells(one),
      one.reason,
      ...(sample ? [...sample.figures.map((value) => value && trimmed(value)), sample.nodes] : []),
    ]),
  });
  const inWords = ({ nodes, figures: [least, middle, most] }: ReturnType<typeof sampleOf>) => {
    if (!nodes) return "none";
    const span = least === most ? number(least) : `${number(least)} to ${number(most)}, median ${number(middle)}`;
    return `${span}, on ${count(nodes, "nodes")}`;
  };
  return (
    <Panel
      title="Sensor table"
      note={`[stream.sensor] in the config overrules it.${frame ? ` The readings are of ${moment(frame.time)}.` : ""}`}
      class="whole-row"
      tools={<Export name={`sensors of ${stream}`} scope={frame ? atStep(frame) : asOfNow()} table={table} />}
    >
      {/* biome-ignore lint/a11y/noNoninteractiveTabindex: An element that scrolls must be reachable by keyboard. */}
      <div class="sideways" tabIndex={0}>
        <table class="list words sensor-table">
          <thead>
            <tr>
              {[...titles, "Readings"].map((title) => (
                <th key={title}>{title}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {rows.map(({ sample, ...one }) => (
              <tr key={one.name}>
                {cells(one).map((text, column) => (
                  <td key={titles[column]}>{text}</td>
                ))}
                <td class="why">{one.reason}</td>
                <td class="samples">{sample ? inWords(sample) : "not known"}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </div>
    </Panel>
  );
}

/** List the sensors of checks with a line for each check, which opens to show them. */
function CheckSensors({ stream, sensors }: { stream: string; sensors: Sensors }) {
  const titles = new Map(latest.value?.sensors.map(({ check, title }) => [check, title]));
  const columns = ["name", "subsystem", "check", "part", "unit", "bad", "source"] as const;
  const table = () => ({ columns: [...columns], rows: sensors.map((one) => columns.map((key) => one[key])) });
  return (
    <Panel
      title="Sensors of checks"
      note={`${count(sensors.length, "sensors")}. Open a check to see its own.`}
      class="double checks"
      tools={<Export name={`checks of ${stream}`} scope={asOfNow()} table={table} />}
    >
      <div class="grid">
        {bySubsystem(sensors, (sensor) => sensor.subsystem).map(([subsystem, all]) => (
          <div key={subsystem}>
            <h3>{subsystemTitle(subsystem)}</h3>
            {groups(all, (sensor) => sensor.check).map(([check, own]) => (
              <details key={check}>
                <summary>
                  {titles.get(check) ?? words(check)} <span class="note">{own.length}</span>
                </summary>
                <ul class="note">
                  {own
                    .toSorted((a, b) => natural(a.name, b.name))
                    .map(({ name, unit, bad }) => (
                      <li key={name}>
                        {name}
                        {unit && ` (${unit})`}
                        {bad === "none" && ", not judged by its value"}
                      </li>
                    ))}
                </ul>
              </details>
            ))}
          </div>
        ))}
      </div>
    </Panel>
  );
}

export function SensorTable({ status }: { status: StreamStatus }) {
  if (!status.sensor_table.length) return null;
  const checks = status.sensor_table.filter((sensor) => sensor.role === "check");
  const others = status.sensor_table.filter((sensor) => sensor.role !== "check");
  const found = status.groups.some((group) => group.source === "found");
  return (
    <>
      <Panel
        title="Peer groups"
        note={found ? "Found from the sensors that nodes have, and how they behave." : "As the config says."}
      >
        {status.groups.map((group) => (
          <PeerGroup key={group.name} group={group} />
        ))}
      </Panel>
      {status.groups.some((group) => group.margins.length) && (
        <Panel
          title="Learned margins"
          note="A rule warns only beyond what this site's healthy nodes do. The margins narrow over the first day."
          class="double"
          tools={<Export name={`margins of ${status.name}`} scope={asOfNow()} />}
        >
          <table class="list words">
            <thead>
              <tr>
                {["Peer group", "Rule", "Margin"].map((title) => (
                  <th key={title}>{title}</th>
                ))}
              </tr>
            </thead>
            <tbody>
              {status.groups.flatMap((group) =>
                group.margins.map((margin) => (
                  <tr key={`${group.name} ${margin.rule} ${margin.text}`}>
                    <td>{group.name}</td>
                    <td>{margin.rule}</td>
                    <td>Here {margin.text}.</td>
                  </tr>
                )),
              )}
            </tbody>
          </table>
        </Panel>
      )}
      {others.length > 0 && <MeasuredSensors stream={status.name} sensors={others} />}
      {checks.length > 0 && <CheckSensors stream={status.name} sensors={checks} />}
    </>
  );
}
