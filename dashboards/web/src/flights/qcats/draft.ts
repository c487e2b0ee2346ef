/**
 * This module keeps each stream's draft of a QCAT for as long as the browser's tab is open. A draft so outlives Back,
 * Forward, a visit to another view, and a reload.
 */
import { signal } from "@preact/signals";
import type { Qcat } from "../../core/api.generated";
import { name as streamName } from "../../core/live";
import { editable, isSame, type Spec } from "./spec";

export interface Draft {
  spec: Spec;
  /** The draft was opened from the QCAT of this name, or last saved under it. */
  source: string;
  /** This text is in the box for the name to save under. */
  name: string;
}

const STORAGE_KEY = "oddwatch-qcat-drafts";
const drafts = signal(new Map<string, Draft>(JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? "[]")));

/** Return a new draft of a QCAT. One from the config cannot be replaced, so its draft has no name yet. */
export function draftOf({ name, fixed, spec }: Qcat): Draft {
  return { spec: editable(spec), source: name, name: fixed ? "" : name };
}

export function keptDraft(): Draft | undefined {
  return drafts.value.get(streamName.value ?? "");
}

export function keepDraft(draft: Draft): void {
  drafts.value = new Map(drafts.peek()).set(streamName.peek() ?? "", draft);
  sessionStorage.setItem(STORAGE_KEY, JSON.stringify([...drafts.peek()]));
}

export function isUnsaved({ spec, source }: Draft, library: Qcat[]): boolean {
  return !library.some((one) => one.name === source && isSame(one.spec, spec));
}
