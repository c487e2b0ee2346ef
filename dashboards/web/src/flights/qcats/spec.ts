/** This module edits and checks the definition of a QCAT, and the name that it is saved under. */
import type { QcatSpec } from "../../core/api.generated";
import { words } from "../../core/format";

export type Bins = QcatSpec["vary"][string];
export type Role = "ignored" | "given" | "vary";
/** The designer gives every condition its bins, where the API also accepts a list of names. */
export type Spec = Omit<QcatSpec, "given"> & { given: Record<string, Bins> };

/** The daemon groups records only into bins of these widths. */
const [LEAST_WIDTH, MOST_WIDTH] = [1e-6, 1e15];
const NAME = /^[A-Za-z0-9][\w.-]{0,63}$/;

export function editable(spec: QcatSpec): Spec {
  const { given = [] } = spec;
  return { ...spec, given: Array.isArray(given) ? Object.fromEntries(given.map((name) => [name, "category"])) : given };
}

export function roleOf(spec: Spec, name: string): Role {
  return Object.hasOwn(spec.given, name) ? "given" : Object.hasOwn(spec.vary, name) ? "vary" : "ignored";
}

export function withRole(spec: Spec, name: string, role: Role, bins: Bins): Spec {
  const changed = (part: "given" | "vary") =>
    part === role
      ? { ...spec[part], [name]: bins }
      : Object.fromEntries(Object.entries(spec[part]).filter(([other]) => other !== name));
  return { ...spec, given: changed("given"), vary: changed("vary") };
}

export function isSame(one: QcatSpec, other: QcatSpec): boolean {
  return JSON.stringify(editable(one)) === JSON.stringify(editable(other));
}

export function isValidWidth(bins: Bins): boolean {
  return typeof bins !== "number" || (bins >= LEAST_WIDTH && bins <= MOST_WIDTH);
}

/** Return a sentence that says why a QCAT cannot be run, or undefined if it can. */
export function specProblem(spec: Spec): string | undefined {
  if (!Object.keys(spec.vary).length) return "Choose at least one variant.";
  const [name, width] = Object.entries({ ...spec.given, ...spec.vary }).find(([, bins]) => !isValidWidth(bins)) ?? [];
  if (name === undefined) return undefined;
  if (Number(width) > MOST_WIDTH) return `The bin width of ${words(name)} is too large.`;
  return `The bin width of ${words(name)} must be ${Number(width) > 0 ? "0.000001 or more" : "a number above 0"}.`;
}

/** Return a sentence that says why a QCAT cannot be saved under a name, or undefined if it can. */
export function nameProblem(name: string, fixedNames: string[]): string | undefined {
  if (!name) return "Give the QCAT a name.";
  if (fixedNames.includes(name)) return `“${name}” comes from the config, and cannot be replaced. Use another name.`;
  if (NAME.test(name)) return undefined;
  return "A name has up to 64 of the letters A to Z, digits, dots, dashes and underscores, and starts with a letter or a digit.";
}

/** Return words for the settings that the designer keeps but has no controls for. */
export function otherSettings({ where = {}, window, half_life }: Spec): string[] {
  return [
    ...Object.keys(where).map((name) => `a filter on ${words(name)}`),
    ...(window ? [`a window of ${window} records`] : []),
    ...(half_life ? [`a half-life of ${half_life} records`] : []),
  ];
}

/** Return a QCAT's attributes in one line, as "origin → hour × delay". */
export function specSummary(spec: QcatSpec): string {
  return `${Object.keys(editable(spec).given).join(", ")} → ${Object.keys(spec.vary).join(" × ")}`;
}
