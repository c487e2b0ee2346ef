/** This module shows the credit that a source of flight data requires. */
import { stream } from "../core/live";

/** For each type of collector, these are the words and the link that its source asks to have shown with the data. */
const CREDITS: Record<string, [string, string]> = {
  avinor: ["Flight data from Avinor", "https://www.avinor.no"],
  aeroapi: [`Contains AeroAPI data © FlightAware LLC ${new Date().getUTCFullYear()}`, "https://www.flightaware.com"],
  faa: ["Airport status from the FAA", "https://nasstatus.faa.gov"],
};

export function Credit() {
  const types = stream.value?.collectors.map((one) => one.type) ?? [];
  const owed = Object.entries(CREDITS).filter(([type]) => types.includes(type));
  if (!owed.length) return null;
  return (
    <p class="tools note credit">
      {owed.map(([type, [text, address]]) => (
        <a key={type} href={address} target="_blank" rel="noreferrer">
          {text}
        </a>
      ))}
    </p>
  );
}
