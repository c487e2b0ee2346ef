/** These panels show a stream's peer groups, the margins learned in each, and the role that the daemon has given to each sensor. */
import { count } from "../core/format";
import type { StreamStatus } from "../core/types";
import { Panel } from "../ui/controls";
import { Export } from "../ui/export";

const BAD = { high: "high", low: "low", both: "high or low", none: "never" };

export function SensorTable({ status }: { status: StreamStatus }) {
  if (!status.sensor_table.length) return null;
  const found = status.groups.some((group) => group.source === "found");
  return (
    <>
      <Panel
        title="Peer groups"
        note={found ? "Found from the sensors that nodes have, and how they behave." : "As the config says."}
      >
        {status.groups.map((group) => (
          <p key={group.name}>
            <b>{group.name}</b>: {count(group.nodes, "nodes")}, such as {group.examples.slice(0, 3).join(", ")}.
          </p>
        ))}
      </Panel>
      {status.groups.some((group) => group.margins.length) && (
        <Panel
          title="Learned margins"
          note="A rule warns only beyond what this site's healthy nodes do. The margins narrow over the first day."
          class="double"
          tools={<Export name={`margins of ${status.name}`} />}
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
      <Panel
        title="Sensor table"
        note="[stream.sensor] in the config overrules it."
        class="double"
        tools={<Export name={`sensors of ${status.name}`} />}
      >
        <table class="list words">
          <thead>
            <tr>
              {["Sensor", "Role", "Part", "Unit", "Bad", "From"].map((title) => (
                <th key={title}>{title}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {status.sensor_table.map((sensor) => (
              <tr key={sensor.name}>
                <td>{sensor.name}</td>
                <td>{sensor.role}</td>
                <td>{sensor.part || "node"}</td>
                <td>{sensor.unit}</td>
                <td>{BAD[sensor.bad]}</td>
                <td>{sensor.source}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </Panel>
    </>
  );
}
