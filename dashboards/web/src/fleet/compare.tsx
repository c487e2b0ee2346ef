/** This view charts the sensors of several chosen nodes together. */
import { useState } from "preact/hooks";
import { count } from "../core/format";
import { range } from "../core/range";
import { href, param, set } from "../core/route";
import { alerts } from "../core/step";
import type { Frame } from "../core/types";
import { Empty, Panel, useShown } from "../ui/controls";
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

/** Name the nodes of a link that a chart has no room for. A press puts one in the place of the last that is drawn. */
function LeftOut({ nodes, onDraw }: { nodes: string[]; onDraw: (node: string) => void }) {
  const [shown, more] = useShown("nodes left out", nodes);
  return (
    <div class="tools">
      <span>
        {MOST_ENTITIES} of {count(MOST_ENTITIES + nodes.length, "nodes")} are drawn. Left out:
      </span>
      {shown.map((node) => (
        <button key={node} type="button" aria-label={`Draw ${node} in place of the last`} onClick={() => onDraw(node)}>
          {node}
        </button>
      ))}
      {more}
    </div>
  );
}

export function Compare({ frame: now }: { frame: Frame }) {
  const listed = namesIn(param("nodes") ?? param("node") ?? "", now.names);
  const [nodes, leftOut] = [listed.slice(0, MOST_ENTITIES), listed.slice(MOST_ENTITIES)];
  const choose = (chosen: string[]) => set({ nodes: chosen.join() || "," });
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
                onClick={() => choose(listed.filter((one) => one !== node))}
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
        {leftOut.length > 0 && (
          <LeftOut
            nodes={leftOut}
            onDraw={(node) => choose(listed.filter((one) => one !== node).toSpliced(MOST_ENTITIES - 1, 0, node))}
          />
        )}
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
        note="Drag along a chart to zoom. Of many lines, press one in the key to bring it forward."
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
