/** This module has the picker with which the visitor chooses the period and the time zone for all views. */
import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import { clock, parseClock, zone, zoneName } from "../core/format";
import { between, newest, PRESETS, period, range, setPreset, setRange, setZone } from "../core/range";
import { param, set } from "../core/route";

/** The label of a period that is shorter than this has seconds. */
const SHORT_MS = 120_000;

function label(): string {
  const { preset } = period.value;
  if (preset) return PRESETS[preset] ?? `Last ${preset}`;
  const { start, end } = range.value;
  const [from, to] = [start, end].map((time) => clock(time).slice(0, end - start < SHORT_MS ? 19 : 16));
  return `${from} to ${from.slice(0, 10) === to.slice(0, 10) ? to.slice(11) : to}`;
}

function Typed({ onDone }: { onDone: () => void }) {
  // What was typed stays when the zone is changed, and is then read in the new zone.
  const [typed, setTyped] = useState({});
  // A live period advances, which must not change a text under the visitor's hands.
  const opened = useMemo(() => range.value, [param("from"), param("to")]);
  const texts = { From: clock(opened.start), To: clock(opened.end), ...typed };
  const [error, setError] = useState("");
  const apply = (event: SubmitEvent) => {
    event.preventDefault();
    const open = /^(now)?$/i.test(texts.To.trim());
    const [start, end] = [parseClock(texts.From), open ? newest.value : parseClock(texts.To)];
    if (Number.isNaN(start + end))
      return setError(`Write a time as ${clock(newest.value).slice(0, 16)}, or a date alone.`);
    if (start >= end)
      return setError(
        open ? `The latest step is of ${clock(end)}. Start before it.` : "The start must come before the end.",
      );
    // Views of a single step then show the end of the period.
    set({ ...between(start, end), ...(open && { to: null }), time: null });
    onDone();
  };
  return (
    <form onSubmit={apply}>
      {Object.entries(texts).map(([key, text]) => (
        <label key={key} class="field">
          {key}
          <input
            value={text}
            placeholder={key === "To" ? "now" : ""}
            onInput={(event) => setTyped({ ...typed, [key]: event.currentTarget.value })}
          />
        </label>
      ))}
      <button type="submit" class="main">
        Apply
      </button>
      {error && <p class="error">{error}</p>}
    </form>
  );
}

/** Move the period's ends by so many of its lengths, but not past the present. */
function stretch(before: number, after: number): void {
  const { start, end } = range.value;
  const over = Math.max(end + after * (end - start) - Math.max(newest.value, end), 0);
  setRange(start + before * (end - start) - over, end + after * (end - start) - over);
}

export function RangePicker() {
  const [box, [open, setOpen]] = [useRef<HTMLDivElement>(null), useState(false)];
  const close = () => {
    setOpen(false);
    box.current?.querySelector<HTMLElement>("[aria-expanded]")?.focus();
  };
  useEffect(() => {
    if (!open) return;
    const listening = new AbortController();
    addEventListener("pointerdown", ({ target }) => box.current?.contains(target as Node) || setOpen(false), listening);
    addEventListener("keydown", ({ key }) => key === "Escape" && close(), listening);
    return () => listening.abort();
  }, [open]);
  const choose = (preset: string) => {
    setPreset(preset);
    close();
  };
  return (
    <div class="picker" ref={box}>
      <button
        type="button"
        class="nudge repeatable"
        aria-label="Earlier"
        title="Earlier"
        onClick={() => stretch(-0.5, -0.5)}
      >
        ‹
      </button>
      <button type="button" aria-expanded={open} onClick={() => setOpen(!open)}>
        <span class="unseen">Period: </span>
        {label()} <span class="note">{zoneName(range.value.end)} ▾</span>
      </button>
      <button
        type="button"
        class="nudge repeatable"
        aria-label="Later"
        title="Later"
        disabled={range.value.end >= newest.value}
        onClick={() => stretch(0.5, 0.5)}
      >
        ›
      </button>
      <button
        type="button"
        class="nudge repeatable"
        aria-label="Widen the period"
        title="Widen the period"
        onClick={() => stretch(-0.5, 0.5)}
      >
        ↔
      </button>
      {open && (
        <div class="choices" role="dialog" aria-label="Choose a period">
          <div>
            {Object.entries(PRESETS).map(([key, text]) => (
              <button key={key} type="button" aria-pressed={period.value.preset === key} onClick={() => choose(key)}>
                {text}
              </button>
            ))}
          </div>
          <div>
            <Typed onDone={close} />
            <p class="zones">
              <button type="button" aria-pressed={zone.value === "utc"} onClick={() => setZone("utc")}>
                UTC
              </button>
              <button type="button" aria-pressed={zone.value === "local"} onClick={() => setZone("local")}>
                Local time
              </button>
            </p>
            <p class="note">Lengths count back from the latest step. Drag across a chart to zoom.</p>
          </div>
        </div>
      )}
    </div>
  );
}
