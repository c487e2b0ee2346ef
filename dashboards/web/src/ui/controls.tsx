/** This module has the panels, form controls and legends that all views are built from. */
import type { ComponentChildren } from "preact";
import { type NameOf, PARAMETERS } from "../core/parameters";
import { useRemembered } from "../core/place";
import { type Changes, choice, param, set } from "../core/route";

export function Panel(props: {
  title: string;
  note?: string;
  tools?: ComponentChildren;
  class?: string;
  children: ComponentChildren;
}) {
  return (
    <section class={`panel ${props.class ?? ""}`} aria-label={props.title}>
      <header>
        <h2>{props.title}</h2>
        {props.note && <p class="note">{props.note}</p>}
        {props.tools && <div class="tools">{props.tools}</div>}
      </header>
      {props.children}
    </section>
  );
}

/** Show a list of choices for a parameter of the address. */
export function Select({
  name,
  label,
  options,
  fallback,
  also,
}: {
  name: NameOf<string | number>;
  label: string;
  /** A choice also makes these changes to the address. */
  also?: Changes;
  options: Record<string, string> | [string, string][];
  fallback?: string;
}) {
  const entries = Array.isArray(options) ? options : Object.entries(options);
  const keys = entries.map(([key]) => key);
  return (
    <label class="control">
      {label}
      <select
        aria-label={label}
        value={choice(name, [fallback ?? keys[0], ...keys])}
        onChange={(event) => set({ ...also, [name]: event.currentTarget.value })}
      >
        {entries.map(([key, text]) => (
          <option key={key} value={key}>
            {text}
          </option>
        ))}
      </select>
    </label>
  );
}

export function Slider({
  name,
  label,
  fallback,
  step,
}: {
  name: NameOf<number>;
  label: string;
  fallback: number;
  step: number;
}) {
  return (
    <label class="control">
      {label}
      <input
        type="range"
        min={PARAMETERS[name].least}
        max={PARAMETERS[name].most}
        step={step}
        value={param(name) ?? fallback}
        onInput={(event) => set({ [name]: event.currentTarget.value })}
      />
    </label>
  );
}

export function Toggle({ name, label }: { name: NameOf<true>; label: string }) {
  return (
    <label class="control">
      <input
        type="checkbox"
        checked={param(name) !== null}
        onChange={(event) => set({ [name]: event.currentTarget.checked ? 1 : null })}
      />
      {label}
    </label>
  );
}

export function Empty({ children }: { children: ComponentChildren }) {
  return <p class="empty">{children}</p>;
}

/** Return the first rows of a long list, and a button that shows all. `name` tells the list from others on the page. */
export function useShown<T>(name: string, rows: T[], most = 25) {
  const [all, setAll] = useRemembered(`all of ${name}`, false);
  const more = !all && rows.length > most && (
    <button type="button" onClick={() => setAll(true)}>
      Show all {rows.length}
    </button>
  );
  return [all ? rows : rows.slice(0, most), more] as const;
}

export function Key({ items }: { items: [colour: string, text: string][] }) {
  return (
    <ul class="key">
      {items.map(([colour, text]) => (
        <li key={text}>
          <i style={{ background: colour }} />
          {text}
        </li>
      ))}
    </ul>
  );
}

export function Ramp({ colour, low, high }: { colour: (share: number) => string; low: string; high: string }) {
  const stops = [0, 0.25, 0.5, 0.75, 1].map(colour).join(",");
  return (
    <p class="key">
      {low} <i class="ramp" style={{ background: `linear-gradient(to right, ${stops})` }} /> {high}
    </p>
  );
}

/** Return the properties that make a shape in a drawing work like a button, for the keyboard too. */
export function pressable(label: string, act: (event: MouseEvent | KeyboardEvent) => void) {
  const onKeyDown = (event: KeyboardEvent) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    act(event);
  };
  return { role: "button" as const, tabindex: 0, "aria-label": label, onClick: act, onKeyDown };
}
