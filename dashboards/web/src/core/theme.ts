/** This module switches between the light and the dark theme, and provides their colours to canvases and charts. */
import { computed, effect, signal } from "@preact/signals";
import { interpolateRgbBasis } from "d3-interpolate";

const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
export const theme = signal(localStorage.getItem("oddwatch-theme") ?? system);
effect(() => {
  document.documentElement.dataset.theme = theme.value;
});

export function toggleTheme(): void {
  theme.value = theme.value === "dark" ? "light" : "dark";
  localStorage.setItem("oddwatch-theme", theme.value);
}

const NAMES = [
  "ink",
  "muted",
  "line",
  "panel",
  "above",
  "below",
  "accent",
  "info",
  "warning",
  "critical",
  "outlier",
  "inlier",
] as const;
export type Palette = Record<(typeof NAMES)[number], string>;

/** The palette holds the style sheet's colours, for drawing on canvases. */
export const palette = computed(() => {
  document.documentElement.dataset.theme = theme.value;
  const style = getComputedStyle(document.documentElement);
  return Object.fromEntries(NAMES.map((name) => [name, style.getPropertyValue(`--${name}`)])) as Palette;
});

const known = computed(() => ({ theme: theme.value, colours: new Map<string, string>() }));

/** Return a colour of the style sheet, such as `var(--ink)`, in a form that a canvas accepts. */
export function resolved(colour: string): string {
  const { colours } = known.value;
  if (!colours.has(colour)) {
    const probe = document.body.appendChild(document.createElement("i"));
    probe.style.color = colour;
    colours.set(colour, getComputedStyle(probe).color);
    probe.remove();
  }
  return colours.get(colour) as string;
}

export function faded(colour: string, percent: number): string {
  return `color-mix(in srgb, ${colour} ${percent}%, transparent)`;
}

/** These are Okabe and Ito's colours, which people with any common colour blindness can tell apart. */
export const CATEGORIES = ["#e69f00", "#56b4e9", "#0072b2", "#cc79a7", "#009e73", "#d55e00", "#f0e442", "#999999"];

/** This scale colours values from 0 to 1. A higher value always differs more from the background in lightness. */
export const heat = computed(() =>
  interpolateRgbBasis(
    theme.value === "dark"
      ? ["#232c3a", "#6b3550", "#c9503c", "#f5a742", "#fdeaa8"]
      : ["#fdf4e3", "#fbc678", "#ee7f3e", "#be2f2f", "#5c1033"],
  ),
);
