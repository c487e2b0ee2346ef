/** This module offers groups of records for download. */
import { Export } from "../ui/export";
import type { About, Group } from "./data";

/** Show the export buttons for some groups. `keys` names the parts of each group's key. */
export function ExportGroups({
  name,
  about,
  keys,
  groups,
}: {
  name: string;
  about: About;
  keys: string[];
  groups: Group[];
}) {
  const table = () => ({
    columns: [
      ...keys,
      about.noun,
      "late",
      about.failed ?? "failed",
      `mean ${about.measure}`,
      "surprisal",
      "z",
      ...about.causes,
    ],
    rows: groups.map((one) => [
      ...one.key,
      one.count,
      one.late,
      one.failed,
      one.measure,
      one.surprisal,
      one.z,
      ...one.causes,
    ]),
  });
  return <Export name={name} table={table} />;
}
