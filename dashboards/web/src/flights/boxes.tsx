/** This module has the boxes in which an airport or a day is typed. A redraw leaves what is half typed in them. */
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import { param, set } from "../core/route";
import { ownCode } from "./airports";

/** Show a box that accepts an airport's IATA or ICAO code, and suggests the known airports by code and name. */
export function AirportBox({ known }: { known: Record<string, { icao?: string | null; name?: string | null }> }) {
  const chosen = param("airport") ?? "";
  const [typed, setTyped] = useState(chosen);
  useEffect(() => setTyped(chosen), [chosen]);
  const choose = (text: string) => set({ airport: ownCode(known, text.trim().toUpperCase()) });
  // An ICAO code may begin with another airport's IATA code, so three letters that are typed wait for Enter.
  const type = (event: InputEvent) => {
    const text = (event.currentTarget as HTMLInputElement).value;
    setTyped(text);
    if (
      !text ||
      (Object.hasOwn(known, ownCode(known, text)) &&
        (text.length > 3 || event.inputType !== "insertText") &&
        !event.inputType?.startsWith("delete"))
    )
      choose(text);
  };
  return (
    <label class="control">
      Airport
      <input
        class="code"
        type="search"
        list="airports"
        placeholder="All"
        autocomplete="off"
        value={typed}
        onInput={type}
        onChange={({ currentTarget: { value } }) => value !== chosen && choose(value)}
      />
      <datalist id="airports">
        {Object.entries(known).map(([code, { icao, name }]) => (
          <option key={code} value={code} label={[icao, name].filter(Boolean).join(" ")} />
        ))}
      </datalist>
    </label>
  );
}

interface DayProps {
  label: string;
  /** The day and its limits are ISO dates. */
  day: string;
  min: string;
  max: string;
  onChoose: (day: string) => void;
}

export function DayBox({ label, day, min, max, onChoose }: DayProps) {
  const box = useRef<HTMLInputElement>(null);
  const showDay = () => {
    if (box.current && box.current.value !== day) box.current.value = day;
  };
  useLayoutEffect(showDay, [day]);
  // While a date is being typed, the box gives none, or one in a year such as 0020.
  const choose = (typed: string) => /^[1-9]\d{3}-/.test(typed) && typed !== day && onChoose(typed);
  return (
    <label class="control">
      {label}
      <input
        type="date"
        ref={box}
        {...{ min, max }}
        onChange={(event) => choose(event.currentTarget.value)}
        onBlur={showDay}
      />
    </label>
  );
}
