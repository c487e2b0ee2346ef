/** This panel lists a node's checks at the shown step: those that fail, and then the others by subsystem. */
import { groups } from "d3-array";
import { bySubsystem, checkName, isFailed, subsystemTitle } from "../core/checks";
import { useFetch } from "../core/fetching";
import { natural } from "../core/format";
import { streamUrl } from "../core/live";
import { dataOf, type Loaded, mapped } from "../core/loader";
import { param, set } from "../core/route";
import type { Check, Frame } from "../core/types";
import { Await } from "../ui/await";
import { Panel, useShown } from "../ui/controls";
import { atStep, Export } from "../ui/export";
import { SeverityMark } from "../ui/marks";

/** A node's checks come with the time of their step, which lags the shown step until the next reply has come. */
type NodeChecks = { time: string; checks: Check[] };

/** Fetch a node's checks at a frame. The data is undefined in a stream that has no checks. */
export function useChecks(frame: Frame, node: string): Loaded<NodeChecks | undefined> {
  const wanted = frame.names.includes(node) && frame.sensors.some((sensor) => sensor.subsystem);
  const loaded = useFetch("The checks", wanted ? streamUrl("checks", { entity: node, time: frame.time }) : null);
  return mapped(loaded, (reply) => reply && { time: reply.time, checks: Object.values(reply.nodes).flat() });
}

/** This button puts the charts of a check's sensors first on the page, or takes them away again. */
function ChartButton({ check, text }: { check: Check; text: string }) {
  const chosen = check.sensors.includes(param("sensor") ?? "");
  const onClick = () => {
    set({ sensor: chosen ? null : check.sensors[0], find: null });
    if (!chosen) document.querySelector(".charted .chart")?.scrollIntoView({ block: "nearest" });
  };
  return (
    <button type="button" aria-pressed={chosen} title={`Chart ${check.sensors.join(", ")}`} onClick={onClick}>
      {text}
    </button>
  );
}

/** Show a line for each title, with a button for each of its parts. */
function Lines({ checks }: { checks: Check[] }) {
  return groups(checks, (check) => check.title).map(([title, own]) => (
    <li key={title}>
      <span>{title}</span>
      {own
        .toSorted((a, b) => natural(a.part, b.part))
        .map((check) => (
          <ChartButton
            key={check.part}
            check={check}
            text={[check.part, check.value].filter(Boolean).join(": ") || "node"}
          />
        ))}
    </li>
  ));
}

function tally(checks: Check[]): string {
  const counts = {
    failed: checks.filter(isFailed).length,
    passed: checks.filter(({ state }) => state === "passed").length,
    "not judged": checks.filter(({ state }) => state === "unjudged").length,
  };
  return Object.entries(counts)
    .flatMap(([words, count]) => (count ? `${count} ${words}` : []))
    .join(", ");
}

function Subsystem({ name, checks }: { name: string; checks: Check[] }) {
  const [passed, unjudged] = ["passed", "unjudged"].map((wanted) => checks.filter(({ state }) => state === wanted));
  const failed = checks.find(isFailed);
  return (
    <details>
      <summary>
        <b class={`sign ${failed?.state ?? (passed.length ? "resolved" : "info")}`}>
          {failed ? "✕" : passed.length ? "✓" : "–"} {subsystemTitle(name)}
        </b>{" "}
        <span class="note">{tally(checks)}</span>
      </summary>
      {Object.entries({ Failed: checks.filter(isFailed), Passed: passed, "Not judged": unjudged }).map(
        ([label, own]) =>
          own.length > 0 && (
            <div key={label}>
              <h3 class="note">{label}</h3>
              <ul aria-label={`${subsystemTitle(name)}: ${label.toLowerCase()}`}>
                <Lines checks={own} />
              </ul>
            </div>
          ),
      )}
    </details>
  );
}

function CheckList({ checks }: { checks: Check[] }) {
  const [failed, more] = useShown("failed checks", checks.filter(isFailed), 8);
  return (
    <>
      {failed.length > 0 && (
        <ul class="alerts" aria-label="Failed checks">
          {failed.map((check) => (
            <li key={`${check.check} ${check.part}`} class={`alert ${check.state}`}>
              <p>
                <SeverityMark severity={check.state} /> {checkName(check)}
                {check.value && `: ${check.value}`} <ChartButton check={check} text="Chart" />
              </p>
            </li>
          ))}
        </ul>
      )}
      {more}
      <div>
        {bySubsystem(checks, (check) => check.subsystem).map(([name, own]) => (
          <Subsystem key={name} name={name} checks={own} />
        ))}
      </div>
    </>
  );
}

export function Checks({ node, loaded }: { node: string; loaded: Loaded<NodeChecks | undefined> }) {
  const found = dataOf(loaded);
  if (loaded.state === "ready" && !found) return null;
  const columns = ["subsystem", "check", "title", "part", "state", "value"] as const;
  const saver = found && found.checks.length > 0 && (
    <Export
      name={`checks of ${node}`}
      scope={{ node, ...atStep(found) }}
      table={() => ({ columns: [...columns], rows: found.checks.map((one) => columns.map((key) => one[key])) })}
    />
  );
  return (
    <Panel title="Checks" note={found && tally(found.checks)} class="checks" tools={saver}>
      <Await
        of={loaded}
        empty="None of its checks has a reading at this time."
        isEmpty={({ checks }) => !checks.length}
      >
        {({ checks }) => <CheckList checks={checks} />}
      </Await>
    </Panel>
  );
}
