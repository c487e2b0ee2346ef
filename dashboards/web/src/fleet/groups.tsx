/** This module reads the chosen peer group from the address, and has the control that chooses it. */
import { param } from "../core/route";
import type { Frame } from "../core/types";
import { Select } from "../ui/controls";

export function groupOf(frame: Frame): string {
  const groups = Object.keys(frame.quantiles);
  return groups.find((group) => group === param("group")) ?? groups[0];
}

export function GroupSelect({ frame }: { frame: Frame }) {
  const groups = Object.keys(frame.quantiles);
  return groups.length > 1 ? (
    <Select name="group" label="Group" options={groups.map((group) => [group, group])} />
  ) : null;
}
