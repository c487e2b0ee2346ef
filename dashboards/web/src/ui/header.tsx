/** This module has the page's header, with the tabs of the views and the choice of stream. */

import { useEffect, useRef, useState } from "preact/hooks";
import { call, session, signedIn, url } from "../core/api";
import { firing, name, stream, streams } from "../core/live";
import type { View } from "../core/parameters";
import { present } from "../core/range";
import { href, param, set } from "../core/route";
import { frame } from "../core/step";
import { theme, toggleTheme } from "../core/theme";
import icon from "../icon.svg";
import { streamLink, trouble } from "./banner";
import { PresentState } from "./present";
import { isTyping } from "./timebar";

function Search() {
  const [box, text] = [useRef<HTMLInputElement>(null), param("search") ?? ""];
  const found = text ? (frame.value?.names ?? []).filter((one) => one.toLowerCase().includes(text.toLowerCase())) : [];
  useEffect(() => {
    const onKey = (event: KeyboardEvent) => {
      if (event.key === "Escape") set({ wall: null, search: null });
      if (event.key !== "/" || isTyping(event)) return;
      event.preventDefault();
      box.current?.focus();
    };
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  }, []);
  const open = (event: SubmitEvent) => {
    event.preventDefault();
    if (found.length)
      set({
        view: "node",
        node: found.find((one) => one.toLowerCase() === text.toLowerCase()) ?? found[0],
        search: null,
      });
  };
  return (
    <form onSubmit={open}>
      <input
        ref={box}
        type="search"
        list="found"
        aria-label="Search by name"
        placeholder="Search by name  /"
        value={text}
        onInput={(event) => set({ search: event.currentTarget.value })}
      />
      <datalist id="found">
        {found.slice(0, 12).map((one) => (
          <option key={one} value={one} />
        ))}
      </datalist>
    </form>
  );
}

export interface Tab {
  key: View;
  title: string;
  /** A phone shows the first tier, and the others under More. */
  tier: "first" | "daily" | "study" | "setup";
}

function Navigation({ tabs, current }: { tabs: Tab[]; current: string }) {
  const [open, setOpen] = useState(false);
  const loud = firing.value.filter((alert) => alert.severity !== "info");
  const tone = loud.some((alert) => alert.severity === "critical") ? "critical" : "warning";
  const behind = tabs.find((tab) => tab.key === current && tab.tier !== "first");
  return (
    <nav class={open ? "open" : undefined} aria-label="Views">
      {tabs.map(({ key, title, tier }, index) => (
        <a
          key={key}
          class={`${tier} ${index && tier !== "daily" && tier !== tabs[index - 1].tier ? "parted" : ""}`}
          href={href({ view: key })}
          aria-current={key === current ? "page" : undefined}
          onClick={() => setOpen(false)}
        >
          {title}
          {key === "incidents" && loud.length > 0 && (
            <span class={`count ${tone}`} aria-hidden="true">
              {loud.length}
            </span>
          )}
        </a>
      ))}
      <button
        type="button"
        class={behind && "current"}
        aria-label={behind ? `More: ${behind.title}` : "More"}
        aria-expanded={open}
        onClick={() => setOpen(!open)}
      >
        {behind?.title ?? "More"} ▾
      </button>
    </nav>
  );
}

export function Header({ tabs, current }: { tabs: Tab[]; current: string }) {
  const logOut = () => {
    // The views close first, so that none asks for data once the cookie is gone.
    session.value = { scope: null, protected: true };
    call(url("session"), "DELETE").finally(() => location.reload());
  };
  const choose = (chosen: string) => {
    location.hash = streamLink(chosen, current === "incidents" ? current : undefined);
  };
  return (
    <header class="top">
      <a class="brand" aria-label="Oddwatch" href={href({ view: "overview", wall: null, ...present() })}>
        <img src={icon} alt="" width={22} height={22} /> <span>Oddwatch</span>
      </a>
      <select aria-label="Stream" value={name.value ?? ""} onChange={(event) => choose(event.currentTarget.value)}>
        {!name.value && (
          <option value="" disabled>
            Stream
          </option>
        )}
        {streams.value.map((one) => (
          <option key={one.name} value={one.name}>
            {one.name} {one.name !== name.value && trouble(one)?.text}
          </option>
        ))}
      </select>
      {stream.value?.simulated && <span class="tag simulated">Simulated data</span>}
      {signedIn.value && (
        <span class="signed-in" title={`Signed in as ${signedIn.value}`}>
          Signed in as <b>{signedIn.value}</b>
          {session.value?.scope !== "admin" && ", may only read"}
        </span>
      )}
      <div class="tools extra">
        <span class="for-desks">
          <PresentState />
        </span>
        <Search />
        <button type="button" onClick={toggleTheme}>
          {theme.value === "dark" ? "Light" : "Dark"}
        </button>
        <button
          type="button"
          class="for-desks"
          title="For a wall display. Escape leaves it."
          onClick={() => set({ wall: 1, view: "overview", ...present() })}
        >
          Wall
        </button>
        {session.value?.protected && (!signedIn.value || session.value.sign_on?.token) && (
          <button type="button" onClick={logOut}>
            Log out
          </button>
        )}
      </div>
      {name.value && <Navigation tabs={tabs} current={current} />}
    </header>
  );
}
