/** This view lets an operator design a QCAT, preview what it would find, and save it. */

import type { Qcat } from "../../core/api.generated";
import { useFetch } from "../../core/fetching";
import { count, words } from "../../core/format";
import { latest, streamUrl, tick } from "../../core/live";
import { together } from "../../core/loader";
import { useRemembered } from "../../core/place";
import { Await } from "../../ui/await";
import { Panel } from "../../ui/controls";
import { changes } from "../../ui/useAction";
import { type About, filters } from "../data";
import { Axes, type Distribution } from "./axes";
import { type Draft, draftOf, isUnsaved, keepDraft, keptDraft } from "./draft";
import { HeatMap } from "./heatmap";
import { Library } from "./library";
import { Preview } from "./preview";
import { otherSettings, roleOf, type Spec } from "./spec";
import "../studies.css";

/** These attributes of a flight tell it from others and seldom make a useful QCAT, so they are shown on request. */
const IDENTIFIERS = ["day", "flight", "tail", "scheduled"];
const SAMPLE_RECORDS = 250;

/** Return the axes in their order. An attribute of the QCAT has one even without values, so that it can be taken out. */
function axesOf(distributions: Distribution[], spec: Spec): Distribution[] {
  const filled = distributions.filter(({ counts }) => counts.length > 0);
  const blank = Object.keys({ ...spec.given, ...spec.vary })
    .filter((name) => !filled.some((axis) => axis.name === name))
    .map((name): Distribution => ({ name, kind: "category", distinct: 0, values: [], counts: [] }));
  const isCause = ({ name }: Distribution) => Number(name.endsWith("_delay"));
  return [...filled.sort((a, b) => a.kind.localeCompare(b.kind) || isCause(a) - isCause(b)), ...blank];
}

function Attributes({ about, draft, library }: { about: About; draft: Draft; library: Qcat[] }) {
  const [query, { spec, source }] = [filters(about), draft];
  const loaded = together(
    useFetch("The attributes", streamUrl("records/distributions", query), latest.value?.time),
    useFetch(
      "The attributes",
      streamUrl("records", { ...query, order: "sample", limit: SAMPLE_RECORDS }),
      latest.value?.time,
    ),
  );
  const [showsAll, setShowsAll] = useRemembered("all attributes", false);
  const isHidden = ({ name }: Distribution) =>
    about.preset && !showsAll && IDENTIFIERS.includes(name) && roleOf(spec, name) === "ignored";
  const settings = otherSettings(spec);
  return (
    <Panel
      title="QCAT designer"
      note="Conditions say which records are alike; variants are what may surprise among them."
      tools={<span class="tag">{isUnsaved(draft, library) ? `unsaved draft, from ${source}` : source}</span>}
    >
      <Await of={loaded} empty={`No ${about.noun} match.`} isEmpty={([, sample]) => !sample.length}>
        {([distributions, sample]) => {
          const axes = axesOf(distributions, spec);
          const hidden = axes.filter(isHidden);
          return (
            <>
              <Axes
                axes={axes.filter((axis) => !isHidden(axis))}
                {...{ sample, spec }}
                noun={about.noun}
                onChange={(changed) => keepDraft({ ...draft, spec: changed })}
              />
              <p class="note quiet">
                The bars count all stored {about.noun} that match, and the lines are{" "}
                {sample.length < SAMPLE_RECORDS ? "all " : "an even sample of "}
                {count(sample.length, about.noun)}.{" "}
                {settings.length > 0 && `This QCAT also has ${settings.join(", ")}. `}
                {hidden.length > 0 && (
                  <button type="button" onClick={() => setShowsAll(true)}>
                    Also show {hidden.map(({ name }) => words(name)).join(", ")}
                  </button>
                )}
              </p>
            </>
          );
        }}
      </Await>
    </Panel>
  );
}

export function Designer({ about }: { about: About }) {
  const loaded = useFetch("The QCATs", streamUrl("qcats"), `${changes.value} ${tick.value}`);
  return (
    <Await of={loaded}>
      {(library) => {
        const active = library.find((one) => one.active) ?? library[0];
        const draft = keptDraft() ?? draftOf(active);
        return (
          <>
            <Attributes {...{ about, draft, library }} />
            <div class="grid thirds">
              <Preview about={about} spec={draft.spec} />
              <Library library={library} draft={draft} />
            </div>
            {/* A QCAT that is replaced keeps its name, so only the key tells the heat map to drop its figures. */}
            <HeatMap key={JSON.stringify(active)} about={about} qcat={active} />
          </>
        );
      }}
    </Await>
  );
}
