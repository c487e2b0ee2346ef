/** This module reads the chosen peer group from the address, and has the control that chooses it. */
import { range } from "d3-array";
import { param } from "../core/route";
import type { Frame } from "../core/types";
import { Select } from "../ui/controls";

/** Return the groups that were scored at a step, and then any others, as of a step that came too late to score. */
function groupsOf({ quantiles, labels }: Frame): string[] {
  return [...new Set([...Object.keys(quantiles), ...(labels.group ?? [])])].filter((group) => group !== null);
}

/** Return the group that the address names, or else that of the chosen node, or else the first. */
export function groupOf(frame: Frame): string {
  const [groups, own] = [groupsOf(frame), frame.labels.group?.[frame.names.indexOf(param("node") ?? "")]];
  return groups.find((group) => group === param("group")) ?? own ?? groups[0];
}

export function rowsOf(frame: Frame, group: string): number[] {
  return range(frame.names.length).filter((row) => frame.labels.group[row] === group);
}

export function GroupSelect({ frame }: { frame: Frame }) {
  const groups = groupsOf(frame);
  return groups.length > 1 ? (
    <Select name="group" label="Group" options={groups.map((group) => [group, group])} fallback={groupOf(frame)} />
  ) : null;
}
