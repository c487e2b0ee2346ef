/** This view charts the sensors of several chosen nodes together. */
import { useState } from "preact/hooks";
import { range } from "../core/range";
import { href, param, set } from "../core/route";
import { alerts, frame } from "../core/step";
import type { Frame } from "../core/types";
import { Empty, Panel } from "../ui/controls";
import { namesIn, neighbours } from "./places";
import { checksAmong, SensorSelect, sensorsOf } from "./sensors";
import { MOST_ENTITIES, Trends } from "./trend";

/** Return a link to a comparison of a node with its neighbours. */
export function besideNeighbours(now: Frame | undefined, node: string, sensor?: string | null): string {
  const nodes = [node, ...(now ? neighbours(now, node) : [])];
  return href({ view: "compare", nodes: nodes.join(), sensor: sensor ?? null });
}

function AddNode({ names, onAdd }: { names: string[]; onAdd: (node: string) => void }) {
  const [[text, setText], [missed, setMissed]] = [useState(""), useState("")];
  const wanted = text.trim().toLowerCase();
  const found = names.filter((name) => name.toLowerCase().includes(wanted));
  const submit = (event: SubmitEvent) => {
    event.preventDefault();
    const node = found.find((name) => name.toLowerCase() === wanted) ?? found.at(0);
    setMissed(node ? "" : `No other node is named like “${text}”.`);
    if (!node) return;
    onAdd(node);
    setText("");
  };
  return (
    <form class="tools" onSubmit={submit}>
      <input
        list="comparable"
        aria-label="Node to add"
        placeholder="Name of a node"
        required
        value={text}
        onInput={(event) => setText(event.currentTarget.value)}
      />
      <datalist id="comparable">
        {found.slice(0, 12).map((name) => (
          <option key={name} value={name} />
        ))}
      </datalist>
      <button type="submit">Add</button>
      {missed && <span class="error">{missed}</span>}
    </form>
  );
}

export function Compare() {
  const now = frame.value;
  if (!now) return <Empty>There are no readings to compare yet.</Empty>;
  const listed = namesIn(param("nodes") ?? param("node") ?? "", now.names);
  const nodes = listed.slice(0, MOST_ENTITIES);
  const choose = (chosen: string[]) => set({ nodes: chosen.slice(0, MOST_ENTITIES).join() || "," });
  const room = nodes.length < MOST_ENTITIES;
  const near = room ? neighbours(now, nodes[0]).filter((node) => !nodes.includes(node)) : [];
  const names = [...new Set([...sensorsOf(now, nodes), ...checksAmong(now, [param("sensor")])])];
  const sensor = names.find((name) => name === param("sensor"));
  const telling = alerts.value.filter((alert) => alert.entities.includes(nodes[0])).flatMap((alert) => alert.sensors);
  return (
    <div class="stack">
      <Panel title="Nodes to compare" note={room ? "" : `A chart holds at most ${MOST_ENTITIES}.`}>
        <div class="tools">
          {nodes.map((node) => (
            <span key={node} class="chip">
              <a href={href({ view: "node", node })}>{node}</a>
              {!now.names.includes(node) && <span class="note">not in this step</span>}
              <button
                type="button"
                aria-label={`Remove ${node}`}
                onClick={() => choose(nodes.filter((one) => one !== node))}
              >
                ×
              </button>
            </span>
          ))}
          {room && (
            <AddNode
              names={now.names.filter((name) => !nodes.includes(name))}
              onAdd={(node) => choose([...nodes, node])}
            />
          )}
        </div>
        {near.length > 0 && (
          <div class="tools">
            <button type="button" onClick={() => choose([...nodes, ...near])}>
              Add the neighbours of {nodes[0]}
            </button>
            <span class="note">{near.join(", ")}</span>
          </div>
        )}
      </Panel>
      <Panel
        title="Comparison"
        note="Drag along a chart to zoom."
        tools={<SensorSelect names={names} chosen={sensor} all="All" />}
      >
        {nodes.length ? (
          <Trends
            entities={nodes}
            sensors={sensor ? [sensor] : names}
            first={sensor ? [] : telling}
            findable={sensor ? [] : now.sensors.flatMap(({ name, subsystem }) => (subsystem ? name : []))}
            height={sensor ? Math.min(440, innerWidth * 0.75) : 190}
            {...range.value}
          />
        ) : (
          <Empty>Add a node above, or choose Compare in the health table.</Empty>
        )}
      </Panel>
    </div>
  );
}
