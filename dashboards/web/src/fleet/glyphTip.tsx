/** This module describes a glyph in its tooltip: the readings that stand out, and the checks that fail. */
import { max } from "d3-array";
import { checkName } from "../core/checks";
import { count, number } from "../core/format";
import { hasSensor } from "../core/frame";
import { alertsByNode } from "../core/step";
import type { Frame } from "../core/types";
import { isStandardised } from "../glyphs/draw";
import { alertingSensors, average, type GlyphValues } from "../glyphs/values";
import { Facts } from "../ui/tooltip";

const [MOST_FACTS, MOST_FAILURES, MOST_NAMES] = [16, 4, 3];
/** The daemon lists at most this many failed checks of one node. */
const MOST_FETCHED_FAILURES = 10;

function Failures({ names, failures }: { names: string[] } & Pick<GlyphValues, "failures">) {
  if (!failures) return <p class="note">Which checks fail is not known.</p>;
  const all = names.flatMap((name) => failures.get(name)?.map((check) => ({ name, check })) ?? []);
  if (!all.length) return null;
  const mayBeMore = names.some((name) => failures.get(name)?.length === MOST_FETCHED_FAILURES);
  return (
    <ul class="failures">
      {all.slice(0, MOST_FAILURES).map(({ name, check }) => (
        <li key={`${name} ${check.check} ${check.part}`} class={check.state}>
          <b class="sign">{names.length > 1 ? `${name} fails:` : "Fails:"}</b> {checkName(check)}
          {check.value && ` (${check.value})`}
        </li>
      ))}
      {all.length > MOST_FAILURES && (
        <li class="note">
          and {mayBeMore && "at least "}
          {all.length - MOST_FAILURES} more
        </li>
      )}
    </ul>
  );
}

/** Describe the glyph of some rows. Of many sensors, those under an alert and those that deviate most are listed. */
export function GlyphTip({ frame, values, rows }: { frame: Frame; values: GlyphValues; rows: number[] }) {
  const [readings, expected, scores, amongPeers] = [frame.values, frame.expected, values.scores, frame.z].map((cells) =>
    average(cells, frame.sensors.length, rows),
  );
  const [names, standard] = [rows.map((row) => frame.names[row]), isStandardised(values.style.type)];
  const [peers, sensorsOf] = [[...new Set(rows.map((row) => frame.labels.group[row]))], alertingSensors()];
  const alerting = new Set(names.flatMap((name) => [...(sensorsOf.get(name) ?? [])]));
  const columns = values.spokes
    .flatMap((spoke) => (spoke.subsystem ? [] : spoke.columns))
    .filter((column) => peers.some((group) => hasSensor(frame, group, column)));
  // Star and Line draw readings, among which a stopped fan is the least, so their sensors are ranked among the peers.
  const size = (column: number) => max([Math.abs((standard ? scores : amongPeers)[column]), -1]) ?? -1;
  const isAlerting = (column: number) => Number(alerting.has(frame.sensors[column].name));
  const listed =
    columns.length > MOST_FACTS
      ? columns.toSorted((a, b) => isAlerting(b) - isAlerting(a) || size(b) - size(a)).slice(0, MOST_FACTS / 2)
      : columns;
  const facts = listed.map((column) => [
    frame.sensors[column].name,
    number(readings[column], frame.sensors[column].unit),
    standard && values.reference === "expected" && !Number.isNaN(expected[column])
      ? `expected ${number(expected[column])}`
      : "",
    standard && !Number.isNaN(scores[column]) ? `z ${scores[column].toFixed(1)}` : "",
  ]);
  const alertOf = alertsByNode(frame);
  const ringed = rows.length > 1 ? names.filter((name) => alertOf.has(name)) : [];
  const own = rows.length === 1 ? alertOf.get(names[0]) : undefined;
  return (
    <>
      <Facts title={rows.length > 1 ? `The average of ${count(rows.length, "nodes")}` : names[0]} rows={facts} />
      {listed.length < columns.length && (
        <p class="note">and {columns.length - listed.length} more sensors, which stand out less</p>
      )}
      {own && !own.entities.includes(names[0]) && <p>The ring is for an alert on its rack or group.</p>}
      {ringed.length > 0 && (
        <p>
          Under alert: {ringed.slice(0, MOST_NAMES).join(", ")}
          {ringed.length > MOST_NAMES && ` and ${ringed.length - MOST_NAMES} more`}
        </p>
      )}
      <Failures names={names} failures={values.failures} />
    </>
  );
}
