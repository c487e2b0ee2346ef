/** This module sends an operator's changes to the daemon, signed with the operator's name, and reports any failure. */

import { signal } from "@preact/signals";
import { useState } from "preact/hooks";
import { call, reconnects, session, signedIn, url } from "../core/api";
import { sentence } from "../core/format";

/** This signal counts the page's attempts to change something. What the page shows is fetched again after each. */
export const changes = signal(0);

/** All buttons stay off this long after an act, so that a double tap cannot press what has taken a button's place. */
const DOUBLE_TAP_MS = 1000;
const TIMEOUT_MS = 30_000;
const NAME_LENGTH = 200;

const busy = signal(false);
const author = signal(localStorage.getItem("oddwatch-name") ?? "");

function rename(name: string): void {
  author.value = name;
  localStorage.setItem("oddwatch-name", name);
}

/** This asks for a name if no one is signed in and the browser has none yet. The result is empty if none is given. */
function authorName(): string {
  if (signedIn.value) return signedIn.value;
  if (!author.value.trim())
    rename(prompt("Your name, for the record. This browser will remember it.")?.slice(0, NAME_LENGTH) ?? "");
  return author.value.trim();
}

/**
 * `act` posts a change and `undo` deletes one, both with the person's name. `change` sends any other request. Each
 * tells whether the change was made, and does nothing while another change is under way.
 */
export function useAction() {
  const [failure, setFailure] = useState({ text: "", reconnects: 0 });
  const fail = (text: string) => setFailure({ text, reconnects: reconnects.peek() });
  const change = async (address: string, method: string, body?: unknown): Promise<boolean> => {
    if (busy.peek()) return false;
    busy.value = true;
    const text = await call(address, method, body, AbortSignal.timeout(TIMEOUT_MS)).then(
      () => "",
      ({ message }: Error) => sentence(message),
    );
    fail(text);
    setTimeout(() => (busy.value = false), text ? 0 : DOUBLE_TAP_MS);
    changes.value++;
    return !text;
  };
  const signed = async (send: (name: string) => Promise<boolean>): Promise<boolean> => {
    const name = authorName();
    if (!name) fail("Nothing was changed, since no name was given.");
    return Boolean(name) && send(name);
  };
  const act = (address: string, body = {}) => signed((created_by) => change(address, "POST", { ...body, created_by }));
  const undo = (path: string, comment = "") =>
    signed((created_by) => change(url(path, { created_by, comment }), "DELETE"));
  // Once the daemon is back, an error from before would say that it does not answer.
  const error = failure.reconnects === reconnects.value ? failure.text : "";
  return { act, undo, change, error, off: busy.value || session.value?.scope !== "admin" };
}

export function WhyOff() {
  if (session.value?.scope === "admin") return null;
  if (signedIn.value) {
    const groups = session.value?.sign_on?.admin_groups.join(" or ");
    return (
      <p class="note">
        The buttons are off, since {signedIn.value} may only read.{" "}
        {groups ? `Members of ${groups} may act.` : "The config lets no group act."}
      </p>
    );
  }
  return (
    <p class="note">The buttons are off, since this login may only read. To act, log out and give the admin token.</p>
  );
}

/** Show the boxes for the operator's name and comment. A typed name is kept in this browser. */
export function Remark({ comment, onComment }: { comment: string; onComment: (text: string) => void }) {
  if (session.value?.scope !== "admin") return null;
  return (
    <div class="remark">
      {!signedIn.value && (
        <input
          aria-label="Your name"
          placeholder="Your name"
          autocomplete="name"
          maxLength={NAME_LENGTH}
          value={author.value}
          onInput={(event) => rename(event.currentTarget.value)}
        />
      )}
      <input
        aria-label="Comment"
        placeholder="Comment"
        maxLength={2000}
        value={comment}
        onInput={(event) => onComment(event.currentTarget.value)}
      />
    </div>
  );
}
