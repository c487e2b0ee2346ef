/** These panels show what a draft of a QCAT would find in the records that pass the filters. */
import type { QcatPreview } from "../../core/api.generated";
import { usePreview } from "../../core/fetching";
import { count, number } from "../../core/format";
import { latest, streamUrl } from "../../core/live";
import { dataOf } from "../../core/loader";
import { useRemembered } from "../../core/place";
import { Await } from "../../ui/await";
import { Chart } from "../../ui/chart";
import { Empty, Panel } from "../../ui/controls";
import { Export } from "../../ui/export";
import { type About, filters } from "../data";
import { recordScope } from "../export";
import { RecordTable } from "../tables";
import { type Spec, specProblem, specSummary } from "./spec";

function recordsTried({ records, matching }: QcatPreview, noun: string): string {
  return records < matching ? `the latest ${number(records)} of ${count(matching, noun)}` : count(records, noun);
}

export function Preview({ about, spec }: { about: About; spec: Spec }) {
  const [[whole, setWhole], problem] = [useRemembered("preview of all records", false), specProblem(spec)];
  const address = streamUrl("qcats/preview", { ...filters(about), limit: whole ? Number.MAX_SAFE_INTEGER : null });
  // A run on all records may take long, so it is not repeated at each step.
  const version = whole || latest.value?.time;
  const loaded = usePreview<QcatPreview>("The preview", problem ? null : address, spec, version);
  const trial = dataOf(loaded);
  const scope = trial && { ...recordScope(about), QCAT: specSummary(spec), run_on: recordsTried(trial, about.noun) };
  const unscored = {
    isEmpty: ({ scored }: QcatPreview) => !scored,
    empty: trial?.records
      ? `No context has enough ${about.noun} to score any. Choose more days, or fewer conditions.`
      : `No ${about.noun} match.`,
  };
  return (
    <>
      <Panel
        title="Preview"
        note={
          trial &&
          `On ${recordsTried(trial, about.noun)}: ${count(trial.contexts, "contexts")}, ${count(trial.letters, "letters")}, ${number(trial.scored)} scored after warming up.`
        }
        tools={
          trial &&
          trial.records < trial.matching && (
            <button type="button" onClick={() => setWhole(true)}>
              Run on all {number(trial.matching)}
            </button>
          )
        }
      >
        {problem && (
          <p class="error" role="alert">
            {problem}
          </p>
        )}
        <Await of={loaded} {...unscored}>
          {({ histogram }) => (
            <Chart
              title="How surprising they are"
              unit={about.noun}
              xs={[...histogram.keys()]}
              label={(bits) => `${bits} bits`}
              lines={[{ name: about.noun, values: histogram }]}
              height={140}
              scope={scope}
              fromZero
            />
          )}
        </Await>
      </Panel>
      <Panel
        title="It would find"
        note={trial?.scored ? `The ${trial.surprising.length} most surprising of ${number(trial.scored)}.` : undefined}
        tools={scope && Boolean(trial?.scored) && <Export name="found records" scope={scope} />}
      >
        {problem && <Empty>The draft cannot be run yet.</Empty>}
        <Await of={loaded} {...unscored}>
          {({ surprising }) => <RecordTable about={about} rows={surprising} />}
        </Await>
      </Panel>
    </>
  );
}
