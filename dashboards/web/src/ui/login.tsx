/** This panel stands in for the dashboard until the visitor has given a token or been signed in. */

import { useState } from "preact/hooks";
import { call, session, url } from "../core/api";
import type { Session } from "../core/api.generated";
import { sentence } from "../core/format";
import { refresh } from "../core/live";
import { Panel } from "./controls";

export function Login() {
  const [error, setError] = useState("");
  const signOn = session.value?.sign_on;
  const submit = async (event: SubmitEvent) => {
    event.preventDefault();
    try {
      session.value = await call<Session>(
        url("session"),
        "POST",
        Object.fromEntries(new FormData(event.currentTarget as HTMLFormElement)),
      );
      await refresh();
    } catch (failure) {
      setError((failure as Error).message);
    }
  };
  return (
    <Panel title="Log in to Oddwatch" class="login">
      {signOn && (
        <>
          <p>You are not signed in. Your sign-on has ended, or this address does not pass through the sign-on proxy.</p>
          <button type="button" onClick={() => location.reload()}>
            Sign in again
          </button>
        </>
      )}
      {(signOn?.takes_tokens ?? true) && (
        <form class="tools" onSubmit={submit}>
          <input name="token" type="password" aria-label="Token" placeholder="The read or admin token" required />
          <button type="submit">Log in</button>
        </form>
      )}
      {error && <p class="error">{error}</p>}
    </Panel>
  );
}

/** Show why the daemon refuses even to say who the visitor is, as when it does not trust the proxy. */
export function Refused({ reason }: { reason: string }) {
  return (
    <Panel title="Oddwatch refuses this request" class="login">
      <p class="error">{sentence(reason)}</p>
    </Panel>
  );
}
