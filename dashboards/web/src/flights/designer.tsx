/** This view lets an operator design a QCAT, preview what it would find, and save it. */

import { max } from "d3-array";
import { useState } from "preact/hooks";
import { call, session } from "../core/api";
import type { CategoryDistribution, NumberDistribution, QcatSpec, Replies } from "../core/api.generated";
import { count, number, words } from "../core/format";
import { useApi, useLoaded } from "../core/legacy";
import { streamUrl } from "../core/live";
import { Sized } from "../ui/canvas";
import { Chart } from "../ui/chart";
import { Empty, Panel } from "../ui/controls";
import { Export } from "../ui/export";
import { WhyOff } from "../ui/useAction";
import { type About, filters, qcatChanges, type Row } from "./data";
import { type Bins, HeatMap } from "./heatmap";
import { RecordTable } from "./tables";

type Distribution = CategoryDistribution | NumberDistribution;

type Draft = { given: Record<string, Bins>; vary: Record<string, Bins> };

const ROLES = { ignored: "ignored", given: "condition", vary: "variant" };
const [HEIGHT, AXIS] = [210, 92];
const HIDDEN = ["day", "flight", "tail", "scheduled"];

function asDraft(spec: QcatSpec): Draft {
  const { given = [] } = spec;
  return { ...spec, given: Array.isArray(given) ? Object.fromEntries(given.map((name) => [name, "category"])) : given };
}

/** Return the bins that an attribute gets when it is first given a role. */
function defaultBins(axis: Distribution): Bins {
  if (axis.kind === "category") return "category";
  const width = axis.high - axis.low;
  return width >= 2 ? Math.max(1, Number((width / 12).toPrecision(1))) : width / 10;
}

/** Return where a value lies along its axis, from 0 to 1, or undefined if it is missing or is not among the bars. */
function shareOf(axis: Distribution, value: unknown): number | undefined {
  if (value === null) return undefined;
  if (axis.kind === "number") return (Number(value) - axis.low) / (axis.high - axis.low);
  const index = axis.values.indexOf(String(value));
  return index === -1 ? undefined : (index + 0.5) / axis.counts.length;
}

function Axes({
  axes,
  sample,
  draft,
  onChange,
}: {
  axes: Distribution[];
  sample: Row[];
  draft: Draft;
  onChange: (draft: Draft) => void;
}) {
  const role = (name: string) => (name in draft.given ? "given" : name in draft.vary ? "vary" : "ignored");
  const assign = (name: string, to: string, bins: Bins) => {
    const [given, vary] = [draft.given, draft.vary].map((part) =>
      Object.fromEntries(Object.entries(part).filter(([other]) => other !== name)),
    );
    onChange({
      ...draft,
      given: to === "given" ? { ...draft.given, [name]: bins } : given,
      vary: to === "vary" ? { ...draft.vary, [name]: bins } : vary,
    });
  };
  const drawn = (room: number) => {
    const step = Math.max(room / axes.length, AXIS);
    const y = (axis: Distribution, value: unknown) => {
      const share = shareOf(axis, value);
      return share === undefined ? undefined : 16 + (HEIGHT - 32) * (1 - Math.min(Math.max(share, 0), 1));
    };
    const strand = (row: Row) =>
      axes
        .map((axis, index) => {
          const [here, before] = [
            y(axis, row[axis.name]),
            index ? y(axes[index - 1], row[axes[index - 1].name]) : undefined,
          ];
          return here === undefined ? "" : `${before === undefined ? "M" : "L"}${step * index + 8} ${here}`;
        })
        .join("");
    return (
      <div style={{ width: `${step * axes.length}px` }}>
        <svg width={step * axes.length} height={HEIGHT} role="img" aria-label="Parallel coordinates">
          <path class="strands" d={sample.map(strand).join("")} />
          {axes.map((axis, index) => {
            const [bar, peak] = [(HEIGHT - 32) / axis.counts.length, max(axis.counts) || 1];
            return (
              <g key={axis.name} transform={`translate(${step * index + 8},0)`} class={role(axis.name)}>
                <path
                  class="histogram"
                  d={`M0 16V${HEIGHT - 16}${axis.counts.map((one, i) => `M0 ${HEIGHT - 16 - bar * i}h${(0.55 * step * one) / peak}v${1 - bar}H0`).join("")}`}
                />
                <text y={10}>
                  {axis.kind === "category"
                    ? axis.values.at(-1)
                    : number(axis.high - axis.low === axis.counts.length ? axis.high - 1 : axis.high)}
                </text>
                <text y={HEIGHT - 2}>{axis.kind === "category" ? axis.values[0] : number(axis.low)}</text>
              </g>
            );
          })}
        </svg>
        <div class="roles" style={{ gridTemplateColumns: `repeat(${axes.length}, ${step}px)` }}>
          {axes.map((axis) => {
            const { name } = axis;
            const bins = draft.given[name] ?? draft.vary[name] ?? defaultBins(axis);
            return (
              <div key={name} class={role(name)}>
                <b title={name}>{words(name)}</b>
                <select
                  aria-label={`Role of ${name}`}
                  value={role(name)}
                  onChange={(event) => assign(name, event.currentTarget.value, bins)}
                >
                  {Object.entries(ROLES).map(([key, text]) => (
                    <option key={key} value={key}>
                      {text}
                    </option>
                  ))}
                </select>
                {typeof bins === "number" && role(name) !== "ignored" && (
                  <label class="note">
                    bin width{" "}
                    <input
                      type="number"
                      min={0}
                      step="any"
                      aria-label={`Bin width of ${name}`}
                      value={bins}
                      onChange={(event) => assign(name, role(name), Number(event.currentTarget.value))}
                    />
                  </label>
                )}
              </div>
            );
          })}
        </div>
      </div>
    );
  };
  return <Sized class="overflowing">{drawn}</Sized>;
}

export function Designer({ about }: { about: About }) {
  const library = useApi(streamUrl("qcats"), qcatChanges.value).data ?? [];
  const query = filters(about);
  const axes = useApi(streamUrl("records/distributions", query)).data ?? [];
  const sample = useApi(streamUrl("records", { ...query, order: "sample", limit: 250 })).data ?? [];
  const [[edited, setDraft], [title, setTitle], [error, setError]] = [useState<Draft>(), useState(""), useState("")];
  const active = library.find((one) => one.active);
  const draft = edited ?? (active && asDraft(active.spec));
  const runnable = draft && Object.keys(draft.vary).length > 0;
  const preview = useLoaded<string, Replies["POST streams/{name}/qcats/preview"]>(
    runnable ? `${streamUrl("qcats/preview", query)}#${JSON.stringify(draft)}` : null,
    undefined,
    (address) => {
      const cut = address.indexOf("#");
      return call(address.slice(0, cut), "POST", JSON.parse(address.slice(cut + 1)));
    },
  );
  if (!draft || !active) return <Empty>Loading…</Empty>;
  const change = (path: string, method: string, body?: unknown) =>
    call(streamUrl(`qcats/${path}`), method, body).then(
      () => {
        setError("");
        qcatChanges.value++;
      },
      (failure: Error) => setError(failure.message),
    );
  const save = (event: SubmitEvent) => {
    event.preventDefault();
    change(encodeURIComponent(title), "PUT", draft);
  };
  const admin = session.value?.scope === "admin";
  const shown = axes
    .filter(({ name }) => !about.preset || !HIDDEN.includes(name) || name in draft.given || name in draft.vary)
    .filter(({ counts }) => counts.length > 0)
    .sort(
      (a, b) => a.kind.localeCompare(b.kind) || Number(a.name.endsWith("_delay")) - Number(b.name.endsWith("_delay")),
    );
  const trial = preview.data;
  return (
    <>
      <Panel
        title="QCAT designer"
        note="Conditions say which records are alike; variants are what may surprise among them."
      >
        {shown.length > 0 && <Axes axes={shown} sample={sample} draft={draft} onChange={setDraft} />}
      </Panel>
      <div class="grid thirds">
        <Panel
          title="Preview"
          note={
            trial &&
            `On ${count(trial.records, about.noun)}: ${count(trial.contexts, "contexts")}, ${count(trial.letters, "letters")}, ${number(trial.scored)} scored after warming up.`
          }
        >
          {!runnable && <Empty>Choose at least one variant.</Empty>}
          {preview.error && <p class="error">{preview.error}</p>}
          {trial && (
            <Chart
              title="How surprising they are"
              unit={about.noun}
              xs={[...trial.histogram.keys()]}
              label={(bits) => `${bits} bits`}
              lines={[{ name: about.noun, values: trial.histogram }]}
              height={140}
              fromZero
            />
          )}
        </Panel>
        <Panel title="It would find" tools={trial && <Export name="found records" />}>
          {trial && <RecordTable about={about} rows={trial.surprising.slice(0, 7)} />}
        </Panel>
        <Panel title="Library">
          {library.map((one) => (
            <div key={one.name} class="tools quiet saved">
              <button type="button" title="Open in the designer" onClick={() => setDraft(asDraft(one.spec))}>
                <b>{one.name}</b>
              </button>
              <span class="note">
                {Object.keys(asDraft(one.spec).given).join(", ")} → {Object.keys(one.spec.vary).join(" × ")}
              </span>
              {one.active && <span class="tag">active</span>}
              {admin && !one.active && (
                <button
                  type="button"
                  aria-label={`Make active: ${one.name}`}
                  onClick={() => change(`${one.name}/activate`, "POST")}
                >
                  Make active
                </button>
              )}
              {admin && !one.fixed && (
                <button type="button" aria-label={`Delete ${one.name}`} onClick={() => change(one.name, "DELETE")}>
                  Delete
                </button>
              )}
            </div>
          ))}
          {admin && (
            <form class="tools" onSubmit={save}>
              <input
                required
                pattern="[A-Za-z0-9][\w.\-]*"
                title="Letters, digits, dots and dashes"
                aria-label="Name"
                placeholder="Name"
                value={title}
                onInput={(event) => setTitle(event.currentTarget.value)}
              />
              <button type="submit" disabled={!runnable}>
                Save
              </button>
            </form>
          )}
          <WhyOff />
          {error && <p class="error">{error}</p>}
        </Panel>
      </div>
      <HeatMap about={about} name={active.name} vary={active.spec.vary} />
    </>
  );
}
